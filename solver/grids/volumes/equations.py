"""A system as the stepper sees it, with its linear solvers."""

import math
from collections.abc import Callable
from typing import NoReturn

from solver.errors import SolveError
from solver.grids.volumes.linear import Solver, shifted_solvers
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.stepping import Size, Stride
from solver.grids.volumes.system import System

# A stage with an old matrix is iterated to this share of the step's allowed error, so many times.
STAGE_ACCURACY, STAGE_ITERATIONS = 0.02, 4


class LinearEquations:
    """M du/dt = A u + b. An iteration leaves the relative residual `accuracy`."""

    def __init__(self, system: System, accuracy: float) -> None:
        self._system, self._accuracy = system, accuracy
        self.dear = system.cells.dimension > 1
        self._solvers: Callable[[Array], Solver] | None = None
        self._last: tuple[float, Solver] | None = None

    def mass(self, t: float) -> Array:
        """Return the diagonal of M."""
        return self._system.mass(t)

    def rate(self, t: float, u: Array) -> Array:
        """Return A u + b."""
        return self._system.rate(t, u)

    def prepare(self, t: float, factor: float, u: Array, resized: bool) -> None:
        """Factor the matrix of a step of another size."""
        if resized:
            self._factor(t, factor)

    def stage(
        self,
        t: float,
        factor: float,
        base: Array,
        known: list[Array],
        norm: Callable[[Array], Size],
    ) -> Array:
        """Solve factor * M (u - base) = A u + b. Dear factors of an older A are tried first."""
        # From the step's start, since `base` is far off where that was stiff.
        u = start = known[0]
        shift, last, varies = factor * self.mass(t), math.inf, self._system.varies
        for _ in range(STAGE_ITERATIONS if varies and self.dear else 0):
            change = self.damped(self.rate(t, u) - shift * (u - base))
            u, before, last = u + change, last, norm(start)(change)
            if last <= STAGE_ACCURACY:
                return u
            if last > before / 2:
                break
        if varies:
            self._factor(t, factor)
        return start + self.damped(self.rate(t, start) - shift * (start - base))

    def damped(self, right: Array) -> Array:
        """Solve (factor * M - A) x = right."""
        assert self._last is not None
        return self._last[1](right)

    def check(self, stride: Stride) -> None:
        """A linear equation makes sense for any u."""

    def give_up(self, t: float, u: Array) -> NoReturn:
        """Raise `SolveError`."""
        raise SolveError(
            f"No step is short enough at t = {t:g}: the solution or a formula is singular there. "
            "Check the formulas, or end the solve before that."
        )

    def _factor(self, t: float, factor: float) -> None:
        """Factor factor * M - A. Equal steps of successive spans share that."""
        system = self._system
        if self._last and not system.varies and math.isclose(self._last[0], factor, rel_tol=1e-13):
            return
        self._last = None  # frees the old factors before the new are made
        if self._solvers is None or system.varies:
            sizes = system.cells.dimension, system.cells.count
            self._solvers = shifted_solvers(system.jacobian(t), *sizes, self._accuracy)
        self._last = factor, self._solvers(factor * system.mass(t))
