"""Answering `field`: from a query's words to a slice of the solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from app.queries.checks import every_field, known_quantity, time_faults
from app.queries.density_views import View, density_slices, marginal_faults
from app.queries.naming import MAX_FIXED, chosen_ranges, fixed_columns, unknown_column
from app.queries.results import Results
from app.queries.schemas import Quantity, Time
from solver.errors import Fault, InvalidInputError
from solver.names import spellings
from solver.problem import Domain, Problem
from solver.solution.densities.solution import DensitySolution, is_density
from solver.solution.quantities import seen_by
from solver.solution.slices import Slice, moving_columns, shared_range, sliced

# Points along each axis of a line, a plane and a volume. Odd, so that the centre is one of them.
DEFAULT_RESOLUTION = {1: 513, 2: 129, 3: 49}
MAX_RANGES = 8


class SliceChoice(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    axes: str | None = Field(
        default=None,
        description="One to three axes or parameters, as in `x,y`. A vector's name moves its "
        "entries together. Default: the first two axes, or the first position and its velocity.",
    )
    time: Time = None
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
    range: list[str] = Field(
        default=[],
        max_length=MAX_RANGES,
        description="`NAME:LOW:HIGH` for one of `axes`. Default: the whole region of interest, or "
        "where a density has its mass.",
    )
    marginal: bool | None = Field(
        default=None,
        description="Whether a density is integrated over its other axes. Default: wherever it "
        "can be, so not if `at` fixes an axis.",
    )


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
    over: list[str] | None = Field(default=None, description="The axes that a marginal lacks.")
    error: float | None = Field(
        default=None,
        description="Of a marginal: the integral of its sampling error, over the mass.",
    )


def slice_of(results: Results, wanted: SliceChoice, max_points: int) -> Slice:
    return slices_of(results, wanted, max_points, [])[-1]


def slice_of_every_field(results: Results, wanted: SliceChoice, max_points: int) -> Slice:
    """Unless a quantity is named, the first field's slice with the others at the same points."""
    _, *names = every_field(results.problem, wanted.quantity, "/query/quantity")
    first = slice_of(results, wanted, max_points // (1 + len(names)))
    through = [f"{name}:{value!r}" for name, value in first.at.items()]
    choices = {name: wanted.model_copy(update={"quantity": name, "at": through}) for name in names}
    others = {name: slice_of(results, each, max_points).values for name, each in choices.items()}
    return replace(first, others=others)


def slices_of(
    results: Results, wanted: SliceChoice, max_points: int, earlier: Sequence[float | None]
) -> list[Slice]:
    """Those of some earlier times, then the query's. All lie alike, so the view holds still."""
    view, times = _view(results.problem, wanted, max_points, earlier), [*earlier, wanted.time]
    if is_density(results.problem):
        return density_slices(results, view, times, max_points)

    def cut(time: float | None, at: dict[str, float]) -> Slice:
        solution = results.at(time, view.quantity)
        assert not isinstance(solution, DensitySolution)
        return sliced(solution, view.resolution, at, view.ranges)

    last = cut(wanted.time, view.at)
    return [*(cut(time, last.at) for time in earlier), last]


def _view(
    problem: Problem, wanted: SliceChoice, max_points: int, earlier: Sequence[float | None]
) -> View:
    """Raises with every fault of the query at once."""
    quantity = known_quantity(problem, wanted.quantity, "/query/quantity")
    domain = seen_by(problem, quantity).domain
    axes = list(domain.names[: min(2, domain.dimension)])
    if problem.kinetic and quantity == "u":
        axes[1] = domain.names[domain.dimension // 2]
    if wanted.axes is not None:
        known = spellings(domain.names)
        axes = [known.get(name, name) for name in map(str.strip, wanted.axes.split(","))]
    faults = [*time_faults(problem, wanted.time, "/query/time"), *_axis_faults(axes, domain)]
    faults += (fault for time in earlier for fault in time_faults(problem, time, "/query/time"))
    counts = _counts(wanted.resolution, len(axes), max_points, faults)
    at = fixed_columns(wanted.at, domain, faults, varying=axes)
    faults += (Fault("/query/at", f"{n} is in `axes` too. Keep one.") for n in at if n in axes)
    ranges = chosen_ranges(wanted.range, axes, domain, faults)
    view = View(quantity, dict(zip(axes, counts, strict=False)), at, ranges, wanted.marginal)
    if not faults:
        faults += (*_diagonal_faults(axes, at, domain), *marginal_faults(problem, view))
    if not faults and not is_density(problem):
        faults += _open_faults(view, domain.of_interest)
    if not faults and (len(earlier) + 1) * math.prod(counts) > max_points:
        detail = f"The frames together may have {max_points} points. Lower this or `frames`."
        faults.append(Fault("/query/resolution", detail))
    if faults:
        raise InvalidInputError(list(dict.fromkeys(faults)))
    return view


def _open_faults(view: View, domain: Domain) -> Iterator[Fault]:
    """A density's ONNX or pt2 file cannot tell where its mass is."""
    placed = {c for name in (*view.ranges, *view.at) for c in domain.columns_named(name)}
    for column, name in enumerate(domain.names):
        if column not in placed and math.isinf(domain.high[column] - domain.low[column]):
            yield Fault("/query/range", f"{name} has an open end. Give it a range, or fix it.")
            return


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
