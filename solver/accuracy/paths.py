"""The error of a solution that nobody knows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, Random
from solver.transport.splitting import Numbered
from solver.transport.step import Transport

# Values of a network that each part of an estimate may take for each step behind it, and in all;
# then its least and most paths.
FIT_VALUES, FIT_PATHS = (100_000, 3_000_000), (256, 4096)
STEP_VALUES, STEP_PATHS = (200_000, 3_000_000), (32, 1024)
CONTROL_VALUES, CONTROL_POINTS = 200_000, (16, 192)
# A step's own error is dear to find and much like its neighbours', so few steps stand for all.
STEP_GROUPS = 6
MOST_VALUES, FEWEST_PATHS = 6_000_000, 16
LATEST_FITS, EARLIER_FITS = 16, 48
# Paths go back to the first saved time that is this many steps away, and take its estimate.
HORIZON = 24
ALONG_PATHS = "local errors along random paths"


@dataclass(frozen=True)
class TimeLevel:
    """The network at the end of a step. `error` is its estimated RMS error, at a saved time."""

    time: float
    field: Field
    error: float | None = None
    step_error: float | None = None  # of the step that led here, if it was measured
    factor: float = 1.0  # by which that step was scaled to keep the mass
    residual: float = 0.0  # of its fit


@dataclass(frozen=True)
class Estimate:
    """Errors at the points of a sample, as squares (N,) that are right in any weighted sum."""

    method: str
    values: Tensor  # the best guess at the true solution
    errors: Tensor  # the part of the error that is known at each point
    from_fits: Tensor
    from_steps: Tensor
    from_both: Tensor  # twice their product: a fit can smooth away a step's error, or add to it
    largest: float


def traced_estimate(truth: Field, field: Field, t: float, sample: Sample) -> Estimate:
    """Without diffusion, characteristics give the true value, so the error is measured."""
    values = truth(sample.points)
    errors = field(sample.points) - values
    method = "traced characteristics" if t else "initial condition"
    return Estimate(
        method, values, errors, errors**2, 0 * errors, 0 * errors, float(errors.abs().max())
    )


def path_estimate(
    transport: Transport | Numbered,
    history: Sequence[TimeLevel],
    sample: Sample,
    structure: Tensor,
    rng: Random,
    negligible: float,
    thoroughness: float = 1.0,
) -> Estimate:
    """Estimate the error of the last network of a history, with diffusion.

    The error obeys the equation itself, with each step's local error as its source. So it is the
    mean, over random paths, of the local errors met on the way back (Feynman-Kac). A local error
    has two parts: what the fit missed, and the step's own error, known from two half steps.
    `thoroughness` is the share of the usual paths to follow.
    """
    last, before, step = history[-1], history[-2], partial(transport.step, negligible=negligible)
    values = last.factor * step(before.field, before.time, last.time)(sample.points)
    errors = last.field(sample.points) - values
    starts = [n for n, level in enumerate(history[:-HORIZON]) if level.error is not None]
    history = history[starts[-1] if starts else 0 :]
    steps, stands_for = len(history) - 1, _representatives(history, rng)
    # Of a long past, the latest fits count one by one, and a sample of the others stands for them.
    every = math.ceil(steps / EARLIER_FITS)
    fit_stands_for = dict.fromkeys(range(steps - LATEST_FITS - every // 2, 1, -every), every)
    fit_stands_for |= dict.fromkeys([1, *range(max(steps - LATEST_FITS, 0) + 1, steps + 1)], 1)
    fit_stands_for |= {} if history[0].time else {0: 1}
    costs = [transport.cost(a.time, b.time) for a, b in pairwise(history)]
    cost = transport.cost((before.time + last.time) / 2, last.time)

    def missed(index: int, points: Tensor) -> Tensor:
        now, earlier = history[index], history[index - 1]
        if index not in fit_stands_for:
            return torch.zeros_like(points[:, 0])
        target = step(earlier.field, earlier.time, now.time) if index else transport.initial
        return fit_stands_for[index] * (now.field(points) - now.factor * target(points))

    def missed_before(index: int, points: Tensor) -> Tensor:
        return (missed(index, points) if index < steps else 0 * points[:, 0])[None]

    def stepped_and_missed(index: int, points: Tensor) -> Tensor:
        now, error = history[index], torch.zeros_like(points[:, 0])
        if index in stands_for:
            error = step_error(transport, history[index - 1], now.time, points, negligible)
            error = stands_for[index] * (error + (now.factor - 1) * now.field(points))
        return torch.stack([error, missed(index, points)])

    affordable = min(steps * FIT_VALUES[0], FIT_VALUES[1]) // sum(costs)
    count, paths = _points_and_paths(_within(affordable, FIT_PATHS), thoroughness)
    rows, chance = rng.thin(_proposal(sample, structure, errors), count)
    (sums,), weights = _along_paths(
        transport, history, missed_before, sample.points[rows], paths, rng
    )
    inherited = (history[0].error or 0.0) * weights if history[0].time else 0.0
    cross = 2 * errors[rows] * sums.mean(dim=0)
    from_fits = (errors**2).index_add(0, rows, (cross + _square(sums) + inherited**2) / chance)
    peak = max(errors.abs().max(), (errors[rows] + sums.mean(dim=0)).abs().max())

    affordable = min(steps * STEP_VALUES[0], STEP_VALUES[1]) // (
        cost * sum(costs[index - 1] for index in stands_for)
    )
    count, paths = _points_and_paths(_dear(affordable, STEP_PATHS, cost**2, 6), thoroughness)
    rows, chance = rng.thin(_proposal(sample, structure), count)
    (sums, fits), _ = _along_paths(
        transport, history, stepped_and_missed, sample.points[rows], paths, rng
    )
    product = _square(sums + fits) - _square(sums) - _square(fits)
    from_both = torch.zeros_like(errors).index_add(0, rows, product / chance)
    from_steps = torch.zeros_like(errors).index_add(0, rows, _square(sums) / chance)
    largest = float(peak + sums.mean(dim=0).abs().max())
    return Estimate(ALONG_PATHS, values, errors, from_fits, from_steps, from_both, largest)


def step_error(
    transport: Transport | Numbered,
    start: TimeLevel,
    stop: float,
    points: Tensor,
    negligible: float,
) -> Tensor:
    """Return the error (N,) of one step, by Richardson's comparison with two half steps."""
    middle, step = (start.time + stop) / 2, partial(transport.step, negligible=negligible)
    whole = step(start.field, start.time, stop)
    halves = step(step(start.field, start.time, middle), middle, stop)
    usual = transport.problem.settings.diffusion_order or 2
    order = transport.order if isinstance(transport, Numbered) else usual
    return (whole(points) - halves(points)) / (1 - 0.5**order)


