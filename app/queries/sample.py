"""Answering `sample`."""

from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict, Field

from app.documents import refusal
from app.queries.checks import sound_fields, time_faults
from app.queries.naming import Given, parameter_values
from app.queries.results import Json, Results
from solver.errors import Fault, InvalidInputError
from solver.solution.densities.draws import Draws, NoMassError
from solver.solution.densities.samples import Sample, candidates_per_draw, sampled
from solver.solution.densities.solution import DensitySolution, is_density
from solver.tensors import Random

# A request may take so many operations, and give so many numbers, for each point of its limit.
WORK_PER_POINT, NUMBERS_PER_POINT = 20_000, 4
NO_DENSITY = (
    "Only the form 'fokker-planck' gives a density to draw from. This solution may be negative, "
    "and its tolerance does not bound the error of a probability. Use 'integrate' with 'of' for "
    "its averages."
)
ANNEALED = (
    "The density is too far from its envelope for rejection, so the points come from annealing. "
    "They are not quite independent, and their error is unknown. Compare the draws of two seeds."
)


class Sampling(BaseModel):
    """What to draw from a density."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    time: float | None = Field(default=None, description="From 0 to the end, the default.")
    count: int = Field(default=1000, ge=1)
    parameters: dict[str, Given] = Field(
        default={}, description="Those that are left out are drawn too, from their ranges."
    )
    seed: int = Field(default=0, ge=0, le=2**32)


class SampleValues(BaseModel):
    time: float
    columns: list[str] = Field(description="The axes, then the parameters that were not given.")
    parameters: dict[str, float]
    points: list[list[float]] = Field(description="One row a draw.")
    error: float | None = Field(
        description="The estimated share of the stored density's mass that the draws misplace. "
        "The solve's own error comes on top."
    )
    warnings: list[str]


def draws_of(
    solution: DensitySolution, parameters: Mapping[str, float], rng: Random, pointer: str = ""
) -> Draws:
    try:
        return Draws(solution, parameters, rng)
    except NoMassError as error:
        mend = "Try another time or other parameters, or widen 'domain.interest'."
        raise refusal(pointer, f"{error} {mend}") from None


def sample_of(results: Results, document: Json, max_points: int) -> Json:
    """Answer a `Sampling` with the members of `SampleValues`. The points are an array."""
    request, parameters = _checked(results, document, max_points)
    solution, rng = results.at(request.time), Random(request.seed)
    assert isinstance(solution, DensitySolution)
    draws = draws_of(solution, parameters, rng)
    affordable = max_points * WORK_PER_POINT // draws.cost
    if request.count > (most := max(int(affordable / candidates_per_draw(draws) / 2), 1)):
        detail = f"This density is costly to draw from. Ask for at most {most} points a request."
        raise refusal("/count", f"{detail} Other seeds give more.")
    found = sampled(draws, request.count, affordable, rng)
    if len(found.points) < request.count:
        raise refusal("/count", f"Only {len(found.points)} draws met any mass. Ask for fewer.")
    return {
        "time": solution.time,
        "columns": [results.problem.domain.names[column] for column in draws.free],
        "parameters": parameters,
        "points": found.points[:, draws.free].numpy(),
        "error": found.error,
        "warnings": _warnings(found, results.problem.settings.tolerance),
    }


def _checked(
    results: Results, document: Json, max_points: int
) -> tuple[Sampling, dict[str, float]]:
    problem = results.problem
    if not is_density(problem):
        raise refusal("", NO_DENSITY)
    faults: list[Fault] = []
    request = sound_fields(Sampling, document, faults)
    faults += time_faults(problem, request.time, "/time")
    parameters = parameter_values(problem.domain, request.parameters, faults, every=False)
    most = min(max_points, NUMBERS_PER_POINT * max_points // len(problem.domain.names))
    if request.count > most:
        faults.append(Fault("/count", f"Ask for at most {most}. Other seeds give more."))
    if faults:
        raise InvalidInputError(faults)
    return request, parameters


def _warnings(found: Sample, tolerance: float) -> list[str]:
    if found.error is None:
        return [ANNEALED]
    if found.error <= tolerance:
        return []
    share = f"The draws misplace about {found.error:.2g} of the mass, more than the tolerance."
    return [f"{share} A smaller count leaves more work for each."]
