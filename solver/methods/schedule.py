"""Where the steps end."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from solver.methods.run import Run
from solver.solution.estimates import control_points, root_of, step_error

STRAIN_POINTS, STRAIN_CELLS = 128, 64
# Wide enough that a jump in the velocity counts as strain.
DIFFERENCE = 0.02
# The time step's share of the tolerance.
STEP_SHARE = 0.4
# Halving a step cuts a smooth solution's local error by 4 or more. If it does far less, the data
# are rough: that error is soon smoothed away, so the step shrinks to this share of the interval
# between saved times and no further.
ROUGH_SHARE = 1 / 64
MAX_TRIES = 4
MAX_GROWTH = 2.5
# A step is planned to take at least this many times what it costs without any training.
OVERHEADS = 2.0
CONTROL_SAMPLE = 2048


class Strain:
    """How much the flow has deformed the box by each time: the integral of its gradient's size."""

    def __init__(self, run: Run) -> None:
        problem, box = run.problem, run.box
        points = problem.domain.sample(STRAIN_POINTS, 0, box.low.device)
        moves = torch.diag(DIFFERENCE * box.half)
        around = points[:, None] + torch.cat([moves, -moves])
        around = around.clamp(box.low, box.high - 1e-9 * box.half).flatten(0, 1)
        cells = STRAIN_CELLS if problem.velocity.uses_time else 1
        self._times = np.linspace(0, problem.end, cells + 1)
        rates = []
        for t in (self._times[1:] + self._times[:-1]) / 2:
            velocity = run.transport.motion.terms(float(t), around) / box.half[: box.dimension]
            ahead, behind = velocity.view(STRAIN_POINTS, 2, -1).unbind(dim=1)
            squares = ((ahead - behind) / (2 * DIFFERENCE)).square().sum(dim=1)
            rates.append(math.sqrt(float(squares.mean()) / max(box.dimension, 2)))
        # A flow that stands still for a while must still pass that time.
        padded = np.array(rates) + 0.1 * np.mean(rates) + 1e-12 / problem.end
        self._totals = np.concatenate([[0], np.cumsum(padded) * problem.end / cells])

    def between(self, start: float, stop: float) -> float:
        """Return the strain from one time to another."""
        first, last = np.interp([start, stop], self._times, self._totals)
        return float(last - first)

    def cuts(self, start: float, stop: float, strain: float) -> list[float]:
        """Return the ends of equal pieces of an interval, each with at most this strain."""
        first, last = np.interp([start, stop], self._times, self._totals)
        levels = np.linspace(first, last, max(1, math.ceil((last - first) / strain - 1e-6)) + 1)
        return [*np.interp(levels[1:-1], self._totals, self._times).tolist(), stop]


def even_times(saved_times: tuple[float, ...], steps: int) -> list[float]:
    """Return the ends of so many steps, as equal as the saved times allow."""
    lengths = np.diff(saved_times)
    counts = np.maximum(1, np.floor((steps - len(lengths)) * lengths / lengths.sum())).astype(int)
    while counts.sum() < steps:
        counts[np.argmax(lengths / counts)] += 1
    pieces = zip(saved_times, saved_times[1:], counts, strict=False)
    return [t for a, b, count in pieces for t in np.linspace(a, b, count + 1)[1:].tolist()]


@dataclass(frozen=True)
class Stride:
    """A step with diffusion: its end, its own relative error, and how many steps may follow."""

    stop: float
    error: float
    remaining: int
    hurried: bool = False
    """Whether the time budget kept it from being shorter."""


class StepControl:
    """Chooses each step with diffusion so that its own error is a share of the tolerance."""

    def __init__(self, run: Run) -> None:
        self._run = run
        problem, timing = run.problem, run.transport.timing
        self._order = run.settings.diffusion_order or 2
        near = 1e-7 * problem.end
        switches = [
            s for s in timing.switches if min(abs(s - t) for t in problem.saved_times) > near
        ]
        self._stops = sorted({*problem.saved_times, *switches})
        self._longest = min(timing.longest_stride, run.transport.longest_step())
        self._length = problem.end / 2
        if len(run.steps) > 1:
            self._length = run.time - run.steps[-2].time
        self.overhead = 0.0
        """The seconds that the cheapest step so far has taken."""

    def next(self) -> Stride:
        """Plan the step after the run's latest."""
        run, end = self._run, self._run.problem.end
        now, moment = run.time, run.history()[-1]
        stop = next(t for t in self._stops if t > now)
        interval = next(t for t in run.problem.saved_times if t > now) - now
        affordable = max(1.0, run.budget.left(1) / max(OVERHEADS * self.overhead, 1e-3))
        shortest = (end - now) / affordable

        guide = run.guide(moment.field)
        sample = run.sampler.draw(CONTROL_SAMPLE, guide, run.rng)
        sample = control_points(run.transport, sample, guide(sample.points), run.rng)
        floor = run.steps[-1].metrics["residual"] / 4
        length, before = min(self._length, self._longest), None
        for _ in range(MAX_TRIES):
            length = (stop - now) / math.ceil((stop - now) / max(length, shortest) - 1e-9)
            error = self._error(sample.points, sample.weights, now + length)
            share = max(length / end, length / (now + length) / 4)
            allowed = max(STEP_SHARE * run.settings.tolerance * share, floor)
            factor = 0.85 * (allowed / max(error, 1e-30)) ** (1 / self._order)
            rough = before is not None and before[1] < error * (before[0] / length) ** 1.25
            least = max(shortest, ROUGH_SHARE * interval if rough else 0.0)
            if error <= allowed or length <= 1.3 * least:
                break
            before, taken = (length, error), length
            length = max(length * min(max(factor, 0.15), 0.7), least)
        else:
            length = taken
        self._length = length * min(max(factor, 1.5 if rough else 0.7), MAX_GROWTH)
        arrives = now + length > stop - 1e-9 * length
        remaining = math.ceil((end - now) / max(length, min(self._length, self._longest)) - 1e-9)
        remaining = max(remaining, sum(t > now for t in self._stops))
        hurried = error > allowed and length <= 1.3 * shortest
        return Stride(stop if arrives else now + length, error, remaining, hurried)

    def _error(self, points: torch.Tensor, weights: torch.Tensor, stop: float) -> float:
        """Return a step's relative error, on the points and on where the flow takes them."""
        run, moment = self._run, self._run.history()[-1]
        transport = run.transport
        moved = transport.motion.trace(points, moment.time, stop, None, coarse=True).points
        follows = ~transport.walls.outside(moved)
        follows[::4] = False
        points = run.box.domain.wrap(torch.where(follows[:, None], moved, points))
        errors = step_error(transport, moment, stop, points)
        scale = run.deviation
        if not scale or run.deviation < errors.abs().max() / run.settings.tolerance:
            values = transport.step(moment.field, moment.time, stop)(points)
            centred = values - weights @ values / weights.sum()
            scale = max(scale, root_of(centred**2, weights)) or float(values.abs().max()) or 1.0
        return root_of(errors**2, weights) / scale
