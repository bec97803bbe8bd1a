"""The CF conventions: a variable's coordinates, and what its stored numbers mean."""

import warnings
from collections.abc import Hashable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from app.documents import refusal
from app.tables.directions import degrees
from app.tables.reference import Reference
from solver.problem import Limits
from solver.problem.wording import listing, quote, suggestion
from solver.solution.evaluation import Array

_REGRID = "Interpolate it to a regular grid of longitudes and latitudes first, with CDO or xESMF."
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def variable_of(dataset: xr.Dataset, wanted: str | None, table: str) -> xr.DataArray:
    """Pick a variable, with every coordinate that lies along its dimensions."""
    names = [str(name) for name, v in dataset.data_vars.items() if v.ndim and not degrees(v)]
    if wanted is None and (table in names or len(names) == 1):
        wanted = table if table in names else names[0]
    if wanted not in dataset.variables:
        start = "Name the 'variable' to read." if wanted is None else "There is no such variable."
        hint = suggestion(wanted or table, names)
        raise refusal("/variable", f"{start}{hint} The file has: {listing(names) or 'none'}.")
    variable = dataset[wanted]
    listed = str(variable.attrs.get("coordinates", "")).split()
    beside = [
        name
        for name, other in dataset.data_vars.items()
        if name != wanted and (name in listed or degrees(other))
    ]
    return dataset.set_coords(beside)[wanted]


def on_grid(array: xr.DataArray, in_degrees: bool, limits: Limits) -> xr.DataArray:
    """Give each dimension one decoded coordinate, and drop all others.

    `in_degrees` says that the problem asks for longitudes or latitudes.
    """
    chosen = {name: array[name] for name in array.dims if name in array.coords}
    others = [c for name, c in array.coords.items() if name not in array.dims and c.size > 1]
    # A map projection has coordinates of its own, in metres. Mere indices have no units.
    projected = not in_degrees and all(
        "units" in array[name].attrs for c in others if degrees(c) for name in _long(c)
    )
    places: dict[Hashable, xr.DataArray] = {}
    lacking = {"X", "Y"} - {degrees(coordinate) for coordinate in chosen.values()}
    for coordinate in (c for c in others if degrees(c) in lacking and not projected):
        line = _as_line(coordinate, limits)
        if (name := line.dims[0]) in places and degrees(places[name]) != degrees(line):
            detail = "Its longitudes and latitudes are a list of points: an unstructured grid."
            raise refusal("", f"{detail} {_REGRID}")
        places[name] = line
    chosen |= {
        name: c for name, c in places.items() if name not in chosen or not degrees(chosen[name])
    }
    for coordinate in others:
        if coordinate.ndim == 1:
            chosen.setdefault(coordinate.dims[0], coordinate)
    names = {dimension: coordinate.name for dimension, coordinate in chosen.items()}
    return xr.DataArray(
        array.variable,
        coords={dimension: _decoded_line(c) for dimension, c in chosen.items()},
        name=array.name,
    ).rename(names)


def _long(coordinate: xr.DataArray) -> list[Hashable]:
    return [name for name, size in coordinate.sizes.items() if size > 1]


def _as_line(coordinate: xr.DataArray, limits: Limits) -> xr.DataArray:
    """Reduce a longitude or a latitude to the one dimension along which it changes."""
    line = coordinate.squeeze(drop=True).reset_coords(drop=True)
    for name in line.dims if line.ndim > 1 and line.size <= limits.total_table_values else ():
        if line.ndim > 1 and (line == (first := line.isel({name: 0}, drop=True))).all():
            line = first
    if line.ndim > 1:
        raise refusal(
            "",
            f"This variable is on a curvilinear grid: {quote(coordinate.name)} varies along "
            f"{listing(map(str, line.dims))}. {_REGRID}",
        )
    return line


def _decoded_line(coordinate: xr.DataArray) -> xr.Variable:
    try:
        return _decoded(coordinate.variable.to_base_variable(), times=True)
    except (ValueError, OverflowError):
        raise refusal(
            "",
            f"The units of {quote(coordinate.name)}, {quote(coordinate.attrs.get('units'))}, give "
            "no dates. Months and years have no fixed length: store the times in days.",
        ) from None


def _decoded(variable: xr.Variable, times: bool = False) -> xr.Variable:
    with warnings.catch_warnings():
        # They tell of what xarray then does right, such as two fill values or dates before 1678.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = xr.Dataset({"values": variable})
        decoded = xr.decode_cf(
            dataset, decode_times=times, decode_timedelta=False, decode_coords=False
        )
        return decoded["values"].variable.load()


def values_of(array: xr.DataArray, reference: Reference, stored: bool) -> Array:
    """Load and unpack the values, with NaN where there are none.

    `stored` says that they are as a file has them, so that its valid range still holds.
    """
    if array.dtype.kind not in "fiub":
        raise refusal("/variable", f"{quote(array.name)} does not hold real numbers.")
    raw, attributes = array.values, array.attrs
    values = _unpacked(raw, attributes)
    empty = ~np.isfinite(values)
    # What was never written has the type's default fill. Bytes have too few values to spare one.
    defaults = stored and raw.dtype.itemsize > 1 and "_FillValue" not in attributes
    if defaults and (fill := netCDF4.default_fillvals.get(raw.dtype.str[1:])) is not None:
        empty |= raw == np.array(fill, raw.dtype)
    empty |= values == np.float32(netCDF4.default_fillvals["f4"]).item()
    if reference.missing is not None:
        empty |= np.isclose(raw, reference.missing, rtol=1e-6, atol=0)
    if stored:
        empty |= _invalid(raw, values, attributes)
    return np.where(empty, np.nan, values)


def _unpacked(raw: np.ndarray, attributes: dict[Hashable, Any]) -> Array:
    flat = xr.Variable("node", raw.ravel(), attributes)
    return np.asarray(_decoded(flat).values, dtype=np.float64).reshape(raw.shape)


def _invalid(raw: np.ndarray, values: Array, attributes: dict[Hashable, Any]) -> np.ndarray:
    """Tell which values are outside the valid range, which is packed if it has the data's type."""
    ends = attributes.get("valid_range", [attributes.get(f"valid_{e}") for e in ("min", "max")])
    packing: dict[Hashable, Any] = {key: attributes[key] for key in _PACKING if key in attributes}
    invalid = np.zeros(raw.shape, dtype=bool)
    for end, way in zip(ends if len(np.atleast_1d(ends)) == 2 else (), (-1, 1), strict=False):
        if (bound := np.atleast_1d(end)).dtype.kind not in "fiu":
            continue
        packed = (bound.dtype.kind == "f") == (raw.dtype.kind == "f")
        limit = _unpacked(bound, packing if packed else {})[0]
        falling = packed and np.all(packing.get("scale_factor", 1) < 0)
        # Unpacking in float32 may carry a value at the very end just past it.
        invalid |= (values - limit) * (-way if falling else way) > 1e-6 * abs(limit)
    return invalid