def control_points(cost: int, sample: Sample, structure: Tensor, rng: Random) -> Sample:
    """Thin a sample to as many points as `step_error` can afford, for a step of this cost."""
    count = _dear(CONTROL_VALUES // cost**2, CONTROL_POINTS, cost**2, 3)
    rows, chance = rng.thin(_proposal(sample, structure), count)
    return Sample(sample.points[rows], sample.weights[rows] / chance)


def _representatives(history: Sequence[TimeLevel], rng: Random) -> dict[int, float]:
    """Draw one step from each group of neighbours, with the factor that makes it stand for all."""
    sizes = [level.step_error or 0.0 for level in history[1:]]
    sizes = [size + sum(sizes) / len(sizes) / 4 + TINY for size in sizes]
    chosen = {}
    # The first step is unlike the others if the data are rough, so it stands for itself.
    rest = np.arange(1, len(sizes))
    groups = np.array_split(rest, min(STEP_GROUPS, math.ceil(len(rest) / 4))) if len(rest) else []
    for group in [np.arange(1), *groups]:
        weights = torch.tensor([sizes[i] for i in group], dtype=torch.float64, device=rng.device)
        pick = int(rng.choice(weights, 1))
        chosen[int(group[pick]) + 1] = float(weights.sum() / weights[pick])
    return chosen


def _along_paths(
    transport: Transport | Numbered,
    history: Sequence[TimeLevel],
    local: Callable[[int, Tensor], Tensor],
    points: Tensor,
    paths: int,
    rng: Random,
) -> tuple[Tensor, Tensor]:
    """Sum n kinds of local error (n, N) along paths back from each point: (n, paths, N).

    Also returns the mean weight (N,) with which the paths arrive.
    """
    points = points.repeat(paths, 1)
    weights, terms = torch.ones_like(points[:, 0]), []
    for index in reversed(range(len(history))):
        terms.append(weights * local(index, points).nan_to_num(0.0))
        if index:
            t, dt = history[index].time, history[index].time - history[index - 1].time
            points, gain = transport.random_foot(points, t, dt, history[index - 1].field, rng)
            weights = weights * gain
    sums = torch.stack(terms).sum(dim=0)
    return sums.view(len(sums), paths, -1), weights.view(paths, -1).mean(dim=0)


def _square(sums: Tensor) -> Tensor:
    """Estimate the square of the mean of (paths, N), from products of two paths.

    Some of the paths' scatter is left in, so that an estimate which is mostly noise is too high.
    """
    doubt = min(0.5, sums.shape[1] ** -0.5)
    return sums.mean(dim=0) ** 2 - (1 - doubt) * sums.var(dim=0) / len(sums)


def _points_and_paths(total: int, thoroughness: float) -> tuple[int, int]:
    """Share paths among points. Many from each point are needed to find an error that is small."""
    total = max(round(thoroughness * total), min(total, FEWEST_PATHS))
    paths = max(2, round(math.sqrt(total) / 4))
    return total // paths, paths


def _proposal(sample: Sample, structure: Tensor, errors: Tensor | None = None) -> Tensor:
    """Prefer the points at which squared errors are likely to be large."""
    shape = structure / structure.max().clamp_min(TINY)
    masses = [sample.weights * part for part in (shape**4, shape)]
    masses += [] if errors is None else [sample.weights * errors.abs()]
    return sum((mass / mass.sum().clamp_min(TINY) for mass in masses), sample.weights / 2)


def _dear(count: int, bounds: tuple[int, int], cost: int, fewest: int) -> int:
    """Keep a count within bounds, unless even the lower one would take too many values."""
    return min(_within(count, bounds), max(MOST_VALUES // cost, fewest))


def _within(count: int, bounds: tuple[int, int]) -> int:
    return min(max(count, bounds[0]), bounds[1])


def root_of(squares: Tensor, weights: Tensor) -> float:
    """Return the root of a weighted sum of estimated squares, which noise may make negative."""
    return math.sqrt(max(float(weights @ squares), 0.0))
