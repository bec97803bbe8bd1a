"""Answering `field`: from a query's words to a slice of the solution."""

import math
from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from app.queries.checks import known_quantity, time_faults
from app.queries.naming import MAX_FIXED, fixed_columns, unknown_column
from app.queries.results import Results
from app.queries.schemas import Quantity
from solver.errors import Fault, InvalidInputError
from solver.names import spellings
from solver.problem import Domain
from solver.solution.quantities import seen_by
from solver.solution.slices import Slice, moving_columns, shared_range, sliced

# Points along each axis of a line, a plane and a volume. Odd, so that the centre is one of them.
DEFAULT_RESOLUTION = {1: 513, 2: 129, 3: 49}


class SliceChoice(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    axes: str | None = Field(
        default=None,
        description="One to three axes or parameters, as in `x,y`. A vector's name moves its "
        "entries together. Default: the first two axes, or the first position and its velocity.",
    )
    time: float | None = Field(default=None, description="From 0 to the end, the default.")
    resolution: str | None = Field(
        default=None, description="The points along each axis: `200`, or `200,50`."
    )
    at: list[str] = Field(
        default=[],
        max_length=MAX_FIXED,
        description="`NAME:VALUE` for another column. A vector takes one value for all its "
        "entries, or one for each with commas between. The rest pass through the solution's peak.",
    )
    quantity: Quantity = None


class FieldChoice(SliceChoice):
    format: Literal["json", "csv", "netcdf", "vtk"] = "json"


class GridLine(BaseModel):
    name: str
    coordinates: list[float]


Line = list[float | None]


class FieldValues(BaseModel):
    time: float
    axes: list[GridLine]
    at: dict[str, float] = Field(description="The value of every other column.")
    values: Line | list[Line] | list[list[Line]] = Field(
        description="Indexed by the axes in order; null outside the domain."
    )


def slice_of(results: Results, wanted: SliceChoice, max_points: int) -> Slice:
    """Raises with every fault of the query at once."""
    problem = results.problem
    quantity = known_quantity(problem, wanted.quantity, "/query/quantity")
    domain = seen_by(problem, quantity).domain
    axes = list(domain.names[: min(2, domain.dimension)])
    if problem.kinetic and quantity == "u":
        axes[1] = domain.names[domain.dimension // 2]
    if wanted.axes is not None:
        known = spellings(domain.names)
        axes = [known.get(name, name) for name in map(str.strip, wanted.axes.split(","))]
    faults = [*time_faults(problem, wanted.time, "/query/time"), *_axis_faults(axes, domain)]
    counts = _counts(wanted.resolution, len(axes), max_points, faults)
    at = fixed_columns(wanted.at, domain, faults, varying=axes)
    faults += (Fault("/query/at", f"{n} is in `axes` too. Keep one.") for n in at if n in axes)
    if not faults:
        faults += _diagonal_faults(axes, at, domain)
    if faults:
        raise InvalidInputError(faults)
    solution = results.at(wanted.time, quantity)
    return sliced(solution, dict(zip(axes, counts, strict=True)), at)


def _axis_faults(axes: list[str], domain: Domain) -> Iterator[Fault]:
    if len(axes) > len(DEFAULT_RESOLUTION) or len(set(axes)) < len(axes):
        yield Fault("/query/axes", "Name one to three different columns, with commas between.")
        return
    for name in axes:
        if not domain.columns_named(name):
            detail = unknown_column(f"column as '{name[:40]}'", name, domain.names)
            yield Fault("/query/axes", detail)


def _diagonal_faults(axes: list[str], at: dict[str, float], domain: Domain) -> Iterator[Fault]:
    for name, columns in moving_columns(domain, axes, at).items():
        if not columns:
            yield Fault("/query/axes", f"Every entry of {name} is fixed, or an axis by itself.")
        elif (ends := shared_range(domain.of_interest, columns))[0] >= ends[1]:
            detail = f"The entries of {name} share no range, so they cannot move together."
            yield Fault("/query/axes", f"{detail} Name one, as in {domain.names[columns[0]]}.")


def _counts(text: str | None, axes: int, most: int, faults: list[Fault]) -> list[int]:
    if text is None:
        return [max(2, min(DEFAULT_RESOLUTION.get(axes, 2), int(most ** (1 / axes))))] * axes
    try:
        counts = [int(part) for part in text.split(",")]
    except ValueError:
        counts = []
    if len(counts) == 1:
        counts *= axes
    if len(counts) != axes or min(counts) < 2:
        detail = "Give a whole number of at least 2, or one for each axis with commas between."
        faults.append(Fault("/query/resolution", detail))
    elif math.prod(counts) > most:
        faults.append(Fault("/query/resolution", f"A slice may have {most} points. Ask for fewer."))
    return counts
