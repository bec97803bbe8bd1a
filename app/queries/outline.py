"""Answering `outline`: the ranges that a job's solution covers, as numbers."""

import math

from pydantic import BaseModel, Field

from app.queries.context import QueryContext
from app.queries.stored import JobResults
from solver.problem.coupling import is_coupled
from solver.problem.spec import CoordinateSystem
from solver.solution.densities.solution import is_density
from solver.solution.quantities import quantities, seen_by


class Column(BaseModel):
    name: str
    min: float | None = Field(description="Null at an open end.")
    max: float | None
    periodic: bool
    parameter: bool


class Outline(BaseModel):
    columns: list[Column] = Field(
        description="The axes, within `domain.interest`, then the parameters."
    )
    # As in a problem, these are left out where they have their defaults.
    coordinates: CoordinateSystem = Field("cartesian", exclude_if=lambda name: name == "cartesian")
    steady: bool = Field(default=False, exclude_if=lambda steady: not steady)
    density: bool = Field(default=False, exclude_if=lambda density: not density)
    backward: bool = Field(default=False, exclude_if=lambda backward: not backward)
    end: float
    saved_times: list[float]
    reached: list[float] | None = Field(
        default=None,
        exclude_if=lambda times: times is None,
        description="Until the job has succeeded, the first and last time that it can answer for.",
    )
    level_set: bool
    fields: list[str] = Field(
        default=[],
        exclude_if=lambda names: not names,
        description="Those of a nonlinear or coupled problem.",
    )
    quantities: dict[str, list[str]] = Field(description="What can be asked for, with its columns.")


def job_outline(context: QueryContext, _: bytes, *, job_id: str, solved: bool) -> Outline:
    job = JobResults(context.database, job_id)
    problem = job.problem
    domain = problem.domain.of_interest
    columns = [
        Column(
            name=name,
            min=_finite(domain.low[index]),
            max=_finite(domain.high[index]),
            periodic=domain.periodic[index],
            parameter=index >= domain.dimension,
        )
        for index, name in enumerate(domain.names)
    ]
    return Outline(
        columns=columns,
        coordinates=domain.coordinates,
        steady=problem.steady,
        density=is_density(problem),
        backward=problem.form == "backward",
        end=problem.end,
        saved_times=list(problem.saved_times),
        reached=None if solved else job.reached(),
        level_set=problem.level_set,
        fields=quantities(problem) if is_coupled(problem) else [],
        quantities={q: list(seen_by(problem, q).domain.names) for q in quantities(problem)},
    )


def _finite(end: float) -> float | None:
    return end if math.isfinite(end) else None
