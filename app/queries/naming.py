"""The columns that a query names and fixes. A vector's name stands for all its entries."""

import math
from collections.abc import Container, Mapping, Sequence
from itertools import islice
from typing import Annotated, Any

from pydantic import ConfigDict, PlainValidator, TypeAdapter

from app.documents import MAX_FAULTS, pointer_to
from app.queries.checks import snap, unknown
from solver.errors import Fault
from solver.names import abridged, columns_meant, owner, spellings, vectors_among
from solver.problem import Domain
from solver.problem.spec import MAX_COLUMNS

# Each column by itself, and each vector as a whole.
MAX_FIXED = 2 * MAX_COLUMNS
_STRICT = ConfigDict(strict=True, allow_inf_nan=False)
_NUMBER, _NUMBERS = TypeAdapter(float, config=_STRICT), TypeAdapter(list[float], config=_STRICT)


def _number_or_list(value: Any) -> float | list[float]:
    """A plain union would put the names of its members into a fault's pointer."""
    return (_NUMBERS if isinstance(value, list) else _NUMBER).validate_python(value)


Given = Annotated[
    float | list[float], PlainValidator(_number_or_list, json_schema_input_type=float | list[float])
]


def unknown_column(kind: str, name: str, names: Sequence[str]) -> str:
    """Why a name is none of these columns."""
    stem = owner(name) if name.endswith("]") else name.rstrip("0123456789").removesuffix("_")
    vectors = vectors_among(names)
    if stem in vectors:
        return f"There is no such {kind}. The entries of {stem} are {abridged(vectors[stem])}."
    return unknown(kind, name, list(dict.fromkeys(map(owner, names))))


def parameter_values(
    domain: Domain, given: Mapping[str, Given], faults: list[Fault], *, every: bool = True
) -> dict[str, float]:
    """Read a body's `parameters`. With `every`, none may be left out."""
    names = domain.names[domain.dimension :]
    values = _Values(domain, names)
    for name, value in islice(given.items(), MAX_FIXED + 1):
        values.add(pointer_to(["parameters", name]), "parameter", name, value)
    found = values.by_column()
    if every and (missing := [name for name in names if name not in values.named]):
        faults.append(Fault("/parameters", f"Give a value for {abridged(missing)} too."))
    faults += values.faults[:MAX_FAULTS]
    return found


def fixed_columns(
    entries: list[str], domain: Domain, faults: list[Fault], varying: Container[str] = ()
) -> dict[str, float]:
    """Read a query's `at=NAME:VALUE`. A vector's values pass over its `varying` entries."""
    values = _Values(domain, domain.names)
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition(":"))
        is_vector = name in domain.vectors
        numbers = [_number(part) for part in (text.split(",") if is_vector else [text])]
        if all(map(math.isfinite, numbers)):
            value = numbers if numbers[1:] else numbers[0]
            values.add("/query/at", f"column as '{name[:40]}'", name, value)
        else:
            example = f"{owner(domain.names[-1])}:0.5"
            detail = f"Write '{entry[:40]}' as NAME:VALUE, such as {example}."
            values.faults.append(Fault("/query/at", detail))
    found = values.by_column(varying)
    faults += values.faults[:MAX_FAULTS]
    return found


def chosen_ranges(
    entries: list[str], axes: Sequence[str], domain: Domain, faults: list[Fault]
) -> dict[str, tuple[float, float]]:
    """Read a query's `range=NAME:LOW:HIGH`."""
    ranges: dict[str, tuple[float, float]] = {}
    known = domain.of_interest
    for entry in entries:
        name, *ends = (part.strip() for part in entry.split(":"))
        name = spellings(domain.names).get(name, name)
        low, high = map(_number, ends) if len(ends) == 2 else (math.nan, math.nan)
        beyond = [
            c for c in known.columns_named(name) if low < known.low[c] or high > known.high[c]
        ]
        if not 0 < high - low < math.inf:
            detail = f"Write '{entry[:40]}' as NAME:LOW:HIGH, with the lower number first."
        elif name not in axes or name in ranges:
            detail = f"Give at most one range for each of {', '.join(axes)[:200]}."
        elif beyond:
            covered = f"from {known.low[beyond[0]]!r} to {known.high[beyond[0]]!r}"
            detail = f"The solve covers {name} {covered}. Keep to that."
        else:
            ranges[name] = low, high
            continue
        faults.append(Fault("/query/range", detail))
    return ranges


def _number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan


class _Values:
    """Gathers values for some of a domain's columns. An entry's own goes before its vector's."""

    def __init__(self, domain: Domain, names: Sequence[str]) -> None:
        self._domain, self._names = domain.of_interest, names
        self._of_vectors: dict[str, tuple[str, float]] = {}
        self._own: dict[str, tuple[str, float]] = {}
        self.named: set[str] = set()
        self.faults: list[Fault] = []

    def add(self, pointer: str, kind: str, name: str, value: Given) -> None:
        columns = columns_meant(self._names, name)
        is_vector = name in self._domain.vectors
        kept = self._of_vectors if is_vector else self._own
        self.named.update(columns)
        if not columns:
            detail = unknown_column(kind, name, self._names)
        elif columns[0] in kept:
            detail = f"{name if is_vector else columns[0]} is given twice. Keep one."
        elif isinstance(value, list) and not is_vector:
            detail = f"{name} is a scalar. Give one number."
        elif isinstance(value, list) and len(value) != len(columns):
            detail = (
                f"{name} is a vector of {len(columns)}, but this has {len(value)} values. Give "
                "one for all its entries, or one for each."
            )
        else:
            numbers = value if isinstance(value, list) else [value] * len(columns)
            kept |= {c: (pointer, number) for c, number in zip(columns, numbers, strict=True)}
            return
        self.faults.append(Fault(pointer, detail))

    def by_column(self, varying: Container[str] = ()) -> dict[str, float]:
        """The values, in the columns' order. A vector that is out of range gets one fault."""
        spread = {name: pair for name, pair in self._of_vectors.items() if name not in varying}
        given = spread | self._own
        faults: dict[str, Fault] = {}
        for name, (pointer, value) in given.items():
            if detail := self._range_fault(name, value):
                faults.setdefault(
                    name if name in self._own else owner(name), Fault(pointer, detail)
                )
        self.faults += faults.values()
        return {name: given[name][1] for name in self._names if name in given}

    def _range_fault(self, name: str, value: float) -> str | None:
        domain = self._domain
        column = domain.names.index(name)
        low, high = domain.low[column], domain.high[column]
        if domain.periodic[column] or low <= snap(value, (low, high)) <= high:
            return None
        return f"The solve covers {name} from {low!r} to {high!r}. Keep to that."
