"""Tables and slices as files."""

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic_core

from solver.names import condensed, owner
from solver.solution.evaluation import Array
from solver.solution.slices import Slice

# Rows turned into Python numbers at a time.
BLOCK = 2**15
# The netCDF library is not safe in threads.
NETCDF_LOCK = threading.Lock()


def as_json(document: Any) -> bytes:
    """Numbers that are not finite become null."""
    return pydantic_core.to_json(document, inf_nan_mode="null")


def value_name(columns: Collection[str], name: str = "u") -> str:
    """A quantity's name, unless the problem has a column of that name."""
    while name in map(owner, columns):
        name += "_"
    return name


def as_csv(names: Sequence[str], columns: Sequence[Array]) -> bytes:
    """A header and rows. A number reads back exactly, and one that is not finite is left empty.

    Names are those of formulas, so none needs quoting or could start a spreadsheet's formula.
    """
    header = ",".join(names) + "\n"
    # Without the mark, Excel would read Greek letters in a Windows code page.
    parts = [header.encode("ascii" if header.isascii() else "utf-8-sig")]
    for start in range(0, len(columns[0]), BLOCK):
        rows = np.column_stack([column[start : start + BLOCK] for column in columns])
        # The JSON writer prints numbers several times faster than the `csv` module does.
        parts += [as_json(rows.tolist())[2:-2].replace(b"],[", b"\n").replace(b"null", b""), b"\n"]
    return b"".join(parts)


def marginal_attributes(cut: Slice) -> dict[str, Any]:
    """What NetCDF and xarray say of a marginal."""
    return {"marginal_over": " ".join(cut.over), "sampling_error": cut.error} if cut.over else {}


def _slice_json(cut: Slice) -> bytes:
    axes = [{"name": name, "coordinates": line.tolist()} for name, line in cut.axes.items()]
    found = {"time": cut.time, "axes": axes, "at": cut.at, "values": cut.values.tolist()}
    return as_json(found | ({"over": cut.over, "error": cut.error} if cut.over else {}))


def _slice_csv(cut: Slice) -> bytes:
    grids = [grid.ravel() for grid in np.meshgrid(*cut.axes.values(), indexing="ij")]
    fixed = {**cut.at, "t": cut.time}
    constants = [np.broadcast_to(value, cut.values.size) for value in fixed.values()]
    names = [*cut.axes, *fixed]
    fields = {value_name(names, name): values.ravel() for name, values in cut.fields.items()}
    return as_csv([*names, *fields], [*grids, *constants, *fields.values()])


def _slice_netcdf(cut: Slice) -> bytes:
    """The classic format, which xarray opens with either SciPy or netCDF4."""
    import netCDF4

    fixed = {**cut.at, "t": cut.time}
    with NETCDF_LOCK:
        file = netCDF4.Dataset("field.nc", "w", format="NETCDF3_64BIT_OFFSET", memory=1)
        for name, line in cut.axes.items():
            file.createDimension(name, len(line))
            file.createVariable(name, "f8", (name,))[:] = line
        for name, value in fixed.items():
            file.createVariable(name, "f8")[...] = value
        for quantity, values in cut.fields.items():
            name = value_name([*cut.axes, *fixed], quantity)
            variable = file.createVariable(name, "f8", tuple(cut.axes), fill_value=np.nan)
            variable.setncattr("coordinates", " ".join(fixed))
            variable.setncatts(marginal_attributes(cut))
            variable[:] = values
        return bytes(file.close())


def _slice_vtk(cut: Slice) -> bytes:
    """Legacy structured points. In binary, since VTK's text reader stops at a NaN."""
    lines = list(cut.axes.values())
    missing = 3 - len(lines)
    sizes = [len(line) for line in lines] + [1] * missing
    origin = [float(line[0]) for line in lines] + [0.0] * missing
    spacing = [float(line[-1] - line[0]) / (len(line) - 1) for line in lines] + [1.0] * missing
    at = {"t": cut.time, **condensed(cut.at)}
    fixed = ", ".join(f"{name}={value:.9g}" for name, value in at.items())
    title = f"{', '.join(cut.fields)}({', '.join(cut.axes)}) at {fixed}"
    header = [
        "# vtk DataFile Version 3.0",
        title.encode()[:255].decode(errors="ignore"),
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*sizes),
        "ORIGIN {} {} {}".format(*origin),
        "SPACING {} {} {}".format(*spacing),
        f"POINT_DATA {cut.values.size}",
    ]
    parts = [line.encode() for line in header]
    for name, values in cut.fields.items():
        parts += [f"SCALARS {name} double 1".encode(), b"LOOKUP_TABLE default"]
        parts.append(values.astype(">f8").tobytes(order="F"))
    return b"\n".join([*parts, b""])


@dataclass(frozen=True)
class SliceFormat:
    media_type: str
    suffix: str
    write: Callable[[Slice], bytes]


SLICE_FORMATS = {
    "json": SliceFormat("application/json", "json", _slice_json),
    "csv": SliceFormat("text/csv", "csv", _slice_csv),
    "netcdf": SliceFormat("application/x-netcdf", "nc", _slice_netcdf),
    "vtk": SliceFormat("application/octet-stream", "vtk", _slice_vtk),
}
