"""Measuring a problem as it arrives. All that is refused here would be after parsing too.

Parsed, a number takes ten times its bytes, and an empty list thirty times.
"""

import json
import re
from collections import Counter
from contextlib import suppress
from typing import IO

from app.documents import pointer_to, refusal
from app.nesting import Nesting
from solver.problem import Limits
from solver.problem.spec import MAX_TABLE_DIMENSIONS

TABLE_FIELDS = ("values", "coordinates")
# Outside tables, there is room for this many of the longest formulas.
FORMULAS = 300
# A table with two nodes along each dimension has the most lists for its values.
LISTS_A_VALUE, SPARE_LISTS = 1 - 2**-MAX_TABLE_DIMENSIONS, 10_000
MAX_KEY_BYTES = 1000
_BRACES = re.compile(rb"([{}])")


class ProblemSize(Nesting):
    """Counts each table's numbers and all else. It writes the problem to `outline`, without data.

    With `files`, strings may be of any length, as they hold whole files.
    """

    def __init__(
        self,
        limits: Limits,
        max_depth: int,
        outline: IO[bytes] | None = None,
        *,
        files: bool = False,
    ) -> None:
        super().__init__(max_depth)
        self._limits, self._outline, self._files = limits, outline, files
        self._keys: list[str] = []  # one for each object that is open
        self._string = b""
        self._marks = self._commas = self._characters = self._lists = 0
        self._numbers: dict[str, Counter[str]] = {field: Counter() for field in TABLE_FIELDS}

    @property
    def table_numbers(self) -> int:
        return sum(counts.total() for counts in self._numbers.values())

    def finish(self) -> None:
        self._check_tables(spare=0)

    def _read(self, parts: list[bytes], in_string: bool) -> None:
        self._count_marks(len(parts) - 1)
        for index, part in enumerate(parts):
            if index:
                self._keep(b'"')
            if (index + in_string) % 2:
                self._string = ((b"" if index else self._string) + part)[:MAX_KEY_BYTES]
                self._characters += 0 if self._files else len(part)
                self._keep(part)
            elif b"{" in part or b"}" in part:
                pieces = _BRACES.split(part)
                self._count_marks(len(pieces) // 2)
                for piece in pieces:
                    self._take(piece)
            else:
                self._take(part)
        self._check_tables(spare=1)  # the last comma may turn out to be the one before a key
        self._check_the_rest()

    def _take(self, piece: bytes) -> None:
        """A brace, or text with neither braces nor strings."""
        if piece == b"{":
            self._keep(piece)
            self._keys.append("")
        elif piece == b"}":
            del self._keys[-1:]
            self._keep(piece)
        else:
            if b":" in piece and self._keys:
                self._add_numbers(-1)
                self._keys[-1] = _decoded(self._string)
                self._add_numbers(1)  # a list has one more number than commas
            if self._add_numbers(commas := piece.count(b",")):
                self._lists += piece.count(b"[")
            else:
                self._commas += commas + piece.count(b"[") // 2
                piece = piece.translate(None, b" \t\r\n")
                self._characters += len(piece)
                self._keep(piece)

    def _add_numbers(self, count: int) -> bool:
        """Count them for the table's field that is being read, if one is."""
        match self._keys:
            case ["tables", name, field] if field in TABLE_FIELDS:
                self._numbers[field][name] += count
                return True
        return False

    def _keep(self, text: bytes) -> None:
        if self._outline is not None and not (len(self._keys) > 2 and self._keys[0] == "tables"):
            self._outline.write(text)

    def _count_marks(self, count: int) -> None:
        """Each quote and brace costs a turn of a loop here. An entry has at most four."""
        self._marks += count
        if self._marks > 4 * (self._limits.document_entries + self._limits.formula_tokens):
            raise self._too_many_entries()

    def _check_tables(self, spare: int) -> None:
        each, together = self._limits.table_values, self._limits.total_table_values
        for counts in self._numbers.values():
            for name, count in counts.most_common(1):
                if count - spare > each or counts.total() - spare > together:
                    raise refusal(
                        pointer_to(["tables", name]),
                        f"A table may have {each:,} values, and all tables together {together:,}. "
                        "Use a coarser grid.",
                    )
        if self._lists > SPARE_LISTS + LISTS_A_VALUE * self.table_numbers:
            detail = "The lists are nested too deeply. Leave out each dimension that has one node."
            raise refusal("/tables", detail)

    def _check_the_rest(self) -> None:
        limits = self._limits
        if self._commas > 2 * (limits.document_entries + limits.array_values):
            raise self._too_many_entries()
        if self._characters > FORMULAS * limits.formula_length + 30 * limits.array_values:
            raise refusal(
                pointer_to(self._keys[:2]),
                f"This text is too long, or a quote before it is not closed. A formula may have "
                f"{limits.formula_length:,} characters.",
            )

    def _too_many_entries(self) -> Exception:
        return refusal(
            "",
            f"A problem may hold {self._limits.document_entries:,} entries, and "
            f"{self._limits.array_values:,} numbers in vectors and matrices. Put data in a "
            "table's 'coordinates' and 'values', under 'tables'.",
        )


def check_size(text: bytes, limits: Limits, max_depth: int) -> None:
    """Measure a problem that is already in memory."""
    size = ProblemSize(limits, max_depth)
    size.feed(text)
    size.finish()


def _decoded(string: bytes) -> str:
    text = string.decode(errors="replace")
    if "\\" in text:
        with suppress(ValueError):
            return str(json.loads(f'"{text}"'))
    return text
