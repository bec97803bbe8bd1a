"""Choosing the paths' steps from trial paths: how short, and how many on each level."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.errors import SolveError
from solver.expectations.averages import SOBOL_PATHS, Averager, Level, Starts, product
from solver.tensors import Random

MOST_STEPS = 4096
# A trial begins with so many paths a start, and takes this many times more while it is undecided.
TRIAL_PATHS, MORE_PATHS = 16, 4
# Below this many steps, two levels may agree by accident. Exact steps need fewer.
FEWEST_STEPS, FEWEST_EXACT_STEPS = 8, 2
# The first level's paths stray from the next's by less than this share of u, or are not trusted.
STRAY = 0.5
# A level takes at least this share of the first one's paths, as a trial can miss its variance.
LEAST_SHARE = 1 / 256
# Starts and paths that try a direction for the first Sobol coordinate, and the gain that it needs.
DIRECTION_STARTS, DIRECTION_PATHS, DIRECTION_GAIN = 16, 256, 1.15


@dataclass(frozen=True)
class _Trial:
    """One number of steps. Variances and costs are those of one path."""

    steps: int
    variance: float
    change_variance: float  # against half the steps
    cost: float  # with the path of half the steps
    change: float  # its mean square, without noise
    doubt: float  # the standard error of that
    size: float  # the mean square of u


def with_levels(
    averager: Averager, starts: Starts, least: int, bias: float, allowance: Allowance, rng: Random
) -> Averager:
    """Halve the step until that changes u by less than a share `bias`, or the work runs out.

    The averager's first level has the fewest steps to try, and the finest gets at least `least`.
    """
    walk, steps = averager.walk, averager.levels[0].steps
    if walk.exact:
        return _directed(averager, starts, rng)
    bare = walk.problem.source is None and not (walk.problem.decay and walk.problem.decay.columns)
    least = max(least, FEWEST_EXACT_STEPS if walk.step.exact and bare else FEWEST_STEPS)
    trials: list[_Trial] = []
    while steps <= MOST_STEPS:
        paths, coupled = TRIAL_PATHS, bool(trials)
        trial = _tried(averager, starts, steps, coupled, paths, rng)
        if not math.isfinite(trial.variance + trial.change_variance):
            trials, steps = [], 2 * steps
            if not allowance.budget.left():
                break
            continue
        goal, effort = bias**2 * trial.size, 2 * len(starts.times) * trial.cost
        while (
            coupled
            and steps >= least
            and abs(trial.change - goal) < 2 * trial.doubt
            and trial.doubt > goal / 2
            and paths < SOBOL_PATHS
            and allowance.covers(2 * effort * paths * MORE_PATHS)
        ):
            paths *= MORE_PATHS
            trial = _tried(averager, starts, steps, coupled, paths, rng)
        trials.append(trial)
        fine = coupled and steps >= least and trial.change <= goal + trial.doubt
        if fine or (coupled and not allowance.covers(2 * effort * TRIAL_PATHS)):
            break
        steps *= 2
    if not trials:
        raise SolveError(
            f"The paths give values that are not finite, even in {steps // 2} time steps. Check "
            "that every formula has a value wherever paths can go, and that they do not run off "
            "to infinity. If the drift is stiff, raise 'solver.max_seconds'."
        )
    return _directed(_shared(averager, trials), starts, rng)


def with_pairs(averager: Averager, starts: Starts, steps: int, rng: Random) -> Averager:
    """Take antithetic pairs if they give less noise than Sobol points alone, in so many steps."""
    steps, paths = (1, DIRECTION_PATHS) if averager.walk.exact else (steps, TRIAL_PATHS)
    choices = averager, replace(averager, mirrored=True)
    return min(choices, key=lambda choice: _noise(choice, starts, steps, paths, rng))


def _noise(averager: Averager, starts: Starts, steps: int, paths: int, rng: Random) -> float:
    means = averager.level(starts, steps, False, paths, rng, slopes=False)[:, :, 0]
    return float((means[0] - means[1]).norm())


def _tried(
    averager: Averager, starts: Starts, steps: int, coupled: bool, paths: int, rng: Random
) -> _Trial:
    started = work.meter().total
    fine, term = averager.level(starts, steps, coupled, paths, rng, slopes=False).unbind(dim=2)
    cost = (work.meter().total - started) / (fine.numel() * paths)
    variances = (paths * float((x[0] - x[1]).square().mean()) / 2 for x in (fine, term))
    cost *= 1 if coupled else 1.5
    return _Trial(steps, *variances, cost, *product(term), float(fine.mean(0).square().mean()))  # type: ignore[call-arg]


def _shared(averager: Averager, trials: list[_Trial]) -> Averager:
    """Begin at the level from which the sum is cheapest, and share the paths as Giles does."""

    def terms(first: int) -> list[tuple[float, float]]:
        later = [(trial.change_variance, trial.cost) for trial in trials[first + 1 :]]
        return [(trials[first].variance + 1e-300, trials[first].cost / 1.5), *later]

    strays = [t.change + t.change_variance > STRAY**2 * trials[-1].size for t in trials[1:]]
    trusted = max((index + 1 for index, stray in enumerate(strays) if stray), default=0)
    first = min(
        range(trusted, len(trials)), key=lambda i: sum(math.sqrt(v * c) for v, c in terms(i))
    )
    last = trials[-1]
    parts = [*terms(first), (last.change_variance / 2, 2 * last.cost)]
    best = (math.sqrt(v / c * parts[0][1] / parts[0][0]) for v, c in parts)
    *shares, beyond = (min(max(share, LEAST_SHARE), 1.0) for share in best)
    levels = tuple(Level(t.steps, share) for t, share in zip(trials[first:], shares, strict=True))
    return replace(averager, levels=levels, next_share=beyond)


def _directed(averager: Averager, starts: Starts, rng: Random) -> Averager:
    """Turn the first Sobol coordinate to where the payoff grows fastest, if that cuts the noise.

    After Imai and Tan, "A general dimension reduction technique for derivative pricing".
    """
    noises, steps = averager.walk.step.dynamics.wiener, averager.levels[0].steps
    if noises == 1 or averager.walk.guide is not None or steps > 4 * FEWEST_STEPS:
        return averager
    some = starts.at(slice(DIRECTION_STARTS))
    count = len(some.times)
    moves = averager.moves(count, DIRECTION_PATHS, steps, rng.seed())
    paid = averager.walk.payoffs(*averager.copies(some, DIRECTION_PATHS), moves)
    paid = paid.double().view(count, -1)
    slope: Tensor = (
        moves.normals[:noises].double() @ (paid - paid.mean(dim=1, keepdim=True)).flatten()
    )
    if not torch.isfinite(slope).all() or not slope.any():
        return averager
    turned = replace(averager, direction=slope / slope.norm())
    # Along that direction Sobol points already do what antithetic pairs would.
    turned = replace(turned, mirrored=averager.mirrored and not averager.walk.exact)
    noisy, other = (_noise(a, starts, steps, DIRECTION_PATHS, rng) for a in (averager, turned))
    return turned if DIRECTION_GAIN * other < noisy else averager
