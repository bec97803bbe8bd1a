"""The solution on a regular grid along one to three columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from solver.problem import Domain, Problem
from solver.solution.evaluation import CHUNK, Array, Solution
from solver.solution.peaks import peak

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Slice:
    """`values` has a dimension for each of `axes`, in order, and is NaN outside the domain."""

    time: float
    axes: dict[str, Array]
    at: dict[str, float]
    """The value of every other column."""
    values: Array
    quantity: str = "u"
    over: tuple[str, ...] = ()
    """The axes that are integrated out, if this is a marginal."""
    error: float | None = None
    """What sampling leaves in a marginal: the integral of its error's size, over the mass."""
    others: Mapping[str, Array] = field(default_factory=dict)
    """The values of the other fields at the same points, if they are asked for."""

    @property
    def fields(self) -> dict[str, Array]:
        """All the values by their names."""
        return {self.quantity: self.values, **self.others}


class Readable(Protocol):
    """What a slice needs of a solution."""

    @property
    def problem(self) -> Problem:
        """The problem that it solves."""

    @property
    def time(self) -> float:
        """The time of its values."""

    @property
    def quantity(self) -> str:
        """What its values are of."""

    def where_defined(self, points: Tensor) -> Tensor:
        """Return the values (N,) at any points (N, columns), with NaN outside the domain."""


def sliced(
    solution: Solution,
    resolution: Mapping[str, int],
    at: Mapping[str, float] | None = None,
    ranges: Ranges | None = None,
) -> Slice:
    """Evaluate along the columns that `resolution` names, across the region of interest.

    A vector's name moves its entries together. The other columns are as in `at`, or else pass
    through the solution's peak. `ranges` narrow the view.
    """
    domain, at = solution.problem.domain.of_interest, at or {}
    moving = {column for own in moving_columns(domain, resolution, at).values() for column in own}
    through = dict(at)
    if any(name not in at for column, name in enumerate(domain.names) if column not in moving):
        top = peak(solution, {domain.names.index(name): value for name, value in at.items()})
        through = dict(zip(domain.names, top.tolist(), strict=True)) | through
    return sliced_through(solution, resolution, at, ranges or {}, through)


def sliced_through(
    solution: Readable,
    resolution: Mapping[str, int],
    named: Collection[str],
    ranges: Ranges,
    at: Mapping[str, float],
) -> Slice:
    """Evaluate with every other column as in `at`. A vector's `named` entries do not move."""
    domain = solution.problem.domain.of_interest
    columns = list(moving_columns(domain, resolution, named).values())
    moving = {column for own in columns for column in own}
    others = [name for column, name in enumerate(domain.names) if column not in moving]
    lines = [
        np.linspace(*ranges.get(name, shared_range(domain, own)), count)
        for own, (name, count) in zip(columns, resolution.items(), strict=True)
    ]
    values = _on_grid(solution, [at.get(name, 0.0) for name in domain.names], columns, lines)
    axes = dict(zip(resolution, lines, strict=True))
    fixed = {name: at[name] for name in others}
    return Slice(solution.time, axes, fixed, values, solution.quantity)


def moving_columns(
    domain: Domain, axes: Collection[str], at: Collection[str]
) -> dict[str, list[int]]:
    """Return the columns along each axis. Of a vector, they are those not named by themselves."""
    named = {*axes, *at}
    return {
        axis: [c for c in domain.columns_named(axis) if domain.names[c] not in named - {axis}]
        for axis in axes
    }


def shared_range(domain: Domain, columns: Sequence[int]) -> tuple[float, float]:
    """Return the ends of the range that lies within those of all these columns."""
    return max(domain.low[c] for c in columns), min(domain.high[c] for c in columns)


def _on_grid(
    solution: Readable, through: Sequence[float], columns: list[list[int]], lines: Sequence[Array]
) -> Array:
    """Points are made a chunk at a time: with many columns, they would dwarf the values."""
    shape = [len(line) for line in lines]
    values = np.empty(math.prod(shape))
    for start in range(0, len(values), CHUNK):
        rows = np.arange(start, min(start + CHUNK, len(values)))
        points = np.tile(np.array(through, dtype=float), (len(rows), 1))
        for own, line, index in zip(columns, lines, np.unravel_index(rows, shape), strict=True):
            points[:, own] = line[index, None]
        values[rows] = solution.where_defined(torch.from_numpy(points)).numpy()
    return values.reshape(shape)
