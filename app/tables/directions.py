"""Which way a coordinate or an argument runs: X, Y, Z or T, as the CF conventions call them."""

import re
from collections.abc import Hashable, Sequence

import xarray as xr

from app.documents import refusal
from app.queries.formats.table import bare
from solver.problem import Domain
from solver.problem.calls import Argument
from solver.problem.wording import counted, listing

# Also as models decorate them: nav_lon, lon_rho, XLONG.
_DEGREES = {
    "X": re.compile(r"(\w+_|x)?lon(g|gitude)?(_\w+)?"),
    "Y": re.compile(r"(\w+_|x)?lat(itude)?(_\w+)?"),
}
_DEGREE_UNITS = {"X": re.compile(r"degrees?_?e(ast)?"), "Y": re.compile(r"degrees?_?n(orth)?")}
_NAMES = {
    **dict.fromkeys(("x", "easting", "projection_x_coordinate"), "X"),
    **dict.fromkeys(("y", "northing", "projection_y_coordinate"), "Y"),
    **dict.fromkeys(("z", "depth", "height", "altitude", "elevation", "level", "lev"), "Z"),
    **dict.fromkeys(("t", "time", "date", "datetime", "timestamp", "valid_time"), "T"),
}


def named_direction(name: Hashable) -> str | None:
    """Tell a direction from a name alone."""
    word = bare(str(name))
    return _NAMES.get(word) or next((d for d, p in _DEGREES.items() if p.fullmatch(word)), None)


def degrees(coordinate: xr.DataArray) -> str | None:
    """Return X for a longitude and Y for a latitude. Those of a rotated pole are neither."""
    standard = str(coordinate.attrs.get("standard_name", ""))
    units = str(coordinate.attrs.get("units", "degrees")).casefold()
    if standard.startswith("grid_") or not units.startswith(("deg", "°")):
        return None
    for way, pattern in _DEGREES.items():
        names = (standard, bare(str(coordinate.name)))
        if _DEGREE_UNITS[way].fullmatch(units) or any(map(pattern.fullmatch, names)):
            return way
    return None


def is_dated(coordinate: xr.DataArray) -> bool:
    """Tell dates, of numpy or of another calendar."""
    first = coordinate.values.flat[0] if coordinate.size else None
    return coordinate.dtype.kind == "M" or hasattr(first, "calendar")


def direction(coordinate: xr.DataArray) -> str | None:
    """Tell a direction from a coordinate's values, its attributes or its name."""
    attributes = coordinate.attrs
    if is_dated(coordinate) or coordinate.dtype.kind == "m":
        return "T"
    if (axis := str(attributes.get("axis")).upper()) in ("X", "Y", "Z", "T"):
        return axis
    return (
        degrees(coordinate)
        or named_direction(attributes.get("standard_name"))
        or ("Z" if "positive" in attributes else named_direction(coordinate.name))
    )


def argument_direction(argument: Argument, domain: Domain) -> str | None:
    """Tell a direction from the axis that an argument follows."""
    axes = domain.names[: domain.dimension]
    if domain.coordinates == "geographic" and argument.name in axes[:3]:
        return "XYZ"[axes.index(argument.name)]
    return named_direction(argument.name)


def paired(
    directions: dict[str, str | None], arguments: Sequence[Argument], domain: Domain
) -> list[str | None]:
    """For each argument, find the one dimension that has its name, or else its direction."""
    found: list[str | None] = [None] * len(arguments)
    keys = (
        (lambda name: name, lambda argument: argument.name),
        (bare, lambda argument: bare(argument.name or "")),
        (directions.get, lambda argument: argument_direction(argument, domain)),
    )
    for of_dimension, of_argument in keys:
        wanted = [of_argument(argument) for argument in arguments]
        for index, key in enumerate(wanted):
            alike = [name for name in directions if name not in found and of_dimension(name) == key]
            if found[index] is None and key and len(alike) == wanted.count(key) == 1:
                found[index] = alike[0]
    return found


def in_call_order(array: xr.DataArray, arguments: Sequence[Argument], domain: Domain) -> list[str]:
    """Order an array's dimensions as the problem's calls mean them."""
    directions = {str(name): direction(array[name]) for name in array.dims}
    found = paired(directions, arguments, domain)
    left = [name for name in directions if name not in found]
    if len(directions) != len(arguments):
        mend = "Call it with one for each. A dimension of length one takes none."
        if len(directions) > len(arguments):
            example = f'"select": {{"{left[0]}": ...}}'
            mend = f"Call it with one for each, or keep one value of a dimension with {example}."
        raise refusal(
            "",
            f"This table varies along {listing(directions)}, but is called with "
            f"{counted(len(arguments), 'argument')}. {mend}",
        )
    spare = [argument for argument, name in zip(arguments, found, strict=True) if name is None]
    ways = [directions[name] for name in left]
    if len(left) == 1:
        pair = {ways[0], argument_direction(spare[0], domain)}
        doubtful = "T" in pair and not pair <= {"T", None}
    else:
        doubtful = any(ways)
    if doubtful:
        raise refusal(
            "",
            f"The names do not tell which argument stands for {listing(left)}. Add "
            f'"dimensions", with {listing(directions)} in the order of the arguments.',
        )
    rest = iter(left)
    return [name or next(rest) for name in found]
