"""Choosing each step with diffusion, so that its own error is a share of the tolerance."""

import math
import statistics
from dataclasses import dataclass
from itertools import pairwise

import torch

from solver.accuracy.norm import CONSTANT
from solver.accuracy.paths import TimeLevel, control_points, step_error
from solver.methods.run import Run
from solver.methods.schedule import Strain, stops_of
from solver.sampling.sampler import Sample
from solver.tensors import weighted_std

# A step over a share s of the run may have an error of STEP_SHARE * s^POWER tolerances. The power
# is below 1 because diffusion damps most of these errors before they can add up.
STEP_SHARE, POWER = 0.25, 0.8
# Halving a step cuts a smooth solution's local error by 4 or more. Below this power of the step,
# the error is the last fit's noise, or comes from rough data such as a jump.
SMOOTH_POWER = 1.25
# Noise is up to this many times the last fit's residual, and no reason for a shorter step.
NOISE = 2.5
# A step's error below this share of that residual cannot be told from it.
UNSEEN = 0.08
# The error from rough data is soon smoothed away, so a step shrinks for it to this share of the
# interval between saved times, and no further. A rule made for jumps needs less.
ROUGH_SHARE, JUMP_SHARE = 1 / 512, 1 / 16
# How much the flow may deform the box in the first step tried, and in one that the budget has
# lengthened: splitting the flow from the diffusion turns unstable beyond that.
FIRST_STRAIN, MAX_STRAIN = 0.3, 0.5
MAX_TRIES, SLACK = 5, 4.0
MAX_GROWTH = 2.0
# In a long solve, steps change slowly, and checking each would cost more than fitting it.
CHECK_EVERY = 4
# It also keeps the length of a step that would change by less than this, so that feet are reused.
STEADY = 0.08
# Steps are few enough to leave each this many times its preparation for training, if it needs it.
TRAINING_NEEDED = 3.0
SAMPLE = 1024
TRIMMED = 3


@dataclass(frozen=True)
class Stride:
    """A step with diffusion: its end, and how many steps are left with it."""

    stop: float
    remaining: int
    error: float = 0.0
    """Its own relative error."""
    next: float = 0.0
    """The length that the step after it tries first."""
    hurried: bool = False
    """Whether the time budget kept it from being shorter."""
    reckless: bool = False
    """Whether it is so long that it may miss what the data do, unseen by any estimate."""


