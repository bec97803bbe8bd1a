"""Answering `plot`: which slices a picture needs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from app.documents import MAX_FAULTS, refusal
from app.queries.checks import known_quantity, time_faults
from app.queries.density_views import View, corner_slices
from app.queries.field import SliceChoice, slices_of
from app.queries.naming import chosen_ranges, fixed_columns, unknown_column
from app.queries.results import Results
from solver.errors import Fault, InvalidInputError
from solver.names import columns_meant
from solver.problem import Problem
from solver.problem.spec import MAX_COLUMNS
from solver.solution.densities.solution import is_density
from solver.solution.quantities import seen_by
from solver.solution.slices import Slice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Points along each axis of a line and of a map. An animation has many slices to pay for.
RESOLUTIONS = {"png": (1001, 301), "gif": (601, 161)}
FRAMES, MAX_FRAMES = 41, 200
CORNER_COLUMNS, MAX_CORNER_COLUMNS = 6, 8


class PlotChoice(SliceChoice):
    axes: str | None = Field(
        default=None,
        description="One or two axes or parameters, as in `x,y`. The default is as in `field`.",
    )
    view: Literal["solution", "error", "energy", "corner"] = Field(
        default="solution",
        description="`error` is the relative error at each saved time, and `energy` the electric "
        "energy of Vlasov-Poisson at each step. `corner` has a density's marginals of each of "
        f"up to {MAX_CORNER_COLUMNS} `axes`, and of each pair.",
    )
    format: Literal["png", "gif"] = Field(default="png", description="A GIF runs from 0 to `time`.")
    frames: int | None = Field(
        default=None, ge=2, le=MAX_FRAMES, description=f"Of a GIF. Default: {FRAMES}."
    )


def picture_of(results: Results, wanted: PlotChoice, max_points: int) -> bytes:
    """A PNG or a GIF."""
    from app.queries import drawing  # matplotlib is slow to load, and most processes never draw

    if wanted.format == "png":
        return drawing.png(figure_of(results, wanted, max_points))
    problem = _shown(results, wanted)
    return drawing.animation(problem, _slices(results, wanted, problem, max_points))


def figure_of(results: Results, wanted: PlotChoice, max_points: int) -> "Figure":
    """A still picture, as matplotlib's figure."""
    from app.queries import corner, drawing

    problem = _shown(results, wanted)
    if wanted.view == "solution":
        return drawing.still(problem, _slices(results, wanted, problem, max_points)[0])
    if wanted.view == "corner":
        view = _corner_view(problem, wanted)
        return corner.corner(problem, corner_slices(results, view, wanted.time, max_points))
    if wanted.view == "energy" and not problem.kinetic:
        raise refusal("/query/view", "Only the form 'vlasov-poisson' has an electric energy.")
    if (metrics := results.metrics()) is None:
        raise refusal("/query/view", "This file has no metrics. Download it again as safetensors.")
    if wanted.view == "error":
        return drawing.error_chart(problem, metrics["snapshots"])
    energies = {step["time"]: step["electric_energy"] for step in metrics["steps"]}
    return drawing.energy_chart(problem, energies)


def _shown(results: Results, wanted: PlotChoice) -> Problem:
    """Check a query, and return the problem on the columns of its quantity."""
    if faults := list(_faults(wanted)):
        raise InvalidInputError(faults)
    if wanted.format == "gif" and results.problem.steady:
        raise refusal("/query/format", "A steady state does not move. Ask for a PNG.")
    quantity = known_quantity(results.problem, wanted.quantity, "/query/quantity")
    return seen_by(results.problem, quantity)


def _faults(wanted: PlotChoice) -> Iterator[Fault]:
    if wanted.view == "corner":
        used = {"view", "axes", "time", "at", "range"}
        for name in wanted.model_dump(exclude_defaults=True, exclude=used):
            yield Fault(f"/query/{name}", "A corner plot is a PNG of u's marginals. Remove this.")
        return
    if wanted.view != "solution":
        detail = f"The {wanted.view} is a PNG of the whole solve. Remove this."
        for name in wanted.model_dump(exclude_defaults=True, exclude={"view"}):
            yield Fault(f"/query/{name}", detail)
        return
    if wanted.axes is not None and wanted.axes.count(",") > 1:
        yield Fault("/query/axes", "A picture has one or two axes. Fix the others with `at`.")
    if wanted.frames is not None and wanted.format != "gif":
        yield Fault("/query/frames", "Only a GIF has frames. Remove this, or add format=gif.")


def _slices(results: Results, wanted: PlotChoice, problem: Problem, most: int) -> list[Slice]:
    """One for each frame. All lie where the last does, so that the view holds still."""
    frames = wanted.frames or FRAMES if wanted.format == "gif" else 1
    dimension = problem.domain.dimension
    if wanted.resolution is None:
        axes = min(2, dimension) if wanted.axes is None else wanted.axes.count(",") + 1
        count = min(RESOLUTIONS[wanted.format][axes - 1], int((most / frames) ** (1 / axes)))
        wanted = wanted.model_copy(update={"resolution": str(max(count, 2))})
    end = problem.end if wanted.time is None else wanted.time
    if frames > 1:  # even if the default time is 0
        wanted = wanted.model_copy(update={"time": end})
    return slices_of(results, wanted, most, np.linspace(0, end, frames)[:-1].tolist())


def _corner_view(problem: Problem, wanted: PlotChoice) -> View:
    """Check the query of a corner plot. A vector's name stands for all its entries."""
    if not is_density(problem):
        raise refusal("/query/view", "Only the form 'fokker-planck' has a corner plot.")
    domain, faults = problem.domain, list(time_faults(problem, wanted.time, "/query/time"))
    names = domain.names[: domain.dimension]
    axes = list(names[:CORNER_COLUMNS]) if wanted.axes is None else []
    for name in [] if wanted.axes is None else map(str.strip, wanted.axes.split(",")[:MAX_COLUMNS]):
        axes += (meant := columns_meant(names, name))
        if not meant:
            faults.append(
                Fault("/query/axes", unknown_column(f"axis as '{name[:40]}'", name, names))
            )
    if len(set(axes)) > MAX_CORNER_COLUMNS:
        faults.append(Fault("/query/axes", f"Name at most {MAX_CORNER_COLUMNS} columns."))
    at = fixed_columns(wanted.at, domain, faults)
    if not at.keys().isdisjoint(names):
        faults.append(Fault("/query/at", "Marginals integrate over the axes. Fix parameters only."))
    ranges = chosen_ranges(wanted.range, axes, domain, faults)
    if faults:
        raise InvalidInputError(faults[:MAX_FAULTS])
    return View("u", dict.fromkeys(axes, 0), at, ranges)
