"""Answering `plot`: which slices a picture needs."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from app.documents import refusal
from app.queries.checks import known_quantity, stored_solution
from app.queries.context import QueryContext
from app.queries.field import SliceChoice, job_slice
from app.queries.stored import stored_problem
from solver.errors import Fault, InvalidInputError
from solver.solution.quantities import seen_by
from solver.solution.slices import Slice, sliced
from worker.store import results
from worker.store.jobs import NoSuchJobError

# Points along each axis of a line and of a map. An animation has many slices to pay for.
RESOLUTIONS = {"png": (1001, 301), "gif": (601, 161)}
FRAMES, MAX_FRAMES = 41, 200


class PlotChoice(SliceChoice):
    axes: str | None = Field(
        default=None,
        description="One or two axes or parameters, as in `x,y`. The default is as in `field`.",
    )
    view: Literal["solution", "error", "energy"] = Field(
        default="solution",
        description="`error` is the relative error at each saved time, and `energy` the electric "
        "energy of Vlasov-Poisson at each step.",
    )
    format: Literal["png", "gif"] = Field(default="png", description="A GIF runs from 0 to `time`.")
    frames: int | None = Field(
        default=None, ge=2, le=MAX_FRAMES, description=f"Of a GIF. Default: {FRAMES}."
    )


def plot_file(context: QueryContext, _: bytes, *, job_id: str, wanted: PlotChoice) -> bytes:
    from app.queries import drawing  # matplotlib is slow to load, and most processes never draw

    if faults := list(_faults(wanted)):
        raise InvalidInputError(faults)
    problem = stored_problem(context.database, job_id)
    if wanted.view == "error":
        snapshots = [s.snapshot for s in results.outline(context.database, job_id) if s.snapshot]
        if not snapshots:
            raise NoSuchJobError(job_id)
        return drawing.error_chart(problem, snapshots)
    if wanted.view == "energy":
        if not problem.kinetic:
            raise refusal("/query/view", "Only the form 'vlasov-poisson' has an electric energy.")
        if not (steps := results.outline(context.database, job_id)):
            raise NoSuchJobError(job_id)
        return drawing.energy_chart(problem, {s.time: s.metrics["electric_energy"] for s in steps})
    problem = seen_by(problem, known_quantity(problem, wanted.quantity, "/query/quantity"))
    slices = _slices(context, job_id, wanted, problem.domain.dimension)
    if wanted.format == "gif":
        return drawing.animation(problem, slices)
    return drawing.still(problem, slices[0])


def _faults(wanted: PlotChoice) -> Iterator[Fault]:
    if wanted.view != "solution":
        detail = f"The {wanted.view} is a PNG of the whole solve. Remove this."
        for name in wanted.model_dump(exclude_defaults=True, exclude={"view"}):
            yield Fault(f"/query/{name}", detail)
        return
    if wanted.axes is not None and wanted.axes.count(",") > 1:
        yield Fault("/query/axes", "A picture has one or two axes. Fix the others with `at`.")
    if wanted.frames is not None and wanted.format != "gif":
        yield Fault("/query/frames", "Only a GIF has frames. Remove this, or add format=gif.")


def _slices(context: QueryContext, job_id: str, wanted: PlotChoice, dimension: int) -> list[Slice]:
    """One for each frame. All lie where the last does, so that the view holds still."""
    frames = wanted.frames or FRAMES if wanted.format == "gif" else 1
    most = context.settings.max_points
    if wanted.resolution is None:
        axes = min(2, dimension) if wanted.axes is None else wanted.axes.count(",") + 1
        count = min(RESOLUTIONS[wanted.format][axes - 1], int((most / frames) ** (1 / axes)))
        wanted = wanted.model_copy(update={"resolution": str(max(count, 2))})
    last = job_slice(context, job_id, wanted)
    if frames * last.values.size > most:
        detail = f"The frames together may have {most} points. Lower this or `frames`."
        raise refusal("/query/resolution", detail)
    resolution = {name: len(line) for name, line in last.axes.items()}
    earlier = [
        sliced(stored_solution(context.database, job_id, time, last.quantity), resolution, last.at)
        for time in np.linspace(0, last.time, frames)[:-1].tolist()
    ]
    return [*earlier, last]
