"""Holds a problem's formulas to the limits while they are being read."""

from solver.problem.document import Document, Path
from solver.problem.formulas import graph
from solver.problem.formulas.expansion import expanded_size
from solver.problem.limits import Limits


class Budget:
    """Counts work, and ends the whole check as soon as a count passes its limit."""

    def __init__(self, document: Document, limits: Limits) -> None:
        self._document, self._limits = document, limits
        self._tokens = self._operations = self._table_calls = 0

    def spend_tokens(self, path: Path, count: int) -> None:
        """Count a formula's numbers, names and operators."""
        self._tokens += count
        if self._tokens > (limit := self._limits.formula_tokens):
            detail = f"The formulas have over {limit:,} numbers, names and operators in all."
            self._document.give_up(path, f"{detail} Put what they repeat into 'definitions'.")

    def spend_table_calls(self, path: Path, count: int) -> None:
        """Count a formula's calls of tables, each of which costs a hundred plain operations."""
        self._table_calls += count
        if self._table_calls > (limit := self._limits.table_calls):
            detail = f"The formulas call tables over {limit:,} times."
            self._document.give_up(path, f"{detail} Put repeated calls into 'definitions'.")

    def spend_operations(self, path: Path, node: graph.Node, *, written_out: bool) -> None:
        """Count a formula's operations, with its definitions expanded, and perhaps its arrays."""
        size = sum(bool(part.arguments) for part in graph.ordered([node]))
        if written_out:
            size = max(size, expanded_size(node))
        self._operations += size
        one, total = self._limits.formula_size, self._limits.total_formula_size
        if size > one or self._operations > total:
            self._document.give_up(
                path,
                f"With its definitions expanded, a formula may have {one:,} operations, and all "
                f"together {total:,}. This one has {size:,}. Simplify it, or put data in a table.",
            )
