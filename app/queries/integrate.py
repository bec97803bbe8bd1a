"""Answering `integrate`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from app.documents import refusal
from app.queries.checks import known_quantity, sound_fields, time_faults
from app.queries.naming import Given, parameter_values, unknown_column
from app.queries.results import Json, Results
from app.queries.sample import WORK_PER_POINT, draws_of
from app.queries.schemas import Time
from solver.errors import Fault, InvalidInputError
from solver.names import columns_meant
from solver.problem import Formula, Limits, Problem
from solver.problem.formulas import graph
from solver.problem.formulas.kernels import cost
from solver.problem.further import DEFAULT_LIMITS, compile_formulas
from solver.problem.spec import MAX_COLUMNS
from solver.problem.wording import quote
from solver.solution.densities.integrals import density_integrals
from solver.solution.densities.solution import DensitySolution, is_density
from solver.solution.integrals import Estimate, Integrals, Quadrature, integrated
from solver.tensors import Random

DEFAULT_SAMPLES, MIN_SAMPLES = 2**17, 1024
MAX_FORMULAS = 256
# The scatter of fewer points than this does not show their error.
FEW_POINTS = 100


class Integration(BaseModel):
    """What to integrate over the axes."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    time: Time = None
    parameters: dict[str, Given] = Field(
        default={}, description="Those that are left out are averaged over their ranges."
    )
    marginals: list[str] | None = Field(
        default=None,
        max_length=MAX_COLUMNS,
        description="The axes that get one. Default: all.",
    )
    of: dict[str, str | float] = Field(
        default={},
        max_length=MAX_FORMULAS,
        description="Formulas by name. Each gets its mean, with u as the weight.",
    )
    bins: int = Field(default=32, ge=1, le=1024, description="Of each marginal.")
    level: float = Field(default=0, description="The enclosed volume is where u is below this.")
    background: float = Field(default=0, description="Taken from u in the other integrals.")
    quantity: str | None = Field(
        default=None, description="One of the problem's `fields`. Default: the first."
    )
    samples: int | None = Field(
        default=None, ge=MIN_SAMPLES, description=f"Default {DEFAULT_SAMPLES}."
    )
    seed: int = Field(default=0, ge=0, le=2**32)


class Number(BaseModel):
    value: float | None
    error: float | None = Field(description="The standard error of the sampling.")


class Vector(BaseModel):
    value: list[float | None]
    error: list[float | None]


class Matrix(BaseModel):
    value: list[list[float | None]]
    error: list[list[float | None]]


class Marginal(Vector):
    """The mass in each bin, over the bin's width."""

    edges: list[float]


class IntegralValues(BaseModel):
    time: float
    axes: list[str]
    parameters: dict[str, float]
    interest: dict[str, list[float]] = Field(
        description="The problem's `domain.interest`. The integrals cover these ranges alone."
    )
    samples: int
    mass: Number
    enclosed_volume: Number
    mean: Vector = Field(description="Null where the mass is too near zero to have a centre.")
    covariance: Matrix
    marginals: dict[str, Marginal]
    expectations: dict[str, Number] | None = Field(
        default=None, description="If `of` was given: the integral of formula times u, over u's."
    )
    warnings: list[str] | None = Field(default=None, description="If `of` was given.")


