"""The range that the maximum principle gives a solution. Its networks are clipped to it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from solver.problem import Formula
from solver.tensors import Random
from solver.transport.step import Transport

SURVEY_POINTS = 8192
CLIMBERS, CLIMBS = 192, 32
# A decay below this many per duration is rounding error, as in a divergence that cancels.
NO_DECAY = 1e-9


def survey_times(end: float, events: Sequence[float], count: int, rng: Random) -> Tensor:
    """Draw times (count,) of the run. Every second one is that of an event, if there are any."""
    times = end * rng.uniform(count)
    if events:
        times[::2] = times.new_tensor(events)[(times[::2] / end * len(events)).long() % len(events)]
    return times


def solution_bounds(
    transport: Transport, features: Tensor | None, events: Sequence[float], rng: Random
) -> tuple[float, float]:
    """Return the least and greatest value that u can take. Either may be infinite."""
    problem, walls = transport.problem, transport.walls
    points = problem.domain.sample(SURVEY_POINTS, rng.seed(), rng.device)
    points = points if features is None else torch.cat([points, features])
    times = survey_times(problem.end, events, len(points), rng)
    (low, high), (least_source, most_source), (least_decay, most_decay) = (
        extremes(transport, formula or Formula.of(0.0), points, rng, times=times)
        for formula in (problem.initial, problem.source, transport.decay)
    )
    for source in problem.point_sources:
        least, most = extremes(transport, source.rate, points, rng, times=times)
        least_source, most_source = min(least_source, least), max(most_source, most)
    negligible = 0.0 if problem.steady else NO_DECAY / problem.end
    # In curved coordinates, the divergence of the flow is not the one in `transport.decay`.
    curved = problem.conservative and problem.domain.coordinates != "cartesian"
    shrinks, grows = curved or most_decay > negligible, curved or least_decay < -negligible
    edge = walls.sample(SURVEY_POINTS, rng) if len(walls) else None
    for side, condition in enumerate(walls.given):
        if condition is None or edge is None or not (on := edge.side == side).any():
            continue
        (least, most), (weakest, strongest) = (
            extremes(transport, formula, edge.point[on], rng, side=side, events=events)
            for formula in (condition.value, condition.coefficient or Formula.of(1.0))
        )
        if condition.kind == "transfer":
            low, high, grows = min(low, least), max(high, most), grows or weakest < 0
        elif condition.kind in ("no-flux", "flux"):
            least_source, most_source = min(least_source, least), max(most_source, most)
            # A flow towards the side piles u up there, and one away from it drains u.
            moves = problem.velocity.constant is None or any(problem.velocity.constant)
            shrinks, grows = shrinks or moves, grows or (moves and problem.diffusion is not None)
        elif condition.kind == "neumann" or weakest <= 0:
            least_source, most_source = min(least_source, least), max(most_source, most)
            shrinks, grows = shrinks or condition.kind == "robin", grows or weakest < 0
        else:
            low = min(low, least / weakest, least / strongest)
            high = max(high, most / weakest, most / strongest)
    if grows and problem.steady:
        return -math.inf, math.inf
    if shrinks or grows:
        low, high = min(low, 0.0), max(high, 0.0)
    low = -math.inf if least_source < 0 or (grows and low < 0) else low
    return low, math.inf if most_source > 0 or (grows and high > 0) else high


def extremes(
    transport: Transport,
    formula: Formula,
    points: Tensor,
    rng: Random,
    times: Tensor | None = None,
    side: int | None = None,
    events: Sequence[float] = (),
) -> tuple[float, float]:
    """Climb from the least and the greatest of a formula's values at some points.

    The times are random unless given, and with a `side` the search stays on it. A bound that was
    still moving in the last climbs is pushed out by several times that much.
    """
    if formula.constant is not None:
        return formula.constant, formula.constant
    walls, box, end = transport.walls, transport.box, transport.problem.end
    times = survey_times(end, events, len(points), rng) if times is None else times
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
        places = points.repeat_interleave(CLIMBERS, dim=0)
        places = walls.confined(places + sizes * box.half * rng.normal(*places.shape))
        if side is not None:
            places = walls.confined(walls.contact(places, side).point)
        places = box.domain.wrap(places)
        tried = (signs * formula(at, places)).nan_to_num(-math.inf, -math.inf)
        found, rows = tried.view(2, CLIMBERS).max(dim=1)
        rows[1] += CLIMBERS
        better = found > best
        times, best = torch.where(better, at[rows], times), torch.maximum(found, best)
        points = torch.where(better[:, None], places[rows], points)
        history.append(best)
    low, high = (best + 8 * (best - history[-CLIMBS // 4])).tolist()
    return -low, high
