"""The error of a solution that nobody knows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, Random
from solver.transport.step import Transport

# Values of a network that each part of an estimate may take, within these numbers of points.
FIT_VALUES, FIT_POINTS, FIT_PATHS = 1_500_000, (128, 2048), 3
STEP_VALUES, STEP_POINTS, STEP_PATHS = 8_000_000, (16, 256), 2
CONTROL_VALUES, CONTROL_POINTS = 500_000, (24, 512)
# Paths go back to the first saved time that is this many steps away, and take its estimate.
HORIZON = 24


@dataclass(frozen=True)
class Moment:
    """The network at the end of a step. `error` is its estimated RMS error, at a saved time."""

    time: float
    field: Field
    error: float | None = None


@dataclass(frozen=True)
class Estimate:
    """Errors at the points of a sample, as squares (N,) that are right in any weighted sum."""

    method: str
    values: Tensor  # the best guess at the true solution
    errors: Tensor  # the part of the error that is known at each point
    from_fits: Tensor
    from_steps: Tensor
    largest: float


def traced_estimate(truth: Field, field: Field, t: float, sample: Sample) -> Estimate:
    """Without diffusion, characteristics give the true value, so the error is measured."""
    values = truth(sample.points)
    errors = field(sample.points) - values
    method = "traced characteristics" if t else "initial condition"
    return Estimate(method, values, errors, errors**2, 0 * errors, float(errors.abs().max()))


def path_estimate(
    transport: Transport, history: Sequence[Moment], sample: Sample, structure: Tensor, rng: Random
) -> Estimate:
    """Estimate the error of the last network of a history, with diffusion.

    The error obeys the equation itself, with each step's local error as its source. So it is the
    mean, over random paths, of the local errors met on the way back (Feynman-Kac). A local error
    has two parts: what the fit missed, and the step's own error, known from two half steps.
    """
    last, before = history[-1], history[-2]
    values = transport.step(before.field, before.time, last.time)(sample.points)
    errors = last.field(sample.points) - values
    starts = [n for n, moment in enumerate(history[:-HORIZON]) if moment.error is not None]
    history = history[starts[-1] if starts else 0 :]
    feet, steps = transport.feet_per_point, len(history) - 1

    def missed(index: int, points: Tensor) -> Tensor:
        now, earlier = history[index], history[index - 1]
        if index == steps or (index == 0 and now.time > 0):
            return torch.zeros_like(points[:, 0])
        target = (
            transport.step(earlier.field, earlier.time, now.time) if index else transport.initial
        )
        return now.field(points) - target(points)

    def stepped(index: int, points: Tensor) -> Tensor:
        if index == 0:
            return torch.zeros_like(points[:, 0])
        return step_error(transport, history[index - 1], history[index].time, points)

    count = _within(FIT_VALUES // (FIT_PATHS * steps * feet), FIT_POINTS)
    rows, chance = rng.thin(_liking(sample, structure, errors), count)
    sums, weights = _along_paths(transport, history, missed, sample.points[rows], FIT_PATHS, rng)
    inherited = (history[0].error or 0.0) * weights if history[0].time else 0.0
    cross = 2 * errors[rows] * sums.mean(dim=0)
    from_fits = (errors**2).index_add(0, rows, (cross + _square(sums) + inherited**2) / chance)
    largest = max(errors.abs().max(), (errors[rows] + sums.mean(dim=0)).abs().max())

    count = _within(STEP_VALUES // (STEP_PATHS * steps * feet**2), STEP_POINTS)
    rows, chance = rng.thin(_liking(sample, structure), count)
    sums, _ = _along_paths(transport, history, stepped, sample.points[rows], STEP_PATHS, rng)
    from_steps = torch.zeros_like(errors).index_add(0, rows, _square(sums) / chance)
    largest = float(largest + sums.mean(dim=0).abs().max())
    method = "local errors along random paths"
    return Estimate(method, values, errors, from_fits, from_steps, largest)


def step_error(transport: Transport, start: Moment, stop: float, points: Tensor) -> Tensor:
    """Return the error (N,) of one step, by Richardson's comparison with two half steps."""
    middle = (start.time + stop) / 2
    whole = transport.step(start.field, start.time, stop)
    halves = transport.step(transport.step(start.field, start.time, middle), middle, stop)
    order = transport.problem.settings.diffusion_order or 2
    return (whole(points) - halves(points)) / (1 - 0.5**order)


def control_points(transport: Transport, sample: Sample, structure: Tensor, rng: Random) -> Sample:
    """Thin a sample to as many points as `step_error` can afford at every step."""
    count = _within(CONTROL_VALUES // transport.feet_per_point**2, CONTROL_POINTS)
    rows, chance = rng.thin(_liking(sample, structure), count)
    return Sample(sample.points[rows], sample.weights[rows] / chance)


def _along_paths(
    transport: Transport,
    history: Sequence[Moment],
    local: Callable[[int, Tensor], Tensor],
    points: Tensor,
    paths: int,
    rng: Random,
) -> tuple[Tensor, Tensor]:
    """Sum local errors along paths back from each point: (paths, N). Also their mean weight."""
    points = points.repeat(paths, 1)
    weights, sums = torch.ones_like(points[:, 0]), torch.zeros_like(points[:, 0])
    for index in reversed(range(len(history))):
        sums += weights * local(index, points).nan_to_num(0.0)
        if index:
            t, dt = history[index].time, history[index].time - history[index - 1].time
            points, gain = transport.random_foot(points, t, dt, rng)
            weights = weights * gain
    return sums.view(paths, -1), weights.view(paths, -1).mean(dim=0)


def _square(sums: Tensor) -> Tensor:
    """Estimate the square of the mean of (paths, N), with most of the paths' scatter taken out."""
    return sums.mean(dim=0) ** 2 - 0.9 * sums.var(dim=0) / len(sums)


def _liking(sample: Sample, structure: Tensor, errors: Tensor | None = None) -> Tensor:
    """Prefer the points at which squared errors are likely to be large."""
    shape = structure / structure.max().clamp_min(TINY)
    masses = [sample.weights * part for part in (shape**4, shape)]
    masses += [] if errors is None else [sample.weights * errors.abs()]
    return sum((mass / mass.sum().clamp_min(TINY) for mass in masses), sample.weights / 2)


def _within(count: int, bounds: tuple[int, int]) -> int:
    return min(max(count, bounds[0]), bounds[1])


def root_of(squares: Tensor, weights: Tensor) -> float:
    """Return the root of a weighted sum of estimated squares, which noise may make negative."""
    return math.sqrt(max(float(weights @ squares), 0.0))
