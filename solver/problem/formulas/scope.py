"""Declares a problem's names, and turns its formulas and lists into nodes."""

from collections.abc import Container, Sequence

import numpy as np

from solver.problem.columns import Unknown, Variable
from solver.problem.document import Document, Path
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.budget import Budget
from solver.problem.formulas.graph import Node
from solver.problem.formulas.meanings import KNOWN, Meanings, OnCall
from solver.problem.formulas.nodes import described
from solver.problem.formulas.operations import FUNCTIONS
from solver.problem.formulas.syntax import KEYWORDS, NAME, FormulaError, Term, parse, tokenize
from solver.problem.formulas.tables import read_tables
from solver.problem.limits import Limits
from solver.problem.spec import MAX_COLUMNS
from solver.problem.wording import NOT_FINITE_MEND, counted, listing, quote

MAX_NAME_LENGTH = 64
_RESERVED = KEYWORDS | {"t", "pi"}
_Parsed = dict[Path, list[Term] | None]


class Scope:
    """The axes, parameters, tables and definitions of one problem.

    A name that is at fault stays known, so that the formulas that use it add no faults of
    their own.
    """

    def __init__(
        self,
        document: Document,
        variables: Sequence[Variable],
        unknowns: Sequence[Unknown],
        limits: Limits,
        on_call: OnCall | None,
    ) -> None:
        self._document, self._limits = document, limits
        self._budget = Budget(document, limits)
        self._names = Meanings(document, unknowns, on_call)
        for variable in variables:
            path, first = variable.path, variable.columns.start
            kind = "an axis" if variable.is_axis else "a parameter"
            if document.get(*path, "name") is None:
                self._names.complete = False
            elif self._declare(variable.name, kind, (*path, "name")):
                vector = graph.columns(first, len(variable.columns))
                node = vector if variable.is_vector else graph.column(first)
                self._names.values[variable.name] = (
                    node if document.readable(*path, "size") else None
                )
        for unknown in unknowns if document.children("fields") else ():
            if self._declare(unknown.name, "a field", ("fields", unknown.name)):
                self._names.values[unknown.name] = graph.column(unknown.column)
        for name, table in read_tables(document, limits).items():
            if self._declare(name, "a table", ("tables", name)):
                self._names.tables[name] = table
        names = [str(path[-1]) for path in document.children("definitions")]
        self._define([n for n in names if self._declare(n, "a definition", ("definitions", n))])

    def node(self, path: Path, *, written_out: bool = False) -> Node | None:
        """Compile the formula or the list at a path. None means that it is absent or at fault.

        If it is to be `written_out` in scalars, it is held to the limits in that form.
        """
        node = self._assembled(path, self._parsed(path))
        if node is not None:
            self._budget.spend_operations(path, node, written_out=written_out)
        return node

    def hold_to(self, limits: Limits) -> None:
        """Hold the formulas that are read from now on to other limits, counted afresh."""
        self._limits, self._budget = limits, Budget(self._document, limits)

    def declares(self, name: str) -> bool:
        """Tell whether the problem gives a name a meaning of its own."""
        return name in self._names.declared

    def _declare(self, name: str, kind: str, path: Path) -> bool:
        if len(name) > MAX_NAME_LENGTH or not NAME.fullmatch(name):
            detail = (
                f"{quote(name)} cannot be a name. Use up to {MAX_NAME_LENGTH} letters, digits "
                "and underscores, not starting with a digit."
            )
        elif name in self._names.declared:
            detail = (
                f"{quote(name)} is already the name of {self._names.declared[name]}. Rename one."
            )
        elif (
            name in _RESERVED
            or (name == "dt" and self._document.get("equation", "foot") is not None)
            or (name in FUNCTIONS and path[0] == "tables")
        ):
            detail = f"{quote(name)} has a built-in meaning in formulas. Choose another name."
        else:
            self._names.declared[name] = kind
            return True
        self._document.reject(path, detail)
        return False

    def _define(self, names: list[str]) -> None:
        """Compile the definitions depth first, with a stack because chains may be long."""
        terms: dict[str, _Parsed | None] = {n: self._parsed(("definitions", n)) for n in names}
        uses = {name: iter(_names_in(own or {}, terms)) for name, own in terms.items()}
        for first in names:
            trail = {} if first in self._names.values else {first: None}
            while trail:
                name = next(reversed(trail))
                used = next(uses[name], None)
                if used is None:
                    self._names.values[name] = self._assembled(("definitions", name), terms[name])
                    trail.popitem()
                elif used in trail and terms[name] is not None:
                    cycle = list(trail)[list(trail).index(used) :]
                    chain = listing([name, *cycle]).replace(", ", " -> ")
                    detail = f"Definitions form a cycle: {chain}. Write one without the next."
                    self._document.reject(("definitions", name), detail)
                    terms[name] = None
                elif used not in trail and used not in self._names.values:
                    trail[used] = None

    def _parsed(self, path: Path) -> _Parsed:
        """Parse a formula, or each one in a list. A list of plain numbers needs no parsing."""
        given = self._document.get(*path)
        if not isinstance(given, list):
            return {path: self._terms(path)}
        if self._document.sound(*path) and all(type(entry) in (int, float) for entry in given):
            return {}
        children = self._document.children(*path)
        return {key: terms for child in children for key, terms in self._parsed(child).items()}

    def _assembled(self, path: Path, parsed: _Parsed | None) -> Node | None:
        """Compile what `_parsed` gave. The scalars and vectors of a list are put end to end."""
        given = self._document.get(*path)
        if parsed is None or not isinstance(given, list):
            return None if parsed is None else self._resolve(path, parsed.get(path))
        if (*path, 0) not in parsed and not isinstance(given[0], list):
            return graph.array(given)
        found = [self._assembled(child, parsed) for child in self._document.children(*path)]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        is_matrix = isinstance(given[0], list)
        self._budget.spend_entries(path, parts)
        for index, part in enumerate(parts):
            if is_matrix and part.size != parts[0].size:
                detail = f"This row has {counted(part.size, 'entry', 'entries')}, and the first has"
                self._document.reject((*path, index), f"{detail} {parts[0].size}. Make them equal.")
                return None
            if len(part.shape) == 2:
                detail = f"This is {described(part.shape)}. A list takes scalars and vectors."
                self._document.reject((*path, index), detail)
                return None
        if not is_matrix and (size := sum(part.size for part in parts)) > MAX_COLUMNS:
            detail = f"This makes {size:,} entries. A vector may have up to {MAX_COLUMNS}."
            self._document.reject(path, detail)
            return None
        return arrays.rows(parts) if is_matrix else arrays.join(parts)

    def _terms(self, path: Path) -> list[Term] | None:
        text = self._document.get(*path)
        if text is None:
            return None
        if not isinstance(text, str):
            return [Term("number", repr(float(text)), 0)]
        if len(text) > self._limits.formula_length:
            detail = f"A formula may have {self._limits.formula_length:,} characters."
            self._document.reject(path, f"{detail} Shorten it, or put data into a table.")
            return None
        tokens = tokenize(text)
        self._budget.spend_tokens(path, len(tokens))
        self._budget.spend_table_calls(
            path, sum(token.text in self._names.tables for token in tokens)
        )
        try:
            return parse(tokens, self._limits.formula_nesting)
        except FormulaError as error:
            self._document.reject(path, error.describe(text))
            return None

    def _resolve(self, path: Path, terms: list[Term] | None) -> Node | None:
        if terms is None:
            return None
        stack: list[Node | None] = []
        reported: set[str] = set()
        makers: list[Term] = []
        for term in terms if KNOWN in self._names.declared else _with_known_tables(terms):
            made_by = [makers.pop() for _ in range(term.operands)][::-1]
            makers.append(term)
            operands = [stack.pop() for _ in range(term.operands)][::-1]
            try:
                if (
                    term.text in ("^", "**")
                    and made_by[0].text == "e"
                    and "e" in self._names.declared
                ):
                    _check_power_of_own_e(made_by[0], operands[1])
                stack.append(None if term.text in reported else self._names.node(term, operands))
                self._budget.spend_entries(path, [stack[-1], *operands] if operands else [])
            except FormulaError as error:
                stack.append(None)
                reported.add(term.text)
                self._document.report(path, error.describe(self._document.get(*path)))
        (node,) = stack
        if node is None:
            self._document.spoil(path)
        elif (values := node.values) is not None and not np.isfinite(values).all():
            which = "An entry of this formula" if node.shape else "This formula"
            detail = f"{which} comes to {values[~np.isfinite(values)][0]}, which is not finite."
            self._document.reject(path, f"{detail} {NOT_FINITE_MEND}")
            return None
        return node


def _names_in(parsed: _Parsed, wanted: Container[str]) -> list[str]:
    terms = (term for own in parsed.values() for term in own or ())
    return [term.text for term in terms if term.kind == "name" and term.text in wanted]


def _with_known_tables(terms: list[Term]) -> list[Term]:
    """Make each known(table, ...) one term, named after its table, with the other operands."""
    kept: list[Term | None] = []
    makers: list[int] = []
    for term in terms:
        made_by = [makers.pop() for _ in range(term.operands)]
        makers.append(len(kept))
        kept.append(term)
        if term.kind == "call" and term.text == KNOWN:
            first = kept[made_by[-1]] if made_by else None
            if first is not None and first.kind == "name":
                kept[made_by[-1]] = None
                kept[-1] = Term("known", first.text, term.position, term.operands - 1)
            else:
                kept[-1] = Term("known", "", term.position, term.operands)
    return [term for term in kept if term is not None]


def _check_power_of_own_e(base: Term, exponent: Node | None) -> None:
    """Refuse e^x where the problem has its own `e`: it could mean either."""
    if exponent is not None and exponent.constant is None:
        mend = "The problem defines its own 'e'. Write exp(...), or rename yours."
        raise FormulaError(base.position, "Ambiguous power of 'e'", mend)
