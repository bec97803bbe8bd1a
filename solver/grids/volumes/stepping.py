"""An L-stable implicit step of order four, with error control.

The scheme is the implicit part of ARK4(3)6L[2]SA: Kennedy and Carpenter, Additive Runge-Kutta
schemes for convection-diffusion-reaction equations, Applied Numerical Mathematics 44 (2003).
Its five implicit stages share one matrix. Steps are a span over a power of two, so that a matrix
is factored once for many of them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn, Protocol

import numpy as np

from solver.grids.volumes.mesh import Array

GAMMA = 1 / 4
STAGE_TIMES = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)
_ROWS: tuple[list[float], ...] = (
    [],
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
)
_THIRD_ORDER = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
)
TABLEAU = tuple(np.array(row) for row in _ROWS)
ERROR_WEIGHTS = np.append(TABLEAU[-1], GAMMA) - _THIRD_ORDER

# Data are read this share of a span away from its ends, where they may jump.
MARGIN = 1e-9
# A step is the span over 2 to a power between these, and grows by at most 2 to the last.
SHALLOWEST, DEEPEST, FASTEST_GROWTH = 2, 44, 3
# What a jump leaves in the stiff parts of u takes a few steps to die, and would spoil values
# within them. So the first step is shorter than the first wanted time by 2 to this power.
SETTLING = 3
# Where factoring is dear, a step only doubles after so many of one size.
PATIENCE = 6
# A step whose iteration fails counts as having this error. A fixed one is halved so many times.
DIVERGED, MOST_SPLITS = 2.0, 24

Size = Callable[[Array], float]
"""Measures a change of u. 1 is the error that a step may make."""
Norm = Callable[[float, Array], Size]
"""Gives that measure for a time, and for u then."""


class DivergedError(Exception):
    """The iteration of a stage has failed. A shorter step may succeed."""


class Equations(Protocol):
    """M(t) du/dt = f(t, u), with the solver of its implicit stages."""

    @property
    def dear(self) -> bool:
        """Whether factoring a matrix costs as much as several steps."""

    def mass(self, t: float) -> Array:
        """Return the diagonal of M."""

    def rate(self, t: float, u: Array) -> Array:
        """Return f."""

    def prepare(self, t: float, factor: float, u: Array, resized: bool) -> None:
        """Get ready for a step from u, which may be `resized` or the first of its span."""

    def stage(
        self,
        t: float,
        factor: float,
        base: Array,
        known: list[Array],
        norm: Callable[[Array], Size],
    ) -> Array:
        """Solve factor * M (u - base) = f(t, u). `known` has u at the start and at each stage."""

    def damped(self, right: Array) -> Array:
        """Solve (factor * M - df/du) x = right, with the factor of the last stage."""

    def check(self, stride: "Stride") -> None:
        """Raise if a step has led to where the equation makes no sense."""

    def give_up(self, t: float, u: Array) -> NoReturn:
        """Raise with the reason why no step can be taken from u."""


@dataclass(frozen=True)
class Stride:
    """An accepted step, with u and du/dt at its ends. After a jump, du/dt at the start is None."""

    start: float
    stop: float
    level: int
    before: Array
    after: Array
    first_rate: Array | None
    last_rate: Array

    def at(self, t: float) -> Array:
        """Return u within the step, by Hermite's interpolation."""
        length = self.stop - self.start
        s, change = (t - self.start) / length, self.after - self.before
        bend = length * self.last_rate - change
        if self.first_rate is not None:
            bend = s * bend + (1 - s) * (change - length * self.first_rate)
        return self.before + s * change - s * (1 - s) * bend


