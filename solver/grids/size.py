"""How many nodes a grid needs to hold a formula, and how many it may have."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from solver.grids.grid import STENCIL, Line, Shape
from solver.problem.formulas.formula import Formula
from solver.problem.model import Problem
from solver.problem.symmetry import idle_columns

# A step works on a few copies of the grid in float64, which keeps a solve near a gigabyte.
MAX_NODES = 1 << 24
# The grids of all of a job's steps together. A worker holds them twice.
MAX_STORED_BYTES = 1 << 29
# The error estimate needs room for two coarser grids.
MIN_COUNT = 8
# The points that judge a grid must still meet every cell of a column.
MAX_COUNT = 4096
# Cubic interpolation is of this order.
ORDER = 4


def fits(problem: Problem, shape: Shape, steps: int) -> bool:
    """Tell whether a grid can be worked on, and stored at the start and after so many steps."""
    return math.prod(shape) <= MAX_NODES and steps <= most_steps(problem, shape)


def most_steps(problem: Problem, shape: Shape) -> int:
    """Return how many steps of a grid can be stored beside its start."""
    return MAX_STORED_BYTES // (math.prod(shape) * problem.dtype.itemsize) - 1


def even_shape(problem: Problem, count: int) -> Shape:
    """Return the shape with so many nodes along each column on which u can depend."""
    idle = idle_columns(problem)
    return tuple(1 if column in idle else count for column in range(len(problem.domain.names)))


def varying_columns(problem: Problem) -> int:
    """Return the number of axes and parameters on which u can depend."""
    return len(problem.domain.names) - len(idle_columns(problem))


def fixed_shape(problem: Problem) -> Shape | None:
    """Return the shape that the settings ask for, if they do."""
    settings = problem.settings
    if settings.nodes is not None:
        return tuple(settings.nodes)
    if settings.points is None:
        return None
    # No limit admits more points than this, and a float could not hold every integer.
    points = min(settings.points, 2**53)
    return even_shape(problem, math.floor(points ** (1 / max(varying_columns(problem), 1)) + 1e-9))


def needed_shape(
    problem: Problem, formula: Formula, t: float | Tensor, points: Tensor, norms: Tensor
) -> Shape:
    """Return the least shape with which each column's own error in a formula is at most 1.

    `norms` (N, m) weigh the squared errors at the points, in m norms that must all be met. No
    grid is built: the formula is interpolated along one column at a time.
    """
    truth, counts = formula(t, points), list(even_shape(problem, MIN_COUNT))
    times = t.repeat(STENCIL) if isinstance(t, Tensor) else t
    for column in formula.columns:
        while counts[column] < MAX_COUNT:
            line = Line.of(problem.domain, column, counts[column])
            indices, weights = line.stencil(points[:, column])
            nodes = points.repeat(len(indices), 1)
            nodes[:, column] = line.places(indices.flatten())
            errors = (formula(times, nodes).view_as(weights) * weights).sum(dim=0) - truth
            # Beyond a curved wall the formula need not be finite.
            error = float((torch.nan_to_num(errors, 0.0, 0.0, 0.0) ** 2 @ norms).max().sqrt())
            if not error > 1:
                break
            growth = min(max(error ** (1 / ORDER), 1.05), 4)
            counts[column] = min(math.ceil(growth * counts[column]), MAX_COUNT)
    return tuple(counts)


def in_words(shape: Iterable[int]) -> str:
    """Write a shape as `40 x 40 x 8`, or as a power if that is shorter."""
    counts = [count for count in shape if count > 1] or [1]
    if len(counts) > 3 and len(set(counts)) == 1:
        return f"{counts[0]}^{len(counts)}"
    return " x ".join(map(str, counts))
