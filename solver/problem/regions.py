"""Reads a problem's domain, and the conditions on its boundary."""

import math
import re
from types import MappingProxyType

from solver.problem.columns import Variable
from solver.problem.coordinates import FULL_CIRCLE
from solver.problem.document import Path
from solver.problem.domain import SIDES, Domain, face_keys
from solver.problem.formulas.branches import signed
from solver.problem.formulas.formula import Formula
from solver.problem.formulas.periods import Cycle
from solver.problem.model import Condition
from solver.problem.reader import Reader
from solver.problem.spec import CoordinateSystem
from solver.problem.wording import counted, listing, quote, suggestion

Range = tuple[float, float]
_OPEN_END = re.compile(r"(?:\+|([-\u2212]))?\s*(inf|infinity|\u221e)", re.IGNORECASE)


def read_domain(reader: Reader) -> Domain:
    """Read the axes and the parameters, and tell the reader which of them repeat."""
    document, variables = reader.document, reader.variables
    ranges = [each for variable in variables for each in _ranges(reader, variable)]
    periodic = tuple(
        document.get(*v.path, "periodic") is True for v in variables for _ in v.columns
    )
    coordinates: CoordinateSystem = document.get("domain", "coordinates") or "cartesian"
    for axis, (low, high) in enumerate(ranges):
        if math.isfinite(high - low) and (
            periodic[axis] or (axis, coordinates) == (0, "geographic")
        ):
            reader.cycles[axis] = Cycle(low, high, high - low if periodic[axis] else FULL_CIRCLE)
    inside, path = None, ("domain", "inside")
    if document.get(*path) is not None:
        inside = Formula(signed(reader.formula(path).node))
        reader.reject_variables(path, inside.node, reader.dimension, "Use the axes only.")
    return Domain(
        names=reader.names,
        dimension=reader.dimension,
        low=tuple(low for low, _ in ranges),
        high=tuple(high for _, high in ranges),
        periodic=periodic,
        inside=inside,
        coordinates=coordinates,
        interest=_interest(reader, ranges),
    )


def _ranges(reader: Reader, variable: Variable) -> list[Range]:
    path = variable.path
    lows, highs = (_ends(reader, (*path, field), variable) for field in ("min", "max"))
    if lows is None or highs is None:
        return [(0.0, 1.0)] * len(variable.columns)
    for name, low, high in zip(variable.names, lows, highs, strict=True):
        if low >= high:
            fixed = low == high and not variable.is_axis
            mend = "Put a fixed value under 'definitions'." if fixed else "Raise max or lower min."
            which = f" for {name}" * variable.is_vector
            detail = f"min ({low:g}) must be less than max ({high:g}){which}. {mend}"
        elif math.isinf(high - low) and math.isfinite(low) and math.isfinite(high):
            detail = "This range is too wide. Use larger units."
        else:
            continue
        reader.document.reject((*path, "max"), detail)
        break
    return list(zip(lows, highs, strict=True))


def _ends(reader: Reader, path: Path, variable: Variable) -> list[float] | None:
    """Read `min` or `max`: one value for all of a variable's columns, or one for each."""
    size, paths = len(variable.columns), reader.document.children(*path)
    if not paths:
        end = _open_end(reader, path)
        return reader.numbers(path, variable) if end is None else [end] * size
    if len(paths) != size or not variable.is_vector:
        if reader.document.readable(*variable.path, "size"):
            has = f"has the size {size}" if variable.is_vector else "has no 'size'"
            detail = f"This lists {counted(len(paths), 'value')}, but {quote(variable.name)} {has}."
            reader.document.reject(path, f"{detail} Give one value, or one for each column.")
        return None
    ends = [_open_end(reader, each) or reader.number(each) for each in paths]
    return None if None in ends else [end for end in ends if end is not None]


def _open_end(reader: Reader, path: Path) -> float | None:
    text = reader.document.get(*path)
    match = _OPEN_END.fullmatch(text.strip()) if isinstance(text, str) else None
    if match is None or reader.scope.declares(match[2]):
        return None
    return -math.inf if match[1] else math.inf


def _interest(reader: Reader, ranges: list[Range]) -> tuple[tuple[int, float, float], ...]:
    """Read the ranges of interest. That of a single column goes before that of its vector."""
    found: dict[int, Range] = {}
    for axis in reader.axes:
        entries = zip(axis.names, axis.columns, strict=True) if axis.is_vector else ()
        for part in [axis, *(Variable(axis.path, n, range(c, c + 1), False) for n, c in entries)]:
            paths = reader.document.children("domain", "interest", part.name)
            ends = [end for path in paths if (end := reader.numbers(path, part)) is not None]
            if len(ends) == 2:
                found.update(zip(part.columns, zip(ends[0], ends[1], strict=True), strict=True))
    return tuple((axis, *ends) for axis, ends in sorted(found.items()) if ends != ranges[axis])


def read_boundary(
    reader: Reader, domain: Domain
) -> tuple[MappingProxyType[tuple[int, int], Condition | None], Condition | None]:
    """Return the condition on each face that is not periodic, and that on the wall."""
    document = reader.document
    given = {str(path[-1]): _condition(reader, path) for path in document.children("boundary")}
    faces = {
        (axis, side): face_keys(domain, (axis, side))
        for axis in range(domain.dimension)
        for side in (0, 1)
        if not domain.periodic[axis]
    }
    has_wall = domain.inside is not None
    keys = [*dict.fromkeys(own[-1] for own in faces.values()), *["wall"] * has_wall, "default"]
    if document.sound("domain"):
        for key in given:
            if key not in keys and not any(key in own for own in faces.values()):
                document.reject(("boundary", key), _unknown_key(key, keys, domain))

    def first(*choices: str) -> Condition | None:
        return next((given[key] for key in (*choices, "default") if key in given), None)

    conditions = {f: first(*own) if domain.has_area(f) else None for f, own in faces.items()}
    return MappingProxyType(conditions), first("wall") if has_wall else None


def _condition(reader: Reader, path: Path) -> Condition | None:
    document = reader.document
    kind = document.get(*path, "type")
    value, coefficient = (reader.formula((*path, field)) for field in ("value", "coefficient"))
    if kind is None:
        return None
    weighted = kind in ("robin", "transfer")
    for field, wanted in (("value", kind != "no-flux"), ("coefficient", weighted)):
        given = document.get(*path, field) is not None
        if document.sound(*path, field) and given != wanted:
            mend = f"has no '{field}'. Remove it." if given else f"needs a '{field}'. Add it."
            document.reject((*path, field), f"A {kind} condition {mend}")
    return Condition(kind, value, coefficient if weighted else None)


def _unknown_key(key: str, keys: list[str], domain: Domain) -> str:
    if key == "wall":
        return (
            "'wall' is the surface of 'domain.inside', which is not given. Add it, or name a face."
        )
    columns = domain.columns_named(key[:-1])
    if key.endswith(tuple(SIDES)) and columns and domain.periodic[columns[0]]:
        return f"The axis {quote(key[:-1])} is periodic, so it has no faces. Remove this condition."
    if key.endswith(tuple(SIDES)) and len(columns) == 1 and domain.names[columns[0]] != key[:-1]:
        return f"Unknown boundary {quote(key)}. Write {quote(domain.names[columns[0]] + key[-1])}."
    return f"Unknown boundary {quote(key)}.{suggestion(key, keys)} Use one of: {listing(keys)}."
