"""The solution on a regular grid along one to three columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from solver.problem import Domain
from solver.solution.evaluation import CHUNK, Array, Solution
from solver.solution.peaks import peak


@dataclass(frozen=True, eq=False)
class Slice:
    """`values` has a dimension for each of `axes`, in order, and is NaN outside the domain."""

    time: float
    axes: dict[str, Array]
    at: dict[str, float]
    """The value of every other column."""
    values: Array
    quantity: str = "u"


def sliced(
    solution: Solution, resolution: Mapping[str, int], at: Mapping[str, float] | None = None
) -> Slice:
    """Evaluate along the columns that `resolution` names, across the region of interest.

    A vector's name moves its entries together. The other columns are as in `at`, or else pass
    through the solution's peak.
    """
    domain, at = solution.problem.domain.of_interest, at or {}
    columns = list(moving_columns(domain, resolution, at).values())
    moving = {column for own in columns for column in own}
    others = [name for column, name in enumerate(domain.names) if column not in moving]
    if not at.keys() >= set(others):
        top = peak(solution, {domain.names.index(name): value for name, value in at.items()})
        at = {**dict(zip(domain.names, top.tolist(), strict=True)), **at}
    lines = [
        np.linspace(*shared_range(domain, own), count)
        for own, count in zip(columns, resolution.values(), strict=True)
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
    solution: Solution, through: Sequence[float], columns: list[list[int]], lines: Sequence[Array]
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