def integrals(
    results: Results, document: Json, max_points: int, limits: Limits = DEFAULT_LIMITS
) -> Json:
    """Answer an `Integration` with the members of `IntegralValues`. `limits` hold for `of`."""
    problem = results.problem
    faults: list[Fault] = []
    request = sound_fields(Integration, document, faults)
    axes = problem.domain.names[: problem.domain.dimension]
    samples = request.samples or min(DEFAULT_SAMPLES, max_points)
    faults += time_faults(problem, request.time, "/time")
    parameters = parameter_values(problem.domain, request.parameters, faults, every=False)
    marginals = axes if request.marginals is None else _marginals(request.marginals, axes, faults)
    if samples > max_points:
        faults.append(Fault("/samples", f"Ask for at most {max_points}."))
    faults += _density_faults(problem, request)
    formulas = _formulas(problem, request.of, limits, faults)
    if faults:
        raise InvalidInputError(faults)

    solution = results.at(request.time, _quantity(problem, request.quantity))
    options = request.model_dump(include={"bins", "level", "background", "seed"})
    wanted = Quadrature(parameters, marginals, samples=samples, of=formulas, **options)
    work = sum(cost(node) for f in formulas.values() for node in graph.ordered([f.computed]))
    if isinstance(solution, DensitySolution):
        draws = draws_of(solution, parameters, Random(request.seed))
        wanted = _affordable(wanted, request, work + draws.cost, max_points)
        found = density_integrals(draws, wanted)
    else:
        wanted = _affordable(wanted, request, work, max_points)
        found = integrated(solution, wanted)
    return {
        "time": solution.time,
        "axes": list(axes),
        "parameters": parameters,
        "interest": {axes[axis]: [low, high] for axis, low, high in problem.domain.interest},
        "samples": wanted.samples,
        "mass": _listed(found.mass),
        "enclosed_volume": _listed(found.enclosed_volume),
        "mean": _listed(found.mean),
        "covariance": _listed(found.covariance),
        "marginals": {
            name: {"edges": edges.tolist(), **_listed(densities)}
            for name, (edges, densities) in found.marginals.items()
        },
    } | _expectations(found)


def _quantity(problem: Problem, name: str | None) -> str:
    if not problem.fields and name not in (None, "u"):
        raise refusal("/quantity", "Only u is integrated, unless the problem has 'fields'.")
    return known_quantity(problem, name, "/quantity")


def _density_faults(problem: Problem, request: Integration) -> Iterator[Fault]:
    for name in ("level", "background") if is_density(problem) else ():
        if getattr(request, name):
            yield Fault(f"/{name}", f"A density's integrals have no {name}. Remove this.")


def _formulas(
    problem: Problem, texts: Mapping[str, str | float], limits: Limits, faults: list[Fault]
) -> dict[str, Formula]:
    try:
        return compile_formulas(problem, "of", texts, limits) if texts else {}
    except InvalidInputError as error:
        faults += error.faults
        return {}


def _affordable(wanted: Quadrature, request: Integration, work: int, max_points: int) -> Quadrature:
    """Hold the samples to the limit on work, given that of one. Only the default is lowered."""
    most = max(max_points * WORK_PER_POINT // max(work, 1), MIN_SAMPLES)
    if wanted.samples <= most:
        return wanted
    if request.samples is not None:
        raise refusal("/samples", f"Each point takes much work here. Ask for at most {most}.")
    return replace(wanted, samples=1 << most.bit_length() - 1)


def _expectations(found: Integrals) -> Json:
    """The members that `of` adds."""
    warnings = []
    for name, mean in found.expectations.items() if found.mean.value.isfinite().all() else ():
        if not mean.value.isfinite():
            warnings.append(f"{quote(name)} is not finite at some points that have mass.")
        elif mean.points < FEW_POINTS:
            warnings.append(
                f"{quote(name)} rests on about {mean.points:.0f} of the points, so its error may "
                "be far larger than is stated. Raise 'samples'."
            )
    listed = {name: _listed(mean) for name, mean in found.expectations.items()}
    return {"expectations": listed, "warnings": warnings} if listed else {}


def _marginals(asked: list[str], axes: tuple[str, ...], faults: list[Fault]) -> tuple[str, ...]:
    found: list[str] = []
    for index, name in enumerate(asked):
        found += (meant := columns_meant(axes, name))
        if not meant:
            faults.append(Fault(f"/marginals/{index}", unknown_column("axis", name, axes)))
    return tuple(dict.fromkeys(found))


def _listed(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value.tolist(), "error": estimate.error.tolist()}
