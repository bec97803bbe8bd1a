"""Points as they were read from a body, in whichever format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from app.documents import refusal
from solver.solution.evaluation import Array

TIME_NAMES = ("t", "time")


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

    def matched(self, header: Sequence[str], where: str) -> dict[str, int]:
        """The index of each column that is of use. Others, such as labels, are passed over."""
        meanings = dict.fromkeys(TIME_NAMES, "t") | {name: name for name in self.known}
        folded = {spelling.casefold(): spelling for spelling in meanings}
        # Names are case-sensitive, but X,Y for x,y leaves no doubt.
        if len(folded) == len(meanings) and not set(header) >= set(self.required):
            header = [folded.get(title.casefold(), title) for title in header]
        found: dict[str, int] = {}
        for index, title in enumerate(header):
            if title in meanings and found.setdefault(meanings[title], index) != index:
                raise refusal("/points", f"{where} has {meanings[title]} twice. Keep one column.")
        # Passed over, a column `T` or `t (s)` would silently give the values of another time.
        for title in header:
            for spelling, name in meanings.items():
                alike = bare(title) == spelling.casefold() and title not in meanings
                if alike and name not in found:
                    raise refusal(
                        "/points",
                        f"{where} has the column '{title[:40]}'. Name it exactly '{spelling}' if "
                        "that is what it holds, or else something less like it.",
                    )
        if missing := [name for name in self.required if name not in found]:
            raise refusal(
                "/points",
                f"{where} has no column {', '.join(missing)}. Add it, or give a parameter's "
                "value in the query, as at=NAME:VALUE.",
            )
        return found

    def admit(self, rows: int) -> None:
        if rows > self.most_rows:
            raise refusal("/points", f"Send at most {self.most_rows} points a request.")


def bare(title: str) -> str:
    """A column's title without its case or a unit in brackets."""
    return title.partition("(")[0].partition("[")[0].strip().casefold()
