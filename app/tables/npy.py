"""Tables in NumPy's .npy files."""

import numpy as np
import xarray as xr

from app.documents import refusal
from app.queries.formats.npy import loaded_npy
from app.tables.columns import Request, chosen_columns, gridded


def read_npy(content: bytes, request: Request) -> xr.DataArray:
    """Read a bare array of values, or one with a row for each node."""
    array, reference = loaded_npy(content), request.reference
    if array.dtype.names is not None:
        columns = {name: array[name].ravel() for name in array.dtype.names}
    elif reference.coordinates is not None:
        return xr.DataArray(array, name="the array")
    elif array.ndim == 2 and array.shape[1] == len(request.arguments) + 1 > 1:
        columns = {f"column {index + 1}": column for index, column in enumerate(array.T)}
    else:
        raise refusal(
            "",
            f"This array of shape {array.shape} has no coordinates. Add 'coordinates', with a "
            "list for each dimension: all its coordinates, or the first and the last.",
        )
    titles = list(columns)
    places, value = chosen_columns(titles, request)
    for title in (titles[place] for place in (*places, value)):
        column, kinds = columns[title], "fiub" if title == titles[value] else "fiuMm"
        if column.dtype.kind not in kinds or len(column) != len(columns[titles[value]]):
            raise refusal("", f"Give one real number in each row of {title[:40]}.")
    values = xr.DataArray(columns[titles[value]].astype(np.float64), name=titles[value])
    coordinates = {titles[place]: columns[titles[place]] for place in places}
    return gridded(coordinates, values, "Row {}".format, request.limits)
