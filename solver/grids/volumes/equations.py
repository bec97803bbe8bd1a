"""A system as the stepper sees it, with its linear solvers."""

import math
from collections.abc import Callable

from solver.grids.volumes.linear import Solver, shifted_solvers
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.system import System


class LinearEquations:
    """M du/dt = A u + b. An iteration leaves the relative residual `accuracy`."""

    def __init__(self, system: System, accuracy: float) -> None:
        self._system, self._accuracy = system, accuracy
        self.varies, self.dear = system.varies, system.cells.dimension > 1
        self._solvers: Callable[[Array], Solver] | None = None
        self._last: tuple[float, Solver] | None = None

    def mass(self, t: float) -> Array:
        """Return the diagonal of M."""
        return self._system.mass(t)

    def rate(self, t: float, u: Array) -> Array:
        """Return A u + b."""
        return self._system.rate(t, u)

    def solver(self, t: float, factor: float) -> Solver:
        """Return the solver for factor * M - A. Equal steps of successive spans share it."""
        if self._last and not self.varies and math.isclose(self._last[0], factor, rel_tol=1e-13):
            return self._last[1]
        self._last, system = None, self._system
        if self._solvers is None or self.varies:
            sizes = system.cells.dimension, system.cells.count
            self._solvers = shifted_solvers(system.jacobian(t), *sizes, self._accuracy)
        self._last = factor, self._solvers(factor * system.mass(t))
        return self._last[1]
