"""Cells for the places at which u is made to jump: at a face, at a break, or around a corner.

The layer at a face starts with no width, and a corner stays sharp. Cells that grow steadily from a
very thin one hold either, for a few more cells.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from solver.grids.volumes.coefficients import evaluated
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.scanning import Stretches
from solver.grids.volumes.survey import SAME_PLACE, THINNEST_LAYER, Survey
from solver.problem import Problem

POINTS, MOST_JUMPS = 64, 16
# A jump of u's whole range within a cell leaves an RMS error of about the root of the cell's share
# of the axis, in deviations of u. It may be this many tolerances.
ALLOWED = 4.0
# At a corner the error goes with the cell's share itself, which may be this many tolerances.
CORNER_CELL = 0.1


def shock_limits(survey: Survey) -> tuple[Stretches, ...]:
    """Return the survey's wishes for each axis, with the size of the cells at each such jump."""
    fields = [_limits(survey, each) for each in survey.linear if each.diffusion is not None]
    return tuple(Stretches.joined(list(row)) for row in zip(survey.wishes, *fields, strict=True))


def _limits(survey: Survey, problem: Problem) -> list[Stretches]:
    domain, axes = problem.domain, range(problem.domain.dimension)
    points, limits = domain.sample(POINTS, 0).numpy(), []
    sudden = [
        [] if problem.steady else list(_jumps(survey, problem, axis, points)) for axis in axes
    ]
    jumps = [[*sudden[axis], *_corners(problem, axis, points)] for axis in axes]
    values = [side for row in jumps for _, *sides in row for side in sides]
    every = np.concatenate([evaluated(problem.initial, 0.0, points), *values])
    span = float(np.ptp(every[np.isfinite(every)])) or np.inf
    for axis in axes:
        places = np.array([place for place, _, _ in jumps[axis]])
        heights = np.array([np.nan_to_num(a - b, posinf=0, neginf=0) for _, a, b in jumps[axis]])
        shares = np.square(heights.reshape(-1, POINTS) / span).mean(axis=1)
        sizes = (ALLOWED * problem.settings.tolerance) ** 2 / shares.clip(1e-30)
        corners = slice(len(sudden[axis]), None)
        sizes[corners] = CORNER_CELL / ALLOWED * np.sqrt(sizes[corners])
        length = domain.high[axis] - domain.low[axis]
        limits.append(Stretches(places, places, length * sizes.clip(THINNEST_LAYER, 1)))
    return limits


def _corners(problem: Problem, axis: int, points: Array) -> Iterator[tuple[float, Array, Array]]:
    """Yield the ends of an axis, with the values (N,) of two Dirichlet faces that meet there."""
    ends = problem.domain.low, problem.domain.high
    held = {face: c for face, c in problem.faces.items() if c and c.kind == "dirichlet"}
    for (own, end), (other, side) in permutations(held, 2):
        if own == axis != other:
            edge = points.copy()
            edge[:, axis], edge[:, other] = ends[end][axis], ends[side][other]
            first, second = (held[face].value for face in ((own, end), (other, side)))
            values = evaluated(first, problem.end, edge), evaluated(second, problem.end, edge)
            yield ends[end][axis], *values


def _jumps(
    survey: Survey, problem: Problem, axis: int, points: Array
) -> Iterator[tuple[float, Array, Array]]:
    """Yield places along an axis, each with values (N,) on the two sides of a possible jump."""
    domain = problem.domain
    gap, moment = SAME_PLACE * (domain.high[axis] - domain.low[axis]), SAME_PLACE * problem.end

    def at(place: float) -> Array:
        moved: Array = points.copy()
        moved[:, axis] = place
        return moved

    for place in survey.breaks[axis][:MOST_JUMPS]:
        below, above = (evaluated(problem.initial, 0.0, at(place + way)) for way in (-gap, gap))
        yield place, below, above
    for end, place in enumerate((domain.low[axis], domain.high[axis])):
        condition = problem.faces.get((axis, end))
        if condition is None or condition.kind != "dirichlet":
            continue
        start = evaluated(problem.initial, 0.0, at(place + (1 - 2 * end) * gap))
        yield place, start, evaluated(condition.value, moment, at(place))
        for t in survey.timing.switches()[:MOST_JUMPS]:
            before, after = (
                evaluated(condition.value, t + s, at(place)) for s in (-moment, moment)
            )
            yield place, before, after
