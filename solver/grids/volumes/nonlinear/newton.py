"""Implicit stages by Newton's method.

A factored Jacobian is kept for as long as it converges quickly: Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8.
"""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np
from scipy.sparse import csr_array

from solver.grids.volumes.linear import SingularError, Solver
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.nonlinear.system import CoupledSystem
from solver.grids.volumes.stepping import STAGE_TIMES, DivergedError, Size, Stride

# An iteration ends at this share of the step's allowed error, or fails after so many rounds.
ACCURACY, ITERATIONS = 0.03, 10
# A change that is this share of the one before calls for a new Jacobian, and a stage may have so
# many. Each is for where factoring is cheap, and where it is dear. There the new factors also
# serve the steps that follow, so they pay sooner.
SLOW, RENEWALS = (0.4, 0.15), (4, 1)
# Factors are stale once a diagonal entry has changed by this factor. A reaction that has ceased to
# be stiff would otherwise make the changes small, and the iteration would seem to have converged.
STALE = 2.0
# The iteration has stalled if it fails so many times within this share of the run.
FAILURES, PROGRESS = 100, 0.01


class Newton:
    """A coupled system as the stepper sees it."""

    def __init__(self, system: CoupledSystem) -> None:
        self._system, self.dear = system, system.dear
        self.mass, self.rate = system.mass, system.rate
        self._solver: Solver | None = None
        self._factor, self._diagonal, self._change = math.nan, np.empty(0), np.empty(0)
        self._jacobian, self._absent = csr_array((0, 0)), list[slice]()
        self._failures: list[float] = []

    def prepare(self, t: float, factor: float, u: Array, resized: bool) -> None:
        """Get ready for a step from u."""
        jacobian, shift = self._system.jacobian(t, u), factor * self.mass(t)
        owns = (slice(field, None, self._system.fields) for field in range(self._system.fields))
        self._jacobian, self._absent = jacobian, [own for own in owns if not u[own].any()]
        diagonal = np.abs(shift - jacobian.diagonal())
        if self.dear and self._solver and math.isclose(factor, self._factor, rel_tol=1e-9):
            ratios = diagonal / self._diagonal
            if ratios.min() > 1 / STALE and ratios.max() < STALE:
                return
        self._solver = None  # frees the old factors before the new are made
        try:
            self._solver = self._system.solver(jacobian, shift)
        except SingularError:
            raise DivergedError from None
        self._factor, self._diagonal = factor, diagonal

    def damped(self, right: Array) -> Array:
        """Solve (factor * M - df/du) x = right."""
        assert self._solver is not None
        try:
            change = self._change = self._solver(right)
        except SingularError:
            raise DivergedError from None
        # A field that is 0 all over has no scale, beside which rounding would be small.
        for own in (own for own in self._absent if not right[own].any()):
            found, change[own] = change[own].copy(), 0.0
            if (self._jacobian @ change)[own].any():
                change[own] = found
        return change

    def stage(
        self,
        t: float,
        factor: float,
        base: Array,
        known: list[Array],
        norm: Callable[[Array], Size],
    ) -> Array:
        """Solve factor * M (u - base) = f(t, u), from the parabola through earlier stages."""
        chosen = sorted({0, *range(len(known))[-2:]})
        times, now = [STAGE_TIMES[stage] for stage in chosen], STAGE_TIMES[len(known)]
        guess = sum(
            math.prod((now - b) / (a - b) for b in times if b != a) * known[stage]
            for a, stage in zip(times, chosen, strict=True)
        )
        assert isinstance(guess, np.ndarray)
        try:
            return self.iterated(t, factor, base, guess, norm)
        except DivergedError:
            self._failures.append(t)
            recent = self._failures[-FAILURES:]
            if len(recent) == FAILURES and t - recent[0] < PROGRESS * self._system.problem.end:
                self.give_up(t, known[0])
            raise

    def iterated(
        self, t: float, factor: float, base: Array, u: Array, norm: Callable[[Array], Size]
    ) -> Array:
        """Iterate from a guess, or raise `DivergedError`."""
        shift, last, renewals = factor * self.mass(t), math.inf, RENEWALS[self.dear]
        size = None
        for _ in range(ITERATIONS):
            change = self.damped(self.rate(t, u) - shift * (u - base))
            size = size or norm(u + change)
            now = size(change)
            if not math.isfinite(now):
                break
            gain = now / last
            # What is left is a geometric series.
            if now <= ACCURACY or (0 < gain < 1 and now * gain / (1 - gain) <= ACCURACY):
                return u + change
            u, last = u + change if gain < 1 else u, now
            if gain > SLOW[self.dear] and renewals:
                self._solver, last, renewals = None, math.inf, renewals - 1
                self.prepare(t, factor, u, resized=True)
            elif gain >= 1:
                break
        self._solver = None
        raise DivergedError

    def check(self, stride: Stride) -> None:
        """Raise `BreakdownError` if a step has led to where the equation makes no sense."""
        self._system.guards.check_step(stride)

    def give_up(self, t: float, u: Array) -> NoReturn:
        """Raise `BreakdownError` with the reason why no step can be taken from u."""
        fields, rates = self._system.fields, self.rate(t, u) / self.mass(t)
        changes = np.abs(self._change if np.isfinite(self._change).all() else rates)
        sizes = np.abs(u).reshape(-1, fields).max(axis=0).clip(1e-300)
        worst = int((changes.reshape(-1, fields) / sizes).argmax()) if len(changes) else 0
        self._system.guards.give_up(t, self._system.values(u), rates, worst)
