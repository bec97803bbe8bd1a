"""Holds a problem's formulas to the limits while they are being read."""

from collections.abc import Sequence

from solver.problem.document import Document, Path
from solver.problem.formulas import graph
from solver.problem.formulas.expansion import expanded_size
from solver.problem.formulas.kernels import cost
from solver.problem.limits import Limits

# Handling one part of a list takes as long as this many entries of a constant array.
PART_COST = 200


class Budget:
    """Counts work, and ends the whole check as soon as a count passes its limit."""

    def __init__(self, document: Document, limits: Limits) -> None:
        self._document, self._limits = document, limits
        self._tokens = self._operations = self._table_calls = self._entries = 0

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

    def spend_entries(self, path: Path, nodes: Sequence[graph.Node | None]) -> None:
        """Count the work of one operation, given its result and its operands."""
        for node in nodes:
            if node is not None and node.shape:
                listed = len(node.arguments) if node.operation in ("join", "rows") else 0
                self._entries += node.size + listed * PART_COST
        if self._entries > (limit := self._limits.total_array_work):
            detail = f"The formulas handle over {limit:,} entries of vectors and matrices."
            self._document.give_up(path, f"{detail} Put what they repeat into 'definitions'.")

    def spend_operations(self, path: Path, node: graph.Node, *, written_out: bool) -> None:
        """Count a formula's operations, with its definitions expanded, and perhaps its arrays."""
        parts = [part for part in graph.ordered([node]) if part.arguments]
        if (work := sum(map(cost, parts))) > (limit := self._limits.array_work):
            self._document.give_up(
                path,
                f"At each point a formula may take {limit:,} operations on entries, and this one "
                f"takes {work:,}. Shorten it, or multiply matrices into vectors: A @ (B @ x).",
            )
        size = len(parts)
        if written_out:
            size = max(size, expanded_size(node))
        self._operations += size
        one, total = self._limits.formula_size, self._limits.total_formula_size
        counting = ", counting each entry of its vectors" * (size > len(parts))
        if size > one or self._operations > total:
            self._document.give_up(
                path,
                f"With its definitions expanded, a formula may have {one:,} operations, and all "
                f"together {total:,}. This one has {size:,}{counting}. "
                "Simplify it, or put data in a table.",
            )
