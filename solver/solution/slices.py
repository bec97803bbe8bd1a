"""The solution on a regular grid along one to three columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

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

    The other columns are as in `at`, or else pass through the solution's peak.
    """
    domain, at = solution.problem.domain.of_interest, at or {}
    others = [name for name in domain.names if name not in resolution]
    if not at.keys() >= set(others):
        top = peak(solution, {domain.names.index(name): value for name, value in at.items()})
        at = {**dict(zip(domain.names, top.tolist(), strict=True)), **at}
    columns = [domain.names.index(name) for name in resolution]
    shape = tuple(resolution.values())
    lines = [
        np.linspace(domain.low[column], domain.high[column], count)
        for column, count in zip(columns, shape, strict=True)
    ]
    values = _on_grid(solution, [at.get(name, 0.0) for name in domain.names], columns, lines)
    axes = dict(zip(resolution, lines, strict=True))
    fixed = {name: at[name] for name in others}
    return Slice(solution.time, axes, fixed, values, solution.quantity)


def _on_grid(
    solution: Solution, through: Sequence[float], columns: Sequence[int], lines: Sequence[Array]
) -> Array:
    """Points are made a chunk at a time: with 48 columns, they would dwarf the values."""
    shape = [len(line) for line in lines]
    values = np.empty(math.prod(shape))
    for start in range(0, len(values), CHUNK):
        rows = np.arange(start, min(start + CHUNK, len(values)))
        points = np.tile(np.array(through, dtype=float), (len(rows), 1))
        for column, line, index in zip(columns, lines, np.unravel_index(rows, shape), strict=True):
            points[:, column] = line[index]
        values[rows] = solution.where_defined(torch.from_numpy(points)).numpy()
    return values.reshape(shape)
