"""From a labelled array to the table that a problem means by it."""

import math
from typing import Any

import numpy as np
import xarray as xr

from app.documents import refusal
from app.queries.formats.table import bare
from app.tables.columns import Request
from app.tables.conventions import values_of
from app.tables.directions import degrees, in_call_order, is_dated
from app.tables.ranges import Indices, needed_nodes
from app.tables.times import in_seconds, in_words, seconds_since
from solver.problem.calls import Argument
from solver.problem.wording import counted, listing, quote, suggestion
from solver.solution.evaluation import Array


def arranged(array: xr.DataArray, request: Request) -> xr.DataArray:
    """Leave one dimension for each argument, in their order. Nothing is loaded yet."""
    reference = request.reference
    if 0 in array.shape:
        raise refusal("", f"{quote(array.name)} holds no values: its shape is {array.shape}.")
    if reference.coordinates is not None:
        array = _with_given_coordinates(array, reference.coordinates)
    for name, value in reference.select.items():
        dimension = _dimension(array, name, "/select")
        array = array.isel({dimension: _nearest(array[dimension], value)})
    order = [_dimension(array, name, "/dimensions") for name in reference.dimensions or ()]
    order = [name for name in order if array.sizes[name] > 1]
    array = array.squeeze()
    if not array.ndim:
        raise refusal("", f"{quote(array.name)} is a single value. Put it under 'definitions'.")
    if bare_ones := [str(name) for name in array.dims if name not in array.coords]:
        raise refusal(
            "",
            f"There are no coordinates along {listing(bare_ones)}. Add 'coordinates', with a list "
            "for each dimension: all its coordinates, or the first and the last.",
        )
    if reference.dimensions is None:
        called = request.arguments
        return array.transpose(*in_call_order(array, called, request.domain) if called else ())
    if sorted(order) != sorted(names := list(map(str, array.dims))):
        detail = f"Name each of {listing(names)} once, or keep one value of it with 'select'."
        raise refusal("/dimensions", detail)
    return array.transpose(*order)


def _with_given_coordinates(array: xr.DataArray, given: list[list[float]]) -> xr.DataArray:
    array = array if len(given) == array.ndim else array.squeeze()
    if len(given) != array.ndim:
        detail = f"The array has the shape {array.shape}. Give a list for each of its dimensions."
        raise refusal("/coordinates", detail)
    for index, (name, lines) in enumerate(zip(array.dims, given, strict=True)):
        count = array.sizes[name]
        if len(lines) not in (2, count):
            detail = f"Give {counted(count, 'coordinate')}, or only the first and the last."
            raise refusal(
                f"/coordinates/{index}", f"The array has the shape {array.shape}. {detail}"
            )
        full = lines if len(lines) == count else np.linspace(lines[0], lines[1], count)
        array = array.assign_coords({name: full})
    return array


def _dimension(array: xr.DataArray, name: str, pointer: str) -> str:
    names = list(map(str, array.dims))
    if found := [each for each in names if each == name] or [
        n for n in names if bare(n) == bare(name)
    ]:
        return found[0]
    detail = f"There is no dimension {quote(name)}.{suggestion(name, names)}"
    raise refusal(pointer, f"{detail} Use one of: {listing(names)}.")


def _nearest(coordinate: xr.DataArray, value: float | str) -> int:
    """Find a label, or the nearest number or date. It may be up to one cell beyond the ends."""
    name, labels = quote(coordinate.name), coordinate.values
    if is_dated(coordinate):
        offsets = seconds_since(coordinate, str(value), "/select")
    elif isinstance(value, str) or labels.dtype.kind not in "fium":
        if str(value) not in (words := labels.astype(str).tolist()):
            raise refusal("/select", f"{name} has no {quote(value)}. Use one of: {listing(words)}.")
        return int(words.index(str(value)))
    else:
        offsets = _numbers(coordinate, None) - value
    if len(offsets) > 1 and np.abs(offsets).min() > np.abs(np.diff(np.sort(offsets))).max():
        ends = " to ".join(_spelled(label) for label in (labels.min(), labels.max()))
        raise refusal("/select", f"{name} runs from {ends}. Select a value in that range.")
    return int(np.abs(offsets).argmin())


def first_date(array: xr.DataArray) -> str | None:
    """Return the first date of an arranged array, if it varies in time."""
    dated = [array[name] for name in array.dims if is_dated(array[name])]
    return in_words(dated[0].values.min()) if dated else None


def as_table(
    array: xr.DataArray, request: Request, start: str | None, stored: bool
) -> dict[str, Any]:
    """Load the part of an arranged array that the problem reaches, as a table of the format."""
    called = len(request.arguments) == array.ndim
    arguments = request.arguments if called else [Argument(None)] * array.ndim
    nodes: dict[Any, Indices] = {}
    coordinates = []
    for name, argument in zip(array.dims, arguments, strict=True):
        lines = _numbers(array[name], start)
        if not np.isfinite(lines).all() or len(np.unique(lines)) < len(lines):
            detail = f"The coordinate {quote(name)} has a value twice, or lacks one."
            raise refusal("", f"{detail} Give each node its own.")
        nodes[name], lines = needed_nodes(lines, argument, degrees(array[name]) == "X")
        coordinates.append(lines.tolist())
    shape = [len(each) for each in coordinates]
    if math.prod(shape) > request.limits.table_values:
        raise refusal(
            "",
            f"The part of this file that the problem reaches has {' × '.join(map(str, shape))} "
            f"values, and a table may have {request.limits.table_values:,}. Shrink the domain or "
            "'time.end', or coarsen the file.",
        )
    # A file is read fastest in its own order, and each node once.
    distinct = {name: np.unique(each, return_inverse=True) for name, each in nodes.items()}
    part = array.isel({name: each for name, (each, _) in distinct.items()})
    values = values_of(part, request.reference, stored)
    values = values[np.ix_(*(places for _, places in distinct.values()))]
    if np.isnan(values).all():
        raise refusal("", f"{quote(array.name)} has no data where the problem calls it.")
    entries = values.astype(object)
    entries[np.isnan(values)] = None
    return {"coordinates": coordinates, "values": entries.tolist()}


def described(array: xr.DataArray, request: Request, start: str | None) -> str:
    """Say what a table was read as, for its user to check."""
    call = f"{request.name}({', '.join(map(str, array.dims))})"
    parts = [f"The table {call} is {array.name}"]
    if units := array.attrs.get("units"):
        parts.append(f"in {units}")
    fixed = (c for c in array.coords.values() if not c.ndim)
    parts += [f"at {c.name} = {_spelled(c.values[()])}" for c in fixed]
    if first_date(array) is not None:
        parts.append(f"with time in seconds since {start}")
    return ", ".join(parts) + "."


def _spelled(label: Any) -> str:
    if isinstance(label, np.datetime64) or hasattr(label, "calendar"):
        return in_words(label)
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def _numbers(coordinate: xr.DataArray, start: str | None) -> Array:
    labels = coordinate.values
    if is_dated(coordinate):
        return seconds_since(coordinate, start or "", "/start")
    if labels.dtype.kind == "m":
        return in_seconds(labels)
    if labels.dtype.kind not in "fiu":
        detail = f"The coordinate {quote(coordinate.name)} holds labels, not numbers."
        raise refusal("", f"{detail} Keep one of them with 'select'.")
    # In float32, 54.1 is 54.099998. Its shortest decimal is what was meant.
    return (labels.astype(str) if labels.dtype == np.float32 else labels).astype(np.float64)
