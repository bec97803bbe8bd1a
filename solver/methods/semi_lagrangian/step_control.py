"""Choosing each step with diffusion, so that its own error is a share of the tolerance."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from solver.accuracy.norm import CONSTANT, ErrorScale
from solver.accuracy.paths import TimeLevel, control_points, step_error
from solver.methods.collocation import Collocation
from solver.methods.history import History, Plan
from solver.methods.schedule import Strain, stops_of
from solver.sampling.sampler import Sample
from solver.tensors import weighted_std
from solver.transport.step import Transport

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
SAMPLE = 1024
TRIMMED = 3


class StepControl:
    """Compares each step with two half steps on a few points, before anything is fitted."""

    def __init__(self, draw: Collocation, scale: ErrorScale, past: History, rigid: bool) -> None:
        """`rigid` says that the flow is affine, so that no step is too long to be stable."""
        self._draw, self._scale, self._past = draw, scale, past
        self._transport, self._problem = draw.transport, draw.problem
        self.stops: tuple[float, ...] = ()
        self._longest, self._stable, self._first = math.inf, math.inf, draw.problem.end
        self.obey(draw.transport, rigid)

    def obey(self, transport: Transport, rigid: bool) -> None:
        """Keep the steps within what an equation allows. Coupled fields have one each."""
        end = self._problem.end
        self.stops = tuple(sorted({*self.stops, *stops_of(transport)}))
        unit = end / Strain(transport).between(0, end)
        self._longest = min(
            self._longest, transport.timing.longest_stride, transport.longest_step()
        )
        self._stable = min(self._stable, math.inf if rigid else MAX_STRAIN * unit)
        self._first = min(self._first, transport.gentle_step(), FIRST_STRAIN * unit)

    def next(self, affordable: float) -> tuple[Plan, int]:
        """Plan a step, if the budget affords so many. Also tells how many are left with it."""
        past, end, now = self._past, self._problem.end, self._past.time
        last, shortest = past[-1].plan, min(self._shortest(max(affordable, 1.0)), self._stable)
        stop = next(t for t in self.stops if t > now)
        wanted = last.next_step or self._first
        length = _dividing(stop - now, max(min(wanted, self._longest), shortest))
        settled = len(past) > 4 * CHECK_EVERY and now not in self.stops
        if settled and abs(length / (before := now - past[-2].plan.time) - 1) < STEADY:
            length = _dividing(stop - now, before * (1 + 1e-9))
        every = CHECK_EVERY * (4 if last.hurried else 1)
        if settled and len(past) % every:
            error, rough, following = last.step_error or 0.0, False, wanted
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
        plan = Plan(
            stop if now + length > stop - 1e-9 * length else now + length,
            None,
            step_error=error,
            next_step=following,
            hurried=error > self._allowed(length) and length <= 1.3 * shortest,
            reckless=length > 2 * self._longest or None,
        )
        return plan, max(remaining, sum(t > now for t in self.stops))

    def _checked(self, length: float, stop: float, shortest: float) -> tuple[float, float, bool]:
        """Shorten a step until its error is allowed. Also tells whether the data are rough."""
        transport, now = self._transport, self._past.time
        interval = next(b - a for a, b in pairwise(self._problem.saved_times) if b > now)
        sample = self._points(length)
        error, rough = self._error(sample, now + length), False
        if transport.smooths_jumps(now):
            shortest = max(shortest, JUMP_SHARE * interval)
        # A step like the one before is kept unless it is far out, as few points judge it.
        slack = 1 if now in (0.0, *self.stops) else SLACK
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
        return length, error, rough or transport.smooths_jumps(now)

    def _points(self, length: float) -> Sample:
        """Draw the few points on which a step of about this length is judged."""
        draw, transport, now = self._draw, self._transport, self._past.time
        importance = draw.importance(self._past.network.in_precision(self._problem.dtype))
        sample = draw.adaptive.draw(SAMPLE, importance, draw.rng)
        cost = transport.cost(now, now + length)
        return control_points(
            math.isqrt(cost * transport.cost(now + length / 2, now + length)),
            sample,
            importance(sample.points),
            draw.rng,
        )

    def _followed(self, sample: Sample, stop: float) -> Tensor:
        """Return a sample's points, most of them moved to where the flow takes them."""
        transport, now = self._transport, self._past.time
        moved = transport.motion.trace(sample.points, now, stop, None, coarse=True).points
        follows = ~transport.walls.outside(moved)
        follows[::4] = False
        return transport.box.domain.wrap(torch.where(follows[:, None], moved, sample.points))

    def _shortest(self, affordable: float) -> float:
        """Return the shortest step with which so many reach the end, if they may grow steadily."""
        end, now = self._problem.end, self._past.time
        since = now - max(t for t in (0.0, *self._transport.timing.switches) if t <= now)
        even = (end - now) / affordable
        if affordable < 16:
            return even
        since = max(since, even / 64)
        return min(even, since * math.expm1(6 * math.log1p((end - now) / since) / affordable))

    def _allowed(self, length: float) -> float:
        """Return the local error allowed. Early steps get more, as they are the hardest."""
        tolerance = self._problem.settings.tolerance
        share = max(length / self._problem.end, length / (self._past.time + length) / 8)
        return max(STEP_SHARE * tolerance * float(share**POWER), UNSEEN * self._noise())

    def _noise(self) -> float:
        """Return the last fit's residual, as far as that is small enough to be called noise."""
        return min(self._past[-1].state.fit.error, self._problem.settings.tolerance / 2)

    def _factor(self, length: float, error: float) -> float:
        order = self._problem.settings.diffusion_order or 2
        return float(0.9 * (self._allowed(length) / max(error, 1e-30)) ** (1 / order))

    def _error(self, sample: Sample, stop: float) -> float:
        """Return a step's relative error."""
        transport, deviation = self._transport, self._scale.deviation
        negligible = self._scale.negligible
        level = TimeLevel(self._past.time, self._past.network.in_precision(self._problem.dtype))
        points = self._followed(sample, stop)
        errors = step_error(transport, level, stop, points, negligible) * sample.weights.sqrt()
        error, trimmed = (
            float(part.norm() / sample.weights.sum().sqrt())
            for part in (errors, errors.abs().clamp_max(errors.abs().topk(TRIMMED).values[-1]))
        )
        # At the size of the last fit's noise, one or two points prove nothing.
        if error < 2 * NOISE * self._noise() * deviation:
            error = trimmed
        if deviation > error / self._allowed(stop - level.time):
            return error / deviation
        values = transport.step(level.field, level.time, stop, negligible)(points)
        scale = max(deviation, weighted_std(values, sample.weights))
        return error / (
            scale if scale > CONSTANT * values.abs().max() else float(values.abs().max()) or 1.0
        )


def _dividing(interval: float, length: float) -> float:
    """Return the longest step, up to this length, of which a whole number fill the interval."""
    return interval / math.ceil(interval / length - 1e-9)
