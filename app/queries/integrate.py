"""Answering `integrate`."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from app.queries.checks import sound_fields, time_faults
from app.queries.naming import Given, parameter_values, unknown_column
from app.queries.results import Json, Results
from solver.errors import Fault, InvalidInputError
from solver.names import columns_meant
from solver.problem.spec import MAX_COLUMNS
from solver.solution.integrals import Estimate, Quadrature, integrated

DEFAULT_SAMPLES = 2**17


class Integration(BaseModel):
    """What to integrate over the axes."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    time: float | None = Field(default=None, description="From 0 to the end, the default.")
    parameters: dict[str, Given] = Field(
        default={}, description="Those that are left out are averaged over their ranges."
    )
    marginals: list[str] | None = Field(
        default=None,
        max_length=MAX_COLUMNS,
        description="The axes that get one. Default: all.",
    )
    bins: int = Field(default=32, ge=1, le=1024, description="Of each marginal.")
    level: float = Field(default=0, description="The enclosed volume is where u is below this.")
    background: float = Field(default=0, description="Taken from u in the other integrals.")
    samples: int | None = Field(default=None, ge=1024, description=f"Default {DEFAULT_SAMPLES}.")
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


def integrals(results: Results, document: Json, max_points: int) -> Json:
    """Answer an `Integration` with the members of `IntegralValues`."""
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
    if faults:
        raise InvalidInputError(faults)

    solution = results.at(request.time)
    options = request.model_dump(include={"bins", "level", "background", "seed"})
    found = integrated(solution, Quadrature(parameters, marginals, samples=samples, **options))
    return {
        "time": solution.time,
        "axes": list(axes),
        "parameters": parameters,
        "interest": {axes[axis]: [low, high] for axis, low, high in problem.domain.interest},
        "samples": samples,
        "mass": _listed(found.mass),
        "enclosed_volume": _listed(found.enclosed_volume),
        "mean": _listed(found.mean),
        "covariance": _listed(found.covariance),
        "marginals": {
            name: {"edges": edges.tolist(), **_listed(densities)}
            for name, (edges, densities) in found.marginals.items()
        },
    }


def _marginals(asked: list[str], axes: tuple[str, ...], faults: list[Fault]) -> tuple[str, ...]:
    found: list[str] = []
    for index, name in enumerate(asked):
        found += (meant := columns_meant(axes, name))
        if not meant:
            faults.append(Fault(f"/marginals/{index}", unknown_column("axis", name, axes)))
    return tuple(dict.fromkeys(found))


def _listed(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value.tolist(), "error": estimate.error.tolist()}
