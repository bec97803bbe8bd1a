"""Replaces the tables that a problem takes from files by their coordinates and values."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from app.documents import pointer_to, refusal
from app.encoding import encoded
from app.queries.checks import sound_fields
from app.queries.formats.npy import MAGIC
from app.queries.formats.writing import NETCDF_LOCK
from app.tables import is_labelled, references
from app.tables.arranging import arranged, as_table, described, first_date
from app.tables.columns import Request
from app.tables.conventions import on_grid, variable_of
from app.tables.delimited import read_delimited
from app.tables.directions import degrees
from app.tables.netcdf import BROKEN, CLASSIC, HDF5, opened_netcdf
from app.tables.npy import read_npy
from app.tables.reference import Reference
from solver.errors import Fault, InvalidInputError
from solver.problem import Limits
from solver.problem.calls import table_arguments

Locate = Callable[[str], Path | bytes]
"""From the `file` of a table to the user's own file, or to the bytes that were sent for it."""

DEFAULT_LIMITS = Limits()
_UNREAD = {
    b"PK\x03\x04": "This is a spreadsheet, or a .zip or .npz archive. Save one CSV or .npy file.",
    b"\xd0\xcf\x11\xe0": "This is a spreadsheet. Save it as CSV.",
    b"\x1f\x8b": "This file is compressed. Unpack it first.",
    b"GRIB": "This is a GRIB file. Convert it to NetCDF first.",
}


def read_tables(
    document: Any, locate: Locate, limits: Limits = DEFAULT_LIMITS
) -> tuple[Any, list[str]]:
    """Return a copy of a problem with its tables read in, and a note on each of them."""
    if not (given := references(document)):
        return document, []
    plain = json.loads(encoded({**document, "tables": dict.fromkeys(document["tables"])}))
    problem, arguments = table_arguments(plain, limits)
    faults: list[Fault] = []
    opened: list[tuple[Request, xr.DataArray, bool]] = []
    tables, notes = dict(document["tables"]), []
    with NETCDF_LOCK, ExitStack() as files:
        for name, fields in given.items():
            with _faults_of(name, faults):
                reference = _reference(fields)
                request = Request(name, reference, arguments.get(name, []), problem.domain, limits)
                array, stored = _opened(request, locate, files)
                opened.append((request, arranged(array, request), stored))
        # t = 0 is one moment for all tables: the first at which they all have data.
        starts = [request.reference.start for request, _, _ in opened if request.reference.start]
        firsts = [date for _, array, _ in opened if (date := first_date(array))]
        common = starts[0] if starts else max(firsts, default=None)
        room = limits.total_table_values
        for request, array, stored in opened:
            with _faults_of(request.name, faults):
                start = request.reference.start or common
                if request.reference.start and not first_date(array):
                    raise refusal("/start", "This table has no dates. Remove 'start'.")
                if room < 0:
                    raise refusal("", "The tables have too many values in all. Use fewer.")
                table = tables[request.name] = as_table(array, request, start, stored)
                room -= math.prod(map(len, table["coordinates"]))
                notes.append(described(array, request, start))
    if faults:
        raise InvalidInputError(faults)
    return {**document, "tables": tables}, notes


@contextmanager
def _faults_of(name: str, faults: list[Fault]) -> Iterator[None]:
    """Collect a table's faults. Each points at a field of the table, by default at `file`."""
    try:
        yield
    except InvalidInputError as error:
        for fault in error.faults:
            field = "/file" if fault.pointer in ("", "/points") else fault.pointer
            faults.append(Fault(pointer_to(["tables", name]) + field, fault.detail))
    except BROKEN as error:
        detail = f"This cannot be read ({str(error)[:200]}). Check that the file is whole."
        faults.append(Fault(pointer_to(["tables", name, "file"]), detail))


def _reference(fields: Mapping[str, Any]) -> Reference:
    faults: list[Fault] = []
    options = json.loads(encoded({**fields, "file": None}))
    reference = sound_fields(Reference, options | {"file": fields["file"]}, faults)
    if faults:
        raise InvalidInputError(faults)
    return reference


def _opened(request: Request, locate: Locate, files: ExitStack) -> tuple[xr.DataArray, bool]:
    """Open a table's source. The flag says that its values are as NetCDF stores them."""
    reference, file = request.reference, request.reference.file
    if is_labelled(file):
        return _labelled(file, reference.variable, request), False
    if not isinstance(file, str | os.PathLike) or not os.fspath(file):
        raise refusal("", "Give the name of a NetCDF, CSV or .npy file, in quotes.")
    source = locate(os.fspath(file))
    start = _content(source, len(HDF5))
    if start.startswith((HDF5, *CLASSIC)):
        group, _, variable = (reference.variable or "").rpartition("/")
        dataset = files.enter_context(opened_netcdf(source, group, request.limits))
        return _labelled(dataset, variable or None, request), True
    for magic, detail in _UNREAD.items():
        if start.startswith(magic):
            raise refusal("", detail)
    read = read_npy if start.startswith(MAGIC) else read_delimited
    return read(_content(source), request), False


def _content(source: Path | bytes, length: int | None = None) -> bytes:
    if isinstance(source, bytes):
        return source[:length]
    try:
        with source.open("rb") as file:
            return file.read(length)
    except OSError as error:
        raise refusal("", f"Cannot read {source}: {error.strerror}.") from None


def _labelled(
    source: xr.Dataset | xr.DataArray, variable: str | None, request: Request
) -> xr.DataArray:
    array = (
        variable_of(source, variable, request.name) if isinstance(source, xr.Dataset) else source
    )
    in_degrees = request.domain.coordinates == "geographic" or any(
        degrees(xr.DataArray(name=argument.name)) for argument in request.arguments
    )
    return on_grid(array.rename(array.name or "the array"), in_degrees, request.limits)
