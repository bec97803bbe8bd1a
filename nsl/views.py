"""Slices of a solution as pictures and as labelled arrays."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from app.documents import refusal
from app.queries.checks import Model, sound_fields
from app.queries.field import SliceChoice, slices_of
from app.queries.formats.writing import marginal_attributes, value_name
from app.queries.plot import PlotChoice, figure_of, picture_of
from app.queries.results import Json, Results
from solver.errors import Fault, InvalidInputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataArray

# 2 GB of values. More in one slice or integral is a slip of the hand.
MAX_POINTS = 2**28


def drawn(results: Results, query: Json) -> "Figure":
    return figure_of(results, _choice(PlotChoice, query), MAX_POINTS)


def written(results: Results, query: Json, path: Path) -> Path:
    kind = path.suffix.lower().removeprefix(".")
    if kind in ("png", "gif"):
        wanted = _choice(PlotChoice, query | {"format": kind})
        path.write_bytes(picture_of(results, wanted, MAX_POINTS))
    elif kind in ("pdf", "svg"):
        drawn(results, query).savefig(path)
    else:
        raise refusal("", "End the file's name in .png, .gif, .pdf or .svg.")
    return path


def labelled(results: Results, query: Json, time: float | Sequence[float] | None) -> "DataArray":
    """Laid out as the service's NetCDF files are. Every time's slice lies where the last does."""
    import xarray

    times = np.array(time, dtype=object).ravel().tolist()
    if not times:
        raise refusal("/time", "Give at least one time.")
    *earlier, wanted = (_choice(SliceChoice, query | {"time": time}) for time in times)
    *_, last = cuts = slices_of(results, wanted, MAX_POINTS, [each.time for each in earlier])
    array = xarray.DataArray(
        np.stack([cut.values for cut in cuts]),
        coords={"t": [cut.time for cut in cuts], **last.axes, **last.at},
        dims=["t", *last.axes],
        name=value_name([*last.axes, *last.at], last.quantity),
        attrs=marginal_attributes(max(cuts, key=lambda cut: cut.error or 0)),
    )
    return array if np.asarray(time).ndim else array.squeeze("t")


def _choice(model: type[Model], query: Json) -> Model:
    faults: list[Fault] = []
    choice = sound_fields(model, {k: v for k, v in query.items() if v is not None}, faults)
    if faults:
        raise InvalidInputError(faults)
    return choice
