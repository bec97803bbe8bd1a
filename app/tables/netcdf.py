"""Opening NetCDF files. Their values stay on disk until the part that is needed is known."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import netCDF4
import xarray as xr

from app.documents import refusal
from solver.problem import Limits

CLASSIC, HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF\r\n\x1a\n"
DAMAGED = "This NetCDF file is cut short or damaged. Download or write it again."
# The library reads a classic header in blocks, and fails if one runs past the end of the memory.
PADDING = 2**16
# What the libraries raise on a damaged file.
BROKEN = (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError, MemoryError)


@contextmanager
def opened_netcdf(source: Path | bytes, group: str, limits: Limits) -> Iterator[xr.Dataset]:
    """Open a file's group with nothing decoded. The caller holds the library's lock."""
    try:
        if isinstance(source, Path):
            file = netCDF4.Dataset(source)
        else:
            _check_self_contained(source)
            file = netCDF4.Dataset("sent.nc", memory=source + bytes(PADDING))
    except BROKEN:
        raise refusal("", DAMAGED) from None
    with file:
        part: netCDF4.Dataset = file
        for name in filter(None, group.split("/")):
            if name not in part.groups:
                raise refusal("/variable", f"The file has no group '{name[:40]}'.")
            part = part.groups[name]
        # xarray reads every coordinate at once, and a small file may declare huge ones.
        lengths = (v.size for name, v in part.variables.items() if v.dimensions == (name,))
        if sum(lengths) > limits.total_table_values:
            raise refusal("", "The coordinates of this file are too long. Cut it down first.")
        _check_length(source, file)
        try:
            store = xr.backends.NetCDF4DataStore(part, lock=False)  # type: ignore[no-untyped-call]
            dataset = xr.open_dataset(store, decode_cf=False, cache=False)
        except BROKEN:
            raise refusal("", DAMAGED) from None
        yield dataset


def _check_self_contained(content: bytes) -> None:
    """An HDF5 file may name other files as its parts, which a service must never open."""
    if not content.startswith(HDF5):
        return
    with h5py.File(io.BytesIO(content)) as file:
        links: list[tuple[str, object]] = []
        file.visititems_links(lambda name, link: links.append((name, link)))
        if any(not isinstance(link, h5py.HardLink) for _, link in links) or any(
            isinstance(part := file[name], h5py.Dataset) and (part.external or part.is_virtual)
            for name, _ in links
        ):
            raise refusal("", "This file links to data elsewhere. Save the data in one plain file.")


def _check_length(source: Path | bytes, file: netCDF4.Dataset) -> None:
    """The library reads zeros past the end of a classic file that was cut short."""
    if file.data_model.startswith("NETCDF3"):
        needed = sum(v.size * v.dtype.itemsize for v in file.variables.values())
        if (source.stat().st_size if isinstance(source, Path) else len(source)) < needed:
            raise refusal("", DAMAGED)
