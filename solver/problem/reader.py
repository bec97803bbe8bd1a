"""Reads the formulas of a document in the shapes that their fields need."""

from solver.names import abridged
from solver.problem.columns import Variable, read_variables, unknowns_after
from solver.problem.document import Document, Path
from solver.problem.fields import field_names
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.expansion import expanded
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.formulas.meanings import OnCall
from solver.problem.formulas.nodes import described
from solver.problem.formulas.periods import Cycle, with_repeating_tables
from solver.problem.formulas.scope import Scope
from solver.problem.limits import Limits
from solver.problem.spec import STOCHASTIC_FORMS
from solver.problem.wording import counted, listing

# A few columns are quicker one by one than as a vector.
MIN_SAVED_OPERATIONS = 32


class Reader:
    """Turns fields into nodes. One that is absent or at fault reads as zeros."""

    def __init__(self, document: Document, limits: Limits, on_call: OnCall | None) -> None:
        self.document = document
        self.variables = read_variables(document)
        self.axes = [variable for variable in self.variables if variable.is_axis]
        self.names = tuple(name for variable in self.variables for name in variable.names)
        self.dimension = sum(len(axis.columns) for axis in self.axes)
        self.unknowns = tuple(unknowns_after(self.variables, field_names(document) or ("u",)))
        self.scope = Scope(document, self.variables, self.unknowns, limits, on_call)
        self.cycles: dict[int, Cycle] = {}
        self.nonlinear: list[Path] = []
        """The fields that use an unknown."""

    @property
    def stochastic(self) -> bool:
        """Whether the equation that is being read, which may be a field's, has such a form."""
        return self.document.get("equation", "form") in STOCHASTIC_FORMS

    def node(self, path: Path) -> Node:
        """Read a formula of any shape."""
        node = self.scope.node(path, written_out=not self.stochastic) or graph.ZERO
        if node.uses_step and path[:2] != ("equation", "foot"):
            detail = "'dt' has a value only in 'equation.foot'. Remove it here, or define it."
            self.document.reject(path, detail)
            return graph.ZERO
        if node.columns >> len(self.names):
            self.nonlinear.append(self.document.placed(path))
        return node

    def scalar(self, path: Path) -> Node:
        """Read a formula that has one value."""
        node = self.node(path)
        if not node.shape:
            return node
        mend = "Reduce it, as in sum(v), or pick an entry, as in v[1]."
        self.document.reject(path, f"This is {described(node.shape)}, not a scalar. {mend}")
        return graph.ZERO

    def formula(self, path: Path) -> Formula:
        """Read a scalar formula."""
        return self.entries(self.scalar(path))[0]

    def entries(self, node: Node) -> FormulaList:
        """Make a scalar formula of each entry, row by row.

        The solvers on a box read a formula's graph entry by entry, so there it is written out.
        It is still computed with its arrays, where that saves many operations.
        """
        parts = [self.repeating(node) if self.stochastic else graph.as_number(node)]
        for size in node.shape:
            parts = [arrays.entry(part, index) for part in parts for index in range(size)]
        if self.stochastic:
            return FormulaList(map(Formula, parts))
        written = [self.repeating(entry) for entry in expanded(node)]
        saved = len(graph.ordered(written)) - len(graph.ordered(parts))
        if saved < MIN_SAVED_OPERATIONS or node.uses_tables:
            return FormulaList(map(Formula, written))
        return FormulaList(map(Formula, written, parts))

    def repeating(self, node: Node) -> Node:
        """Let the tables that a formula calls along periodic axes repeat."""
        return with_repeating_tables(node, self.cycles)

    def reject_variables(self, path: Path, node: Node, allowed: int, rule: str) -> None:
        """Reject a formula that uses time, or any but the first `allowed` columns."""
        used = [name for i, name in enumerate(self.names) if i >= allowed and node.columns >> i & 1]
        used += [u.name for u in self.unknowns if node.columns >> u.column & 1]
        used += ["a gradient"] * (node.columns >> len(self.names) > 0 and not used)
        if used := used + ["t"] * node.uses_time:
            self.document.reject(path, f"This depends on {listing(used)}. {rule}")

    def number(self, path: Path) -> float | None:
        """Read a constant. None means that it is at fault."""
        node = self.scalar(path)
        self.reject_variables(path, node, 0, "Give a number or a constant formula.")
        return node.constant if self.document.sound(*path) else None

    def numbers(self, path: Path, variable: Variable) -> list[float] | None:
        """Read a constant for each column of a variable: one for all, or a vector."""
        node = self.fitted(path, self.node(path), variable)
        self.reject_variables(path, node, 0, "Give a number or a constant formula.")
        values = node.values if self.document.sound(*path) else None
        return None if values is None else [float(value) for value in values]

    def fitted(self, path: Path, node: Node, variable: Variable) -> Node:
        """Return a vector with an entry for each column of a variable. A scalar serves them all."""
        shape = (len(variable.columns),)
        if node.shape in ((), shape):
            return graph.filled(node, shape)
        if self.document.readable(*variable.path, "size"):
            kind = described(shape if variable.is_vector else ())
            mend = "Give one of that size, or a scalar." if variable.is_vector else "Give a scalar."
            detail = f"This is {described(node.shape)}, but '{variable.name}' is {kind}. {mend}"
            self.document.reject(path, detail)
        self.document.spoil(path)
        return graph.filled(graph.ZERO, shape)

    def vector(self, path: Path) -> Node:
        """Read a list with an entry for each entry of `axes`, or else for each of their columns."""
        paths = self.document.children(*path)
        nodes = [self.node(each) for each in paths]
        if nodes and len(nodes) == len(self.axes):
            return arrays.join([*map(self.fitted, paths, nodes, self.axes)])
        flat = all(len(node.shape) < 2 for node in nodes)
        if nodes and flat and sum(node.size for node in nodes) == self.dimension:
            return arrays.join(nodes)
        if nodes and self.axes:
            self.reject_length(path, len(nodes), "component")
        return graph.filled(graph.ZERO, (max(self.dimension, 1),))

    def reject_length(self, path: Path, count: int, noun: str) -> None:
        """Reject a list that does not have an entry for each axis, or a row for each column."""
        names, columns = [axis.name for axis in self.axes], self.names[: self.dimension]
        has, mend = counted(len(names), "axis", "axes"), f"each of: {listing(names)}"
        if len(columns) > len(names):
            has += f" with {len(columns)} columns"
            mend = f"each of: {abridged(columns)}" if noun == "row" else f"{mend}, or each column"
        detail = f"This has {counted(count, noun)}, but the domain has {has}. Give one for {mend}."
        self.document.reject(path, detail)

    def coefficient(self, path: Path, *, square: bool) -> Node:
        """Read a scalar, a diagonal or a matrix with a row for each column of the axes."""
        given, d = self.document.get(*path), self.dimension
        if isinstance(given, list) and not isinstance(given[0], list):
            return self.vector(path)
        if isinstance(given, list) and square:
            node = arrays.rows([self._row(row) for row in self.document.children(*path)])
        else:
            node = self.node(path)
        if isinstance(given, list) and node.shape and node.shape[0] != d and self.axes:
            self.reject_length(path, node.shape[0], "row")
        elif self.axes and any(size != d for size in node.shape[: 1 + square]):
            wanted = f"a {d} x {d} matrix" if square else f"a matrix of {counted(d, 'row')}"
            self.document.reject(
                path,
                f"This is {described(node.shape)}, but the axes have {counted(d, 'column')}. "
                f"Give a scalar, a vector of {d} or {wanted}.",
            )
        elif self.axes:
            return node
        return graph.ZERO

    def _row(self, path: Path) -> Node:
        node = self.node(path) if self.dimension > len(self.axes) else self.vector(path)
        if node.shape and node.shape != (self.dimension,) and self.axes:
            detail = f"This row has {counted(node.size, 'entry', 'entries')}, but the axes have"
            self.document.reject(path, f"{detail} {self.dimension} columns. Give one for each.")
            node = graph.ZERO
        return graph.filled(node, (max(self.dimension, 1),))
