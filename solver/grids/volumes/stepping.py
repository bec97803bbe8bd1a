"""An L-stable implicit step of order four, with error control.

The scheme is the implicit part of ARK4(3)6L[2]SA: Kennedy and Carpenter, Additive Runge-Kutta
schemes for convection-diffusion-reaction equations, Applied Numerical Mathematics 44 (2003).
Its five implicit stages share one matrix. Steps are a span over a power of two, so that a matrix
is factored once for many of them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from solver.errors import SolveError
from solver.grids.volumes.linear import Solver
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
# A stage with an old matrix is iterated to this share of the step's allowed error, so many times.
STAGE_ACCURACY, STAGE_ITERATIONS = 0.02, 4


class Equations(Protocol):
    """M(t) du/dt = f(t, u), with the solver of its linear part."""

    @property
    def varies(self) -> bool:
        """Whether a solver from another time is only approximate."""

    @property
    def dear(self) -> bool:
        """Whether making a solver costs as much as several steps."""

    def mass(self, t: float) -> Array:
        """Return the diagonal of M."""

    def rate(self, t: float, u: Array) -> Array:
        """Return f."""

    def solver(self, t: float, factor: float) -> Solver:
        """Return the solver for factor * M - df/du."""


Norm = Callable[[float, Array], Callable[[Array], float]]
"""Given a time and u then, measures a change of u. 1 is the error that a step may make."""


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
        self._solver: Solver | None = None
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
            stride, error = self._step(done, level, u, rate, checked=True)
            # The estimate goes with the fourth power of the step.
            room = -math.log2(min(max(error, 1e-12), 1e12)) / 4 - 0.15
            if error > 1:
                failures, repeats = failures + 1, 0
                level += max(min(math.ceil(-room), 6), 1 if failures == 1 and done else 3)
                if level > DEEPEST:
                    raise SolveError(
                        f"No step is short enough at t = {start:g}: the solution or a formula is "
                        "singular there. Check the formulas, or end the solve before that."
                    )
                continue
            yield stride
            u, rate, repeats, failures = stride.after, stride.last_rate, repeats + 1, 0
            done += 1 << (DEEPEST - level)
            aligned = (done & -done).bit_length() - 1 - (DEEPEST - level)
            growth = min(math.floor(room), aligned, FASTEST_GROWTH, level - SHALLOWEST)
            if growth > (self._equations.dear and repeats < PATIENCE):
                level, repeats = level - growth, 0

    def repeated(self, u: Array, levels: Sequence[int]) -> Iterator[Stride]:
        """Take steps of given levels: each is the span over 2 to its level."""
        done, rate = 0.0, None
        for level in levels:
            stride, _ = self._step(done, level, u, rate, checked=False)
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
        if level != self._level:
            self._solver = None  # frees the old factors before the new are made
            self._solver, self._level = equations.solver(times[1], factor), level
        rates = np.empty((len(times), len(u)))
        rates[0] = equations.rate(times[0], u) / equations.mass(times[0]) if rate is None else rate
        size = self._norm(stop, u) if equations.varies else None
        for stage in range(1, len(times)):
            base = u + (length * TABLEAU[stage]) @ rates[:stage]
            # From the last state, since `base` is far off where the start was stiff.
            value = self._stage(times[stage], factor, base, u, size)
            rates[stage] = factor * (value - base)
        stride = Stride(start, stop, level, u, value, rate, rates[-1].copy())
        if not checked:
            return stride, 0.0
        assert self._solver is not None
        # One more solve damps the estimate's stiff part, as the step damps the error's.
        error = self._solver(equations.mass(times[-1]) * (ERROR_WEIGHTS @ rates) / GAMMA)
        measured = self._norm(stop, value)(error)
        return stride, measured if math.isfinite(measured) else math.inf

    def _stage(
        self, t: float, factor: float, base: Array, u: Array, size: Callable[[Array], float] | None
    ) -> Array:
        """Solve factor * M (u - base) = f(t, u) from a guess, by Newton's method."""
        equations, guess = self._equations, u
        assert self._solver is not None
        shift, last = factor * equations.mass(t), math.inf
        for _ in range(STAGE_ITERATIONS if equations.dear else 0) if size else ():
            change = self._solver(equations.rate(t, u) - shift * (u - base))
            u, before, last = u + change, last, size(change) if size else 0.0
            if last <= STAGE_ACCURACY:
                return u
            if last > before / 2:
                break
        if size:
            self._solver = equations.solver(t, factor)
        return guess + self._solver(equations.rate(t, guess) - shift * (guess - base))
