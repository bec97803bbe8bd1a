"""The range that the maximum principle gives a solution. Its networks are clipped to it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from solver.problem import Formula
from solver.tensors import Random
from solver.transport.step import Transport
from solver.transport.walls import Contact

SURVEY_POINTS = 8192
CLIMBERS, CLIMBS = 192, 32
# A decay below this many per duration is rounding error, as in a divergence that cancels.
NO_DECAY = 1e-9


def solution_bounds(
    transport: Transport, features: Tensor | None, rng: Random
) -> tuple[float, float]:
    """Return the least and greatest value that u can take. Either may be infinite."""
    problem, walls, box = transport.problem, transport.walls, transport.box
    points = problem.domain.sample(SURVEY_POINTS, rng.seed(), rng.device)
    points = points if features is None else torch.cat([points, features])
    times = problem.end * rng.uniform(len(points))

    def moved(places: Tensor, size: Tensor) -> Tensor:
        places = places + size * box.half * rng.normal(*places.shape)
        return problem.domain.wrap(walls.confined(places))

    def span(formula: Formula | None) -> tuple[float, float]:
        if formula is None or formula.constant is not None:
            return (0.0, 0.0) if formula is None else (formula.constant or 0.0,) * 2
        return _extremes(formula, times, points, moved, problem.end, rng)

    low, high = span(problem.initial)
    least_source, most_source = span(problem.source)
    least_decay, most_decay = span(transport.decay)
    shrinks = most_decay * problem.end > NO_DECAY
    grows = least_decay * problem.end < -NO_DECAY
    edge = walls.sample(SURVEY_POINTS, rng) if len(walls) else None
    for side, condition in enumerate(walls.given):
        if condition is None or edge is None or not (on := edge.side == side).any():
            continue
        least, most = _on_side(transport, condition.value, edge, on, rng)
        weakest, strongest = 1.0, 1.0
        if condition.coefficient is not None:
            weakest, strongest = _on_side(transport, condition.coefficient, edge, on, rng)
        if condition.kind == "no-flux":
            # A flow towards the side piles u up there, and one away from it drains u.
            moves = problem.velocity.constant is None or any(problem.velocity.constant)
            shrinks, grows = shrinks or moves, grows or (moves and problem.diffusion is not None)
        elif condition.kind == "neumann" or weakest <= 0:
            least_source, most_source = min(least_source, least), max(most_source, most)
            shrinks, grows = shrinks or condition.kind == "robin", grows or weakest < 0
        else:
            low = min(low, least / weakest, least / strongest)
            high = max(high, most / weakest, most / strongest)
    if shrinks or grows:
        low, high = min(low, 0.0), max(high, 0.0)
    low = -math.inf if least_source < 0 or (grows and low < 0) else low
    return low, math.inf if most_source > 0 or (grows and high > 0) else high


def _on_side(
    transport: Transport, formula: Formula, edge: Contact, on: Tensor, rng: Random
) -> tuple[float, float]:
    """Return the range of a formula on the side that the marked contacts are on."""
    if formula.constant is not None:
        return formula.constant, formula.constant
    walls, box, end = transport.walls, transport.box, transport.problem.end
    points, side = edge.point[on], edge.side[on][:1]

    def moved(places: Tensor, size: Tensor) -> Tensor:
        places = places + size * box.half * rng.normal(*places.shape)
        places = walls.contact(walls.confined(places), side.expand(len(places))).point
        return box.domain.wrap(walls.confined(places))

    return _extremes(formula, end * rng.uniform(len(points)), points, moved, end, rng)


def _extremes(
    formula: Formula,
    times: Tensor,
    points: Tensor,
    moved: Callable[[Tensor, Tensor], Tensor],
    end: float,
    rng: Random,
) -> tuple[float, float]:
    """Climb from the least and the greatest of a formula's values at some times and points.

    A bound that was still moving in the last climbs is pushed out by several times that much.
    """
    signs = points.new_tensor([-1.0, 1.0]).repeat_interleave(CLIMBERS)
    values = formula(times, points)
    values = values.nan_to_num(float(values.nanmedian()))
    rows = torch.stack([values.argmin(), values.argmax()])
    times, points, best = times[rows], points[rows], values[rows] * signs[[0, -1]]
    history = []
    for climb in range(CLIMBS):
        sizes = 0.3 * 0.82**climb * 10 ** (-3 * rng.uniform(2 * CLIMBERS, 1))
        at = times.repeat_interleave(CLIMBERS) + end * sizes[:, 0] * rng.normal(2 * CLIMBERS)
        at = at.clamp(0, end)
        places = moved(points.repeat_interleave(CLIMBERS, dim=0), sizes)
        tried = (signs * formula(at, places)).nan_to_num(-math.inf, -math.inf)
        found, rows = tried.view(2, CLIMBERS).max(dim=1)
        rows[1] += CLIMBERS
        better = found > best
        times, best = torch.where(better, at[rows], times), torch.maximum(found, best)
        points = torch.where(better[:, None], places[rows], points)
        history.append(best)
    low, high = (best + 8 * (best - history[-CLIMBS // 4])).tolist()
    return -low, high