class Stepper:
    """Carries u over a span of time in which the data are smooth."""

    def __init__(self, equations: Equations, norm: Norm, start: float, stop: float) -> None:
        self._equations, self._norm, self._start, self._stop = equations, norm, start, stop
        self._margin = max(MARGIN * (stop - start), 8 * math.ulp(stop))
        self._level = -1

    def controlled(
        self, u: Array, earliest: float, longest: Callable[[float, float], float]
    ) -> Iterator[Stride]:
        """Take steps that the norm and `longest` allow. u is wanted from `earliest` on."""
        share = (earliest - self._start) / (self._stop - self._start)
        level = min(math.ceil(SETTLING - math.log2(share)), DEEPEST)
        done, repeats, failures, rate = 0, 0, 0, None
        while done < 1 << DEEPEST:
            start, stop = self._times(done, level)
            if stop - start > longest(start, stop) and level < DEEPEST:
                level += 1
                continue
            try:
                stride, error = self._step(done, level, u, rate, checked=True)
            except DivergedError:
                error = DIVERGED
            # The estimate goes with the fourth power of the step.
            room = -math.log2(min(max(error, 1e-12), 1e12)) / 4 - 0.15
            if error > 1:
                failures, repeats = failures + 1, 0
                level += max(min(math.ceil(-room), 6), 1 if failures == 1 and done else 3)
                if level > DEEPEST:
                    self._equations.give_up(start, u)
                continue
            self._equations.check(stride)
            yield stride
            u, rate, repeats, failures = stride.after, stride.last_rate, repeats + 1, 0
            done += 1 << (DEEPEST - level)
            aligned = (done & -done).bit_length() - 1 - (DEEPEST - level)
            growth = min(math.floor(room), aligned, FASTEST_GROWTH, level - SHALLOWEST)
            if growth > (self._equations.dear and repeats < PATIENCE):
                level, repeats = level - growth, 0

    def repeated(self, u: Array, levels: Sequence[int]) -> Iterator[Stride]:
        """Take steps of given levels: each is the span over 2 to its level."""
        done, rate, pending = 0.0, None, [(level, 0) for level in reversed(levels)]
        while pending:
            level, splits = pending.pop()
            try:
                stride, _ = self._step(done, level, u, rate, checked=False)
            except DivergedError:
                if splits == MOST_SPLITS:
                    self._equations.give_up(self._times(done, level)[0], u)
                pending += [(level + 1, splits + 1)] * 2
                continue
            self._equations.check(stride)
            yield stride
            u, rate, done = stride.after, stride.last_rate, done + 2.0 ** (DEEPEST - level)

    def _times(self, done: float, level: int) -> tuple[float, float]:
        first = done * 0.5**DEEPEST
        last, span = first + 0.5**level, self._stop - self._start
        return self._start + first * span, self._stop if last >= 1 else self._start + last * span

    def _step(
        self, done: float, level: int, u: Array, rate: Array | None, checked: bool
    ) -> tuple[Stride, float]:
        start, stop = self._times(done, level)
        equations, length = self._equations, (self._stop - self._start) * 0.5**level
        low, high = self._start + self._margin, self._stop - self._margin
        times = [min(max(start + share * length, low), high) for share in STAGE_TIMES]
        factor = 1 / (GAMMA * length)
        resized, self._level = level != self._level, level
        equations.prepare(times[1], factor, u, resized)
        rates, values = np.empty((len(times), len(u))), [u]
        rates[0] = equations.rate(times[0], u) / equations.mass(times[0]) if rate is None else rate
        norm = partial(self._norm, stop)
        for stage in range(1, len(times)):
            base = u + (length * TABLEAU[stage]) @ rates[:stage]
            values.append(equations.stage(times[stage], factor, base, values, norm))
            rates[stage] = factor * (values[-1] - base)
        stride = Stride(start, stop, level, u, values[-1], rate, rates[-1].copy())
        if not checked:
            return stride, 0.0
        # One more solve damps the estimate's stiff part, as the step damps the error's.
        error = equations.damped(equations.mass(times[-1]) * (ERROR_WEIGHTS @ rates) / GAMMA)
        measured = norm(values[-1])(error)
        return stride, measured if math.isfinite(measured) else math.inf
