"""Pieces that the texts of faults share."""

from collections.abc import Iterable
from difflib import get_close_matches
from heapq import nsmallest
from itertools import islice

MAX_QUOTED_LENGTH = 60
MAX_LISTED = 12
# Comparing names well is slow, so a rough measure first picks a short list among so many.
MAX_CANDIDATES = 1000
SHORT_LIST = 8
NOT_FINITE_MEND = (
    "Look for an overflow, a division by zero, or a root, power or logarithm of a negative number."
)


def printable(text: str) -> str:
    """Escape what JSON or a database could not carry, such as NUL and lone surrogates."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quote(value: object) -> str:
    """Quote the user's text, cut short if it is long."""
    text = str(value)
    return f"'{printable(text[:MAX_QUOTED_LENGTH])}{'...' * (len(text) > MAX_QUOTED_LENGTH)}'"


def listing(names: Iterable[str]) -> str:
    """Join the first few names with commas."""
    first = [name[:MAX_QUOTED_LENGTH] for name in islice(names, MAX_LISTED + 1)]
    return printable(", ".join(first[:MAX_LISTED])) + ", ..." * (len(first) > MAX_LISTED)


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest candidate, or nothing if none is near."""
    folded = {c[:MAX_QUOTED_LENGTH].casefold(): c for c in islice(candidates, MAX_CANDIDATES)}
    word = word[:MAX_QUOTED_LENGTH].casefold()
    letters = set(word)
    likely = nsmallest(SHORT_LIST, folded, lambda c: len(letters.symmetric_difference(c)))
    nearest = get_close_matches(word, likely, n=1)
    return f" Did you mean {quote(folded[nearest[0]])}?" if nearest else ""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 axis" or "2 axes"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
