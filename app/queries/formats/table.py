"""Points as they were read from a body, in whichever format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from app.documents import refusal
from solver.names import abridged, spellings, vectors_among
from solver.solution.evaluation import Array

TIME_NAMES = ("t", "time")
# The brackets of x[3] hold no unit.
_INDEXED = re.compile(r"[^(\[]*\[[0-9]+\]")
_NUMBERED = re.compile(r"(.+?)(?:_?[0-9]+|\[[0-9]+\])?")


@dataclass(frozen=True, eq=False)
class Table:
    """`values` has a column for each of `names`. A column of times is always named `t`."""

    names: Sequence[str]
    values: Array
    place: Callable[[int], str] = "Row {}".format
    """Says where a row is, as its author would find it."""


@dataclass(frozen=True)
class Columns:
    """What a file must hold, and what else it may."""

    required: Sequence[str]
    known: Sequence[str]
    most_rows: int

    @cached_property
    def _meanings(self) -> dict[str, str]:
        return dict.fromkeys(TIME_NAMES, "t") | spellings(self.known)

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for spelling in self._meanings:
            found.setdefault(spelling.casefold(), []).append(spelling)
        return found

    def _like(self, title: str) -> list[str]:
        """The spellings that differ from a title by no more than their case and a unit."""
        indexed = _INDEXED.match(title)
        entry = indexed[0].replace(" ", "").casefold() if indexed else ""
        return self._folded.get(entry) or self._folded.get(bare(title), [])

    def count_named(self, titles: Sequence[str]) -> int:
        """How many of the problem's columns a line seems to name."""
        likes = (like[0] for like in map(self._like, titles) if like)
        return len({self._meanings[spelling] for spelling in likes}.intersection(self.known))

    def matched(self, header: Sequence[str], where: str) -> dict[str, int]:
        """The index of each column that is of use. Others, such as labels, are passed over."""
        meanings = self._meanings
        # Names are case-sensitive, but X,Y for x,y leaves no doubt.
        complete = set(map(meanings.get, header)) >= set(self.required)
        if len(self._folded) == len(meanings) and not complete:
            header = [self._folded.get(title.casefold(), [title])[0] for title in header]
        found: dict[str, int] = {}
        for index, title in enumerate(header):
            if title in meanings and found.setdefault(meanings[title], index) != index:
                raise refusal("/points", f"{where} has {meanings[title]} twice. Keep one column.")
        vectors = vectors_among(self.known)
        for title in (title for title in header if title not in meanings):
            if mend := self._doubt(title, found, vectors):
                raise refusal("/points", f"{where} has the column '{title[:40]}'. {mend}")
        if missing := [name for name in self.required if name not in found]:
            raise refusal(
                "/points",
                f"{where} has no column {abridged(missing)}. Add it, or give a parameter's "
                "value in the query, as at=NAME:VALUE.",
            )
        return found

    def _doubt(self, title: str, found: dict[str, int], vectors: dict[str, list[str]]) -> str:
        """Why a title that names no column cannot just be passed over, if it cannot."""
        # A column `T` or `t (s)` would silently give the values of another time.
        for spelling in self._like(title):
            if self._meanings[spelling] not in found:
                return (
                    f"Name it exactly '{spelling}' if that is what it holds, or else something "
                    "less like it."
                )
        # With x0 passed over, entries that were counted from 0 would each be read as another.
        if (numbered := _NUMBERED.fullmatch(title)) and (name := numbered[1]) in vectors:
            return f"The columns of the vector {name} are {abridged(vectors[name])}. Rename it."
        return ""

    def admit(self, rows: int) -> None:
        if rows > self.most_rows:
            raise refusal("/points", f"Send at most {self.most_rows} points a request.")


def bare(title: str) -> str:
    """A column's title without its case or a unit in brackets."""
    return title.partition("(")[0].partition("[")[0].strip().casefold()
