"""The names of columns, among which those of a vector x are x[1], x[2] and so on.

This needs no torch, so the client and the command line use it too.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

_ENTRY = re.compile(r"(.+)\[[0-9]+\]")
# More entries of a vector than this are not listed one by one.
MAX_LISTED_ENTRIES = 3


def owner(name: str) -> str:
    """Return the axis or parameter that a column belongs to: x for x[3], and y for y."""
    match = _ENTRY.fullmatch(name)
    return match[1] if match else name


def vectors_among(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the names of each vector's entries."""
    found: dict[str, list[str]] = {}
    for name in names:
        if owner(name) != name:
            found.setdefault(owner(name), []).append(name)
    return found


def spellings(names: Sequence[str]) -> dict[str, str]:
    """Return the column that each spelling means. x3 and x_3 mean x[3], unless that is in doubt."""
    others = [
        (name.replace("[", joint).removesuffix("]"), name)
        for name in names
        for joint in ("", "_")
        if owner(name) != name
    ]
    uses = Counter([*(spelling for spelling, _ in others), *set(map(owner, names))])
    return {name: name for name in names} | {s: name for s, name in others if uses[s] == 1}


def columns_meant(names: Sequence[str], word: str) -> list[str]:
    """Return the columns that a word means: all of a vector's, one, or none."""
    single = spellings(names).get(word)
    return vectors_among(names).get(word, []) if single is None else [single]


def abridged(names: Iterable[str], separator: str = ", ") -> str:
    """List columns, with a long run of entries as "x[1], ..., x[100]"."""
    parts: list[str] = []
    for _, group in groupby(enumerate(names), lambda pair: _run(*pair)):
        run = [name for _, name in group]
        parts += run if len(run) <= MAX_LISTED_ENTRIES else [run[0], "...", run[-1]]
    return separator.join(parts)


def _run(place: int, name: str) -> tuple[str, int]:
    """Return what consecutive entries of a vector have in common."""
    vector = owner(name)
    return vector, place - (0 if vector == name else int(name[len(vector) + 1 : -1]))


def condensed(values: Mapping[str, float]) -> dict[str, float]:
    """Name a vector for the value that most of its entries share. The others follow it."""
    found: dict[str, float] = {}
    for vector, group in groupby(values, owner):
        own = {name: values[name] for name in group}
        [(usual, count)] = Counter(own.values()).most_common(1)
        if len(own) > MAX_LISTED_ENTRIES and 2 * count > len(own):
            own = {vector: usual} | {name: value for name, value in own.items() if value != usual}
        found |= own
    return found