class StepControl:
    """Compares each step with two half steps on a few points, before anything is fitted."""

    def __init__(self, run: Run, rigid: bool) -> None:
        """`rigid` says that the flow is affine, so that no step is too long to be stable."""
        self._run, problem, timing = run, run.problem, run.transport.timing
        self._order = run.settings.diffusion_order or 2
        self._switches, self._stops = timing.switches, stops_of(run)
        unit = problem.end / Strain(run).between(0, problem.end)
        self._longest = min(timing.longest_stride, run.transport.longest_step())
        self._stable = math.inf if rigid else MAX_STRAIN * unit
        self._first = min(problem.end, run.transport.gentle_step(), FIRST_STRAIN * unit)
        self._costs: list[float] = []

    def note_cost(self, preparing: float, training: float) -> None:
        """Note how long a step took. Training that could be cut short counts only in part."""
        seconds = preparing + min(training, TRAINING_NEEDED * preparing)
        if len(self._run.steps) > 1 and not self._run.transport.smooths_jumps(self._run.time):
            self._costs.append(seconds)

    def usual_cost(self) -> float:
        """Return the seconds that a step needs, judged by the latest ones.

        Long steps cost more than short ones, which must not be a reason to lengthen them further.
        """
        costs = self._costs or [0.0]
        return min(statistics.fmean(costs[-2 * CHECK_EVERY :]), 2.5 * min(costs))

    def next(self) -> Stride:
        """Plan the step after the run's latest."""
        run, end, now = self._run, self._run.problem.end, self._run.time
        last, shortest = run.steps[-1].metrics, min(self._shortest(), self._stable)
        stop = next(t for t in self._stops if t > now)
        wanted = last.get("next_step", self._first)
        length = _dividing(stop - now, max(min(wanted, self._longest), shortest))
        settled = len(run.steps) > 4 * CHECK_EVERY and now not in self._stops
        if settled and abs(length / (before := now - run.steps[-2].time) - 1) < STEADY:
            length = _dividing(stop - now, before * (1 + 1e-9))
        every = CHECK_EVERY * (4 if last.get("hurried") else 1)
        if settled and len(run.steps) % every:
            error, rough, following = last["step_error"], False, wanted
        else:
            length, error, rough = self._checked(length, stop, shortest)
            growth = min(max(self._factor(length, error), 1.4 if rough else 0.8), MAX_GROWTH)
            # A step that a saved time has cut short says little about the next.
            cut = error <= self._allowed(length) and length == stop - now
            following = max(length * growth, wanted if cut else 0.0)
        usual = max(min(following, self._longest), length)
        remaining = math.ceil((end - now) / usual - 1e-9)
        if rough or (not settled and following > 1.2 * length):
            remaining = min(remaining, math.ceil(8 * math.log2(1 + (end - now) / usual)))
        return Stride(
            stop if now + length > stop - 1e-9 * length else now + length,
            max(remaining, sum(t > now for t in self._stops)),
            error,
            following,
            hurried=error > self._allowed(length) and length <= 1.3 * shortest,
            reckless=length > 2 * self._longest,
        )

    def _checked(self, length: float, stop: float, shortest: float) -> tuple[float, float, bool]:
        """Shorten a step until its error is allowed. Also tells whether the data are rough."""
        run, now = self._run, self._run.time
        interval = next(b - a for a, b in pairwise(run.problem.saved_times) if b > now)
        importance = run.importance(run.networks[-1].in_precision(run.dtype))
        sample = run.sampler.draw(SAMPLE, importance, run.rng)
        cost = run.transport.cost(now, now + length)
        sample = control_points(
            math.isqrt(cost * run.transport.cost(now + length / 2, now + length)),
            sample,
            importance(sample.points),
            run.rng,
        )
        error, rough = self._error(sample, now + length), False
        if run.transport.smooths_jumps(now):
            shortest = max(shortest, JUMP_SHARE * interval)
        # A step like the one before is kept unless it is far out, as few points judge it.
        slack = 1 if now in (0.0, *self._stops) else SLACK
        for _ in range(MAX_TRIES):
            least = max(shortest, ROUGH_SHARE * interval * rough)
            if error <= slack * self._allowed(length) or length <= 1.3 * least:
                break
            shrink = min(max(self._factor(length, error), 0.3), 0.6)
            shorter = _dividing(stop - now, max(length * shrink, least))
            smaller = self._error(sample, now + shorter)
            rough = smaller > error * (shorter / length) ** SMOOTH_POWER
            if rough and error < NOISE * self._noise():
                break
            length, error = shorter, smaller
        return length, error, rough or run.transport.smooths_jumps(now)

    def _shortest(self) -> float:
        """Return the shortest step that the budget allows, if steps may also grow steadily."""
        run, end, now = self._run, self._run.problem.end, self._run.time
        affordable = max(1.0, run.budget.left(1) / max(1.1 * self.usual_cost(), 1e-3))
        since = now - max(t for t in (0.0, *self._switches) if t <= now)
        even = (end - now) / affordable
        if affordable < 16:
            return even
        since = max(since, even / 64)
        return min(even, since * math.expm1(6 * math.log1p((end - now) / since) / affordable))

    def _allowed(self, length: float) -> float:
        """Return the local error allowed. Early steps get more, as they are the hardest."""
        run = self._run
        share = max(length / run.problem.end, length / (run.time + length) / 8)
        return max(
            STEP_SHARE * run.settings.tolerance * float(share**POWER), UNSEEN * self._noise()
        )

    def _noise(self) -> float:
        """Return the last fit's residual, as far as that is small enough to be called noise."""
        return float(min(self._run.steps[-1].metrics["residual"], self._run.settings.tolerance / 2))

    def _factor(self, length: float, error: float) -> float:
        return float(0.9 * (self._allowed(length) / max(error, 1e-30)) ** (1 / self._order))

    def _error(self, sample: Sample, stop: float) -> float:
        """Return a step's relative error, with most points moved to where the flow takes them."""
        run, transport = self._run, self._run.transport
        moment = TimeLevel(run.time, run.networks[-1].in_precision(run.dtype))
        moved = transport.motion.trace(sample.points, moment.time, stop, None, coarse=True).points
        follows = ~transport.walls.outside(moved)
        follows[::4] = False
        points = run.box.wrap_points(torch.where(follows[:, None], moved, sample.points))
        errors = step_error(transport, moment, stop, points) * sample.weights.sqrt()
        error, trimmed = (
            float(part.norm() / sample.weights.sum().sqrt())
            for part in (errors, errors.abs().clamp_max(errors.abs().topk(TRIMMED).values[-1]))
        )
        # At the size of the last fit's noise, one or two points prove nothing.
        if error < 2 * NOISE * self._noise() * run.deviation:
            error = trimmed
        if run.deviation > error / self._allowed(stop - moment.time):
            return error / run.deviation
        values = transport.step(moment.field, moment.time, stop)(points)
        scale = max(run.deviation, weighted_std(values, sample.weights))
        return error / (
            scale if scale > CONSTANT * values.abs().max() else float(values.abs().max()) or 1.0
        )


def _dividing(interval: float, length: float) -> float:
    """Return the longest step, up to this length, of which a whole number fill the interval."""
    return interval / math.ceil(interval / length - 1e-9)
