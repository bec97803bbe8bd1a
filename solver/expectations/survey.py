"""What a few paths and the formulas show of a problem, before any mean is taken."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from solver.errors import SolveError
from solver.expectations.averages import Averager, Level, Starts
from solver.expectations.walk import Visit, Walk
from solver.problem import Problem
from solver.problem.box import Box
from solver.problem.domain import face_keys
from solver.problem.formulas import graph
from solver.problem.formulas.graph import Node
from solver.tensors import Random
from solver.transport.random_paths import beside

# A step is at most this share of the time in which the drift pulls neighbours apart or together.
STABLE, POWER_STEPS = 0.5, 6
# The paths of a steady problem take from so many steps to so many. They are of no use if more than
# this share of their weight is left then.
STEADY_STEPS, HOPELESS = (64, 2048), 0.7
# Their time is lengthened at most so often. Much longer paths would overflow, and seem to stop.
LENGTHENINGS = 14
# Noise or outward drift at a face counts as 0 below this share of its usual size.
VANISHING = 1e-3
_JUMPS = frozenset({"where", "sign", "floor", "mod", "atan2"})
# Distances in float32 lose this share of the tolerance to rounding, at most.
ROUNDING = 0.003


def formulas_of(problem: Problem) -> list[Node]:
    """List every formula, those that pay before those that move the paths."""
    assert problem.dynamics is not None
    values = (condition.value for condition in problem.conditions)
    scalars = (problem.terminal, *values, problem.domain.inside, problem.source, problem.decay)
    moving = problem.dynamics.drift_formula.node, problem.dynamics.noise_formula.node
    return [*dict.fromkeys(formula.node for formula in scalars if formula is not None), *moving]


def path_dtype(problem: Problem, box: Box) -> torch.dtype:
    """Return float32, unless its rounding would show, as it does far from the origin."""
    if problem.settings.precision is not None:
        return problem.dtype
    rounding = torch.finfo(torch.float32).eps * float((box.centre.abs() / box.half).max() + 1)
    return torch.float64 if rounding > ROUNDING * problem.settings.tolerance else problem.dtype


def has_pathwise_slopes(walk: Walk, points: Tensor) -> bool:
    """Tell whether a payoff is continuous in its start, so that its mean gradient is u's."""
    problem, stops = walk.problem, walk.stops
    nodes = graph.ordered(formulas_of(problem))
    jumps = any(node.operation in _JUMPS and node.arguments[0].columns for node in nodes)
    if jumps or walk.guide is not None or not stops.alike:
        return False
    # Without noise across it, a wall is either hit or missed.
    return not stops or bool((stops.clearances(0.0, points).median(dim=0).values < 1e9).all())


def longest_step(walk: Walk, box: Box, points: Tensor, rng: Random) -> float:
    """Return the longest stable step, from the drift's largest rate at most points."""
    dynamics, half = walk.step.dynamics, box.half[: box.dimension]
    if walk.step.exact and walk.guide is None:
        return math.inf
    way, drift = rng.normal(len(points), box.dimension), dynamics.drift(0.0, points)
    logarithms = []
    for _ in range(POWER_STEPS):
        way = 1e-6 * way / way.norm(dim=1, keepdim=True).clamp_min(1e-300)
        moved = beside(points[:, : box.dimension] + way * half, points[:, box.dimension :])
        way = ((dynamics.drift(0.0, walk.step.confined(moved)) - drift) / half).nan_to_num(0, 0, 0)
        logarithms.append((way.norm(dim=1) * 1e6).log())
    # An oscillator's rate swings from one product to the next.
    rate = float(((logarithms[-1] + logarithms[-2]) / 2).exp().quantile(0.95))
    # An exact step is stable, but its ends must still show a guide's residual.
    return (1 + walk.step.exact) * STABLE / rate if rate else math.inf


def followed(averager: Averager, starts: Starts, steps: int, rng: Random) -> list[Visit]:
    """Follow one path from each start."""
    moves = averager.moves(len(starts.times), 1, steps, rng.seed())
    return list(averager.walk.visits(*averager.copies(starts, 1), moves))


def remaining(visits: list[Visit]) -> float:
    """Return the mean weight that is left at the end of some paths."""
    return float(visits[-1].weights.sum()) / len(visits[0].rows)


def with_horizon(averager: Averager, starts: Starts, left: float, rng: Random) -> Averager:
    """Lengthen the paths of a steady problem until at most a share of their weight is `left`."""
    walk, box, points = averager.walk, averager.box, starts.points
    half, dynamics = box.half[: box.dimension], walk.step.dynamics
    rates = (
        walk.step.variance_rates(0.0, points) / half**2 + dynamics.drift(0.0, points).abs() / half
    )
    rate = float(rates.sum(dim=1).nanmedian())
    if walk.problem.decay is not None:
        rate += float(walk.problem.decay(0.0, points).abs().nanmedian())
    steps, longest = STEADY_STEPS[0], longest_step(walk, box, points, rng)
    h = min(0.25 / steps / (rate or 1.0), longest)
    for _ in range(LENGTHENINGS):
        averager = replace(averager, walk=replace(walk, end=h * steps), levels=(Level(steps),))
        share = remaining(followed(averager, starts, steps, rng))
        if not share > left or steps == STEADY_STEPS[1]:
            break
        # Far from stopping, a path goes four times as long.
        growth = 4 if share > 0.9 else 2 if share > math.sqrt(left) else 1.4
        h, steps = (h * growth, steps) if h * growth <= longest else (h, 2 * steps)
    if not share <= HOPELESS:
        raise SolveError(
            f"The paths do not stop: after a time of {h * steps:.3g}, {min(share, 1):.0%} of their "
            "weight is left. So there is no one steady state, or it rests on events too rare to "
            "sample. Give a 'dirichlet' face that paths reach, a positive 'decay', or a 'time.end'."
        )
    return averager


def reached_faces(walk: Walk, visits: list[Visit]) -> dict[str, float]:
    """Return the share of paths that pass each face which needs a condition and has none.

    A face needs none if the noise across it vanishes there, and the drift does not lead out.
    """
    problem, domain, step = walk.problem, walk.problem.domain, walk.step
    ends = (domain.low, domain.high)
    bare = [f for f, c in problem.faces.items() if c is None and math.isfinite(ends[f[1]][f[0]])]
    if not bare:
        return {}
    start = visits[0].points
    usual = step.variance_rates(visits[0].time, start).sqrt().mean(dim=0)
    speed = step.dynamics.drift(visits[0].time, start).abs().mean(dim=0)
    low, high = start.new_tensor(ends)[:, : domain.dimension]
    passed = start.new_zeros(2, *start[:, : domain.dimension].shape)
    for visit in visits[1:]:
        axes, at = visit.points[:, : domain.dimension], step.confined(visit.points)
        noisy = step.variance_rates(visit.time, at).sqrt() > VANISHING * usual
        drift = step.dynamics.drift(visit.time, at)
        for side, (beyond, outward) in enumerate([(axes < low, -drift), (axes > high, drift)]):
            needs = beyond & (noisy | (outward > VANISHING * speed))
            weights = needs * visit.weights[:, None].clamp_max(1)
            passed[side, visit.rows] = passed[side, visit.rows].maximum(weights)
    shares: dict[str, Tensor] = {}
    for axis, side in bare:
        name = face_keys(domain, (axis, side))[-1]
        shares[name] = passed[side, :, axis].maximum(shares.get(name, passed.new_zeros(())))
    return {name: float(share.mean()) for name, share in shares.items() if share.any()}
