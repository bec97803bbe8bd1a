"""What each name, call and operator in a formula means."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from solver.problem.columns import Unknown
from solver.problem.document import Document
from solver.problem.formulas import arrays, graph, vector_functions
from solver.problem.formulas.graph import Node, apply
from solver.problem.formulas.nodes import ShapeError
from solver.problem.formulas.operations import FUNCTIONS
from solver.problem.formulas.syntax import FormulaError, Term
from solver.problem.formulas.tables import Table
from solver.problem.formulas.vector_functions import VECTOR_FUNCTIONS
from solver.problem.wording import counted, listing, quote, suggestion

# Not among `FUNCTIONS`: its first argument is a table, and a table may have its name.
KNOWN = "known"
GRADIENT = "grad"
_BUILT_IN = {
    "t": graph.TIME,
    "dt": graph.STEP,
    "pi": graph.constant(math.pi),
    "π": graph.constant(math.pi),
    "e": graph.constant(math.e),
}
_BINARY = {"+": "add", "-": "sub", "*": "mul", "/": "div", "%": "mod", "^": "pow", "**": "pow"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}
_OTHER_SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}


OnCall = Callable[[str, Sequence[Node | None]], None]
"""Is told each call of a table: its name, and its arguments, of which any at fault are None."""


class Meanings:
    """The names that a problem declares, which go before the built-in ones."""

    def __init__(
        self, document: Document, unknowns: Sequence[Unknown], on_call: OnCall | None
    ) -> None:
        self._document, self._on_call = document, on_call
        self._unknowns = {unknown.name: unknown for unknown in unknowns}
        self.declared: dict[str, str] = {}
        """What kind of thing each name is, such as "an axis"."""
        self.values: dict[str, Node | None] = {}
        self.tables: dict[str, Table | None] = {}
        self.complete = all(
            document.readable(*path)
            for path in (("domain", "axes"), ("parameters",), ("definitions",), ("tables",))
        ) and document.readable("fields")
        """Whether every declaration could be read, so that any other name is a fault."""

    def node(self, term: Term, operands: list[Node | None]) -> Node | None:
        """Apply a term to its operands. None stands for what is at fault."""
        try:
            return self._term(term, operands)
        except ShapeError as error:
            raise FormulaError(term.position, error.what, error.mend) from None

    def _term(self, term: Term, operands: list[Node | None]) -> Node | None:
        if term.kind == "number":
            return graph.constant(float(term.text))
        if term.kind == "name":
            return self._name(term)
        if self._on_call and term.kind in ("call", "known") and term.text in self.tables:
            self._on_call(term.text, operands)
        if term.kind == "known":
            return self._known(term, operands)
        if term.kind == "call":
            self._check_call(term)
        nodes = [operand for operand in operands if operand is not None]
        if len(nodes) < len(operands):
            return None
        return self._call(term, nodes) if term.kind == "call" else _operate(term, nodes)

    def _name(self, term: Term) -> Node | None:
        name = term.text
        if name in self.values:
            return self.values[name]
        if name in self.tables or name in FUNCTIONS:
            mend = f"Write its arguments in brackets, as in {name}(x)."
            raise FormulaError(term.position, f"{quote(name)} has no arguments", mend)
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        if not self.complete:
            return None
        if name in self._unknowns:
            return graph.column(self._unknowns[name].column)
        stem = name.rstrip("0123456789").removesuffix("_")
        if stem != name and (vector := self.values.get(stem)) and vector.shape:
            mend = f"Write {stem}[{name[len(stem) :].lstrip('_') or 1}] for an entry of a vector."
            raise FormulaError(term.position, f"Unknown name {quote(name)}", mend)
        known = ["t", "pi", *(n for n in self.declared if n not in self.tables)]
        mend = f"{suggestion(name, known)} Define it, or use one of: {listing(known)}."
        raise FormulaError(term.position, f"Unknown name {quote(name)}", mend)

    def _known(self, term: Term, operands: list[Node | None]) -> Node | None:
        if term.text not in self.tables:
            if not self._document.readable("tables"):
                return None
            mend = f"Write known(table, x, y).{suggestion(term.text, self.tables)}"
            raise FormulaError(term.position, "The first argument of 'known' is no table", mend)
        table, nodes = self.tables[term.text], [node for node in operands if node is not None]
        if table is None or len(nodes) < len(operands):
            return None
        if len(nodes) != table.dimension:
            what = f"'known' has {counted(len(nodes), 'argument')} after {quote(term.text)}"
            raise FormulaError(term.position, what, f"Give it the table's {table.dimension}.")
        return table.known(nodes)

    def _check_call(self, term: Term) -> None:
        name = term.text
        if name in self.tables:
            table = self.tables[name]
            expected: int | None = term.operands if table is None else table.dimension
        elif name in self.declared or name in _BUILT_IN:
            what = f"{quote(name)} is {self.declared.get(name, 'a value')}, but is called"
            value = self.values.get(name)
            rename = " To call the function, rename yours." if name in FUNCTIONS else ""
            entry = f" For an entry, write {name}[1]." if value and value.shape else ""
            mend = f"To multiply, write {name}*(...).{entry}{rename}"
            raise FormulaError(term.position, what, mend)
        elif name in VECTOR_FUNCTIONS and (name not in FUNCTIONS or term.operands == 1):
            counts = VECTOR_FUNCTIONS[name][1]
            expected = term.operands if term.operands in counts else counts[0]
        elif name in FUNCTIONS or name == GRADIENT:
            expected = FUNCTIONS.get(name, 1)
        elif self._document.readable("tables"):
            known = [*self.tables, *FUNCTIONS, *VECTOR_FUNCTIONS, KNOWN]
            hint = suggestion(_OTHER_SPELLINGS.get(name, name), known)
            mend = hint or f"The functions are: {', '.join(FUNCTIONS | VECTOR_FUNCTIONS)}."
            raise FormulaError(term.position, f"Unknown function {quote(name)}", mend)
        else:
            return
        if term.operands != (expected or max(term.operands, 2)):
            what = f"{quote(name)} has {counted(term.operands, 'argument')}"
            raise FormulaError(term.position, what, f"Give it {expected or '2 or more'}.")

    def _call(self, term: Term, arguments: list[Node]) -> Node | None:
        name = term.text
        if name not in self.tables:
            if name in VECTOR_FUNCTIONS and (name not in FUNCTIONS or len(arguments) == 1):
                return vector_functions.call(name, arguments)
            if name == GRADIENT:
                return self._gradient(term, arguments[0])
        if name not in FUNCTIONS:
            table = self.tables.get(name)
            if table is None:
                return None
            # A call with constant arguments is folded, so sampling would never see it.
            if all(argument.is_fixed for argument in arguments):
                for index, values in enumerate(np.asarray(a.values) for a in arguments):
                    if gap := table.gap(index, values.min(), values.max()):
                        mend = f"{gap} Extend the table, or call it within that range."
                        raise FormulaError(term.position, "A call leaves its table", mend)
            return table.node(arguments)
        if FUNCTIONS[name] is None:
            return reduce(partial(apply, name), arguments)
        return apply(name, *arguments)

    def _gradient(self, term: Term, argument: Node) -> Node:
        for unknown in self._unknowns.values():
            if argument is graph.column(unknown.column) and unknown.gradient:
                return graph.columns(unknown.gradient.start, len(unknown.gradient))
        mend = f"Write grad({next(iter(self._unknowns))}), and other derivatives by hand."
        raise FormulaError(term.position, "'grad' takes only the solution itself", mend)


def _operate(term: Term, nodes: list[Node]) -> Node:
    if term.kind == "index":
        return vector_functions.indexed(*nodes)
    if term.text == "@":
        return arrays.matmul(*nodes)
    if term.kind == "comparison":
        links = (
            apply(_COMPARISONS[symbol], *(pair[::-1] if ">" in symbol else pair))
            for symbol, pair in zip(term.text.split(), pairwise(nodes), strict=True)
        )
        return reduce(partial(apply, "and"), links)
    if term.text == "-" and term.operands == 1:
        return apply("neg", *nodes)
    return apply(_BINARY.get(term.text, term.text), *nodes)
