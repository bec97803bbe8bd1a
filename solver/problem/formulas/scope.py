"""Gives the names in a problem's formulas their meaning, and turns the formulas into nodes."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise

from solver.problem.document import Document, Path
from solver.problem.formulas import graph
from solver.problem.formulas.budget import Budget
from solver.problem.formulas.graph import Node, apply
from solver.problem.formulas.operations import FUNCTIONS
from solver.problem.formulas.syntax import KEYWORDS, NAME, FormulaError, Term, parse, tokenize
from solver.problem.formulas.tables import Table, read_tables
from solver.problem.limits import Limits
from solver.problem.wording import NOT_FINITE_MEND, counted, listing, quote, suggestion

MAX_NAME_LENGTH = 64
# Not among `FUNCTIONS`: its first argument is a table, and a table may have its name.
KNOWN = "known"
_RESERVED = KEYWORDS | {"t", "pi"}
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


class Scope:
    """The axes, parameters, tables and definitions of one problem.

    A name that is at fault stays known, so that the formulas that use it add no faults of
    their own.
    """

    def __init__(
        self, document: Document, columns: Sequence[Path], limits: Limits, on_call: OnCall | None
    ) -> None:
        self._document, self._limits, self._on_call = document, limits, on_call
        self._budget = Budget(document, limits)
        self._declared: dict[str, str] = {}
        self._values: dict[str, Node | None] = {}
        self._tables: dict[str, Table | None] = {}
        self._complete = all(
            document.readable(*path)
            for path in (("domain", "axes"), ("parameters",), ("definitions",), ("tables",))
        )
        for index, path in enumerate(columns):
            name = document.get(*path, "name")
            kind = "an axis" if path[0] == "domain" else "a parameter"
            if name is None:
                self._complete = False
            elif self._declare(name, kind, (*path, "name")):
                self._values[name] = graph.column(index)
        for name, table in read_tables(document, limits).items():
            if self._declare(name, "a table", ("tables", name)):
                self._tables[name] = table
        names = [str(path[-1]) for path in document.children("definitions")]
        self._define([n for n in names if self._declare(n, "a definition", ("definitions", n))])

    def node(self, path: Path) -> Node | None:
        """Compile the formula at a path. None means that it is absent or at fault."""
        node = self._resolve(path, self._terms(path))
        if node is not None:
            self._budget.spend_operations(path, node)
        return node

    def _declare(self, name: str, kind: str, path: Path) -> bool:
        if len(name) > MAX_NAME_LENGTH or not NAME.fullmatch(name):
            detail = (
                f"{quote(name)} cannot be a name. Use up to {MAX_NAME_LENGTH} letters, digits "
                "and underscores, not starting with a digit."
            )
        elif name in self._declared:
            detail = f"{quote(name)} is already the name of {self._declared[name]}. Rename one."
        elif (
            name in _RESERVED
            or (name == "dt" and self._document.get("equation", "foot") is not None)
            or (name in FUNCTIONS and path[0] == "tables")
        ):
            detail = f"{quote(name)} has a built-in meaning in formulas. Choose another name."
        else:
            self._declared[name] = kind
            return True
        self._document.reject(path, detail)
        return False

    def _define(self, names: list[str]) -> None:
        """Compile the definitions depth first, with a stack because chains may be long."""
        terms = {name: self._terms(("definitions", name)) for name in names}
        uses = {
            name: iter([t.text for t in own or () if t.kind == "name" and t.text in terms])
            for name, own in terms.items()
        }
        for first in names:
            trail = {} if first in self._values else {first: None}
            while trail:
                name = next(reversed(trail))
                used = next(uses[name], None)
                if used is None:
                    self._values[name] = self._resolve(("definitions", name), terms[name])
                    trail.popitem()
                elif used in trail and terms[name] is not None:
                    cycle = list(trail)[list(trail).index(used) :]
                    chain = listing([name, *cycle]).replace(", ", " -> ")
                    detail = f"Definitions form a cycle: {chain}. Write one without the next."
                    self._document.reject(("definitions", name), detail)
                    terms[name] = None
                elif used not in trail and used not in self._values:
                    trail[used] = None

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
        self._budget.spend_table_calls(path, sum(token.text in self._tables for token in tokens))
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
        for term in terms if KNOWN in self._declared else _with_known_tables(terms):
            made_by = [makers.pop() for _ in range(term.operands)][::-1]
            makers.append(term)
            operands = [stack.pop() for _ in range(term.operands)][::-1]
            try:
                if term.text in ("^", "**") and made_by[0].text == "e" and "e" in self._declared:
                    _check_power_of_own_e(made_by[0], operands[1])
                stack.append(None if term.text in reported else self._term(term, operands))
            except FormulaError as error:
                stack.append(None)
                reported.add(term.text)
                self._document.report(path, error.describe(self._document.get(*path)))
        (node,) = stack
        if node is None:
            self._document.spoil(path)
        elif not math.isfinite(node.constant or 0.0):
            detail = f"This formula comes to {node.constant}, which is not finite."
            self._document.reject(path, f"{detail} {NOT_FINITE_MEND}")
            return None
        return node

    def _term(self, term: Term, operands: list[Node | None]) -> Node | None:
        if term.kind == "number":
            return graph.constant(float(term.text))
        if term.kind == "name":
            return self._name(term)
        if self._on_call and term.kind in ("call", "known") and term.text in self._tables:
            self._on_call(term.text, operands)
        if term.kind == "known":
            return self._known(term, operands)
        if term.kind == "call":
            self._check_call(term)
        nodes = [operand for operand in operands if operand is not None]
        if len(nodes) < len(operands):
            return None
        if term.kind == "call":
            return self._call(term, nodes)
        if term.kind == "comparison":
            links = (
                apply(_COMPARISONS[symbol], *(pair[::-1] if ">" in symbol else pair))
                for symbol, pair in zip(term.text.split(), pairwise(nodes), strict=True)
            )
            return reduce(partial(apply, "and"), links)
        if term.text == "-" and term.operands == 1:
            return apply("neg", *nodes)
        return apply(_BINARY.get(term.text, term.text), *nodes)

    def _name(self, term: Term) -> Node | None:
        name = term.text
        if name in self._values:
            return self._values[name]
        if name in self._tables or name in FUNCTIONS:
            mend = f"Write its arguments in brackets, as in {name}(x)."
            raise FormulaError(term.position, f"{quote(name)} has no arguments", mend)
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        if not self._complete:
            return None
        known = ["t", "pi", *(n for n in self._declared if n not in self._tables)]
        mend = f"{suggestion(name, known)} Define it, or use one of: {listing(known)}."
        raise FormulaError(term.position, f"Unknown name {quote(name)}", mend)

    def _known(self, term: Term, operands: list[Node | None]) -> Node | None:
        if term.text not in self._tables:
            if not self._document.readable("tables"):
                return None
            mend = f"Write known(table, x, y).{suggestion(term.text, self._tables)}"
            raise FormulaError(term.position, "The first argument of 'known' is no table", mend)
        table, nodes = self._tables[term.text], [node for node in operands if node is not None]
        if table is None or len(nodes) < len(operands):
            return None
        if len(nodes) != table.dimension:
            what = f"'known' has {counted(len(nodes), 'argument')} after {quote(term.text)}"
            raise FormulaError(term.position, what, f"Give it the table's {table.dimension}.")
        return table.known(nodes)

    def _check_call(self, term: Term) -> None:
        name = term.text
        if name in self._tables:
            table = self._tables[name]
            expected: int | None = term.operands if table is None else table.dimension
        elif name in self._declared or name in _BUILT_IN:
            what = f"{quote(name)} is {self._declared.get(name, 'a value')}, but is called"
            rename = " To call the function, rename yours." if name in FUNCTIONS else ""
            raise FormulaError(term.position, what, f"To multiply, write {name}*(...).{rename}")
        elif name in FUNCTIONS:
            expected = FUNCTIONS[name]
        elif self._document.readable("tables"):
            known = [*self._tables, *FUNCTIONS, KNOWN]
            hint = suggestion(_OTHER_SPELLINGS.get(name, name), known)
            mend = hint or f"The functions are: {', '.join(FUNCTIONS)}."
            raise FormulaError(term.position, f"Unknown function {quote(name)}", mend)
        else:
            return
        if term.operands != (expected or max(term.operands, 2)):
            what = f"{quote(name)} has {counted(term.operands, 'argument')}"
            raise FormulaError(term.position, what, f"Give it {expected or '2 or more'}.")

    def _call(self, term: Term, arguments: list[Node]) -> Node | None:
        name = term.text
        if name not in FUNCTIONS:
            table = self._tables.get(name)
            if table is None:
                return None
            # A call with constant arguments is folded, so sampling would never see it.
            if all(argument.constant is not None for argument in arguments):
                for index, argument in enumerate(arguments):
                    if gap := table.gap(index, argument.value, argument.value):
                        mend = f"{gap} Extend the table, or call it within that range."
                        raise FormulaError(term.position, "A call leaves its table", mend)
            return table.node(arguments)
        if FUNCTIONS[name] is None:
            return reduce(partial(apply, name), arguments)
        return apply(name, *arguments)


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
