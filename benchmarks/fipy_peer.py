"""The problems of `benchmarks.volumes` in FiPy, on even cells with steps of second order (BDF2)."""

from collections.abc import Callable
from typing import Any

import fipy
import numpy as np
from fipy.solvers.scipy import LinearLUSolver
from scipy.interpolate import RegularGridInterpolator

from benchmarks.measuring import Array

FEED = 3.0  # seconds
Field = Callable[[Array], Array]


def _marched(
    u: Any, capacity: Any, right: Any, times: tuple[float, float], steps: int, clock: Any = None
) -> list[Array]:
    """Take equal steps to the last time. Returns the cells' values at both times."""
    dt, found = times[1] / steps, []
    # BDF2 is a step of backward Euler from a blend of the last two states.
    equation = fipy.TransientTerm(coeff=capacity) == right
    solver, before = LinearLUSolver(tolerance=1e-14, iterations=1), None
    for step in range(1, steps + 1):
        now = np.array(u.value)
        if clock is not None:
            # The scheme starts again when the feed stops, or it would be of first order.
            before = None if clock.value < FEED < (step - 0.5) * dt else before
            clock.setValue((step - 0.5) * dt)
        u.setValue(now if before is None else (4 * now - before) / 3)
        equation.solve(var=u, dt=dt if before is None else 2 * dt / 3, solver=solver)
        before = now
        if step in (round(times[0] / dt), steps):
            found.append(np.array(u.value))
    return found


def _read(sizes: list[float], shape: list[int], values: Array) -> Field:
    rows = [(np.arange(n) + 0.5) * size / n for size, n in zip(sizes, shape, strict=True)]
    table = values.reshape(shape[::-1]).T
    return RegularGridInterpolator(rows, table, bounds_error=False, fill_value=None)


def _exchange(mesh: Any, cell: int, rate: float, value: Any) -> Any:
    """Return the terms of a flux rate * (value - u) into one cell of a line."""
    weights = np.zeros(mesh.numberOfCells)
    weights[cell] = rate / mesh.cellVolumes[cell]
    weights = fipy.CellVariable(mesh=mesh, value=weights)
    return weights * value - fipy.ImplicitSourceTerm(coeff=weights)


def mixed_layer(cells: int, steps: int) -> list[Field]:
    mesh = fipy.Grid1D(nx=cells, dx=100 / cells)
    depth = mesh.faceCenters[0]
    spread = 1e-5 + (1e-2 - 1e-5) * (1 - np.tanh((depth.value - 30) / 0.8)) / 2
    right = fipy.DiffusionTerm(coeff=fipy.FaceVariable(mesh=mesh, value=spread))
    right += _exchange(mesh, 0, 1 / (1 / 3e-5 + 50 / cells / 1e-2), 2.4e-9)
    u = fipy.CellVariable(mesh=mesh, value=0.0)
    return [_read([100], [cells], v) for v in _marched(u, 1.0, right, (1728e3, 5184e3), steps)]


def wall(cells: int, steps: int) -> list[Field]:
    mesh = fipy.Grid1D(nx=cells, dx=0.4 / cells)
    copper = mesh.cellCenters[0].value < 0.25
    spread, capacity = (
        fipy.CellVariable(mesh=mesh, value=np.where(copper, *pair))
        for pair in ((398.0, 76.0), (3.45e6, 3.54e6))
    )
    u = fipy.CellVariable(mesh=mesh, value=295.0)
    u.constrain(575.0, mesh.facesLeft)
    right = fipy.DiffusionTerm(coeff=spread.harmonicFaceValue)
    right += _exchange(mesh, -1, 1 / (1 / 450 + 0.2 / cells / 76), 295.0)
    return [_read([0.4], [cells], v) for v in _marched(u, capacity, right, (150, 600), steps)]


def plate(cells: int, steps: int) -> list[Field]:
    shape = [3 * cells // 2, cells]
    mesh = fipy.Grid2D(nx=shape[0], ny=shape[1], dx=0.3 / shape[0], dy=0.2 / shape[1])
    u = fipy.CellVariable(mesh=mesh, value=293.15)
    u.constrain(373.15, mesh.facesTop)
    u.constrain(293.15, mesh.facesLeft | mesh.facesRight | mesh.facesBottom)
    found = _marched(u, 1.0, fipy.DiffusionTerm(coeff=1.2e-5), (150, 600), steps)
    return [_read([0.3, 0.2], shape, values) for values in found]


def column(cells: int, steps: int) -> list[Field]:
    mesh, clock = fipy.Grid1D(nx=cells, dx=0.15 / cells), fipy.Variable(0.0)
    inlet = fipy.CellVariable(mesh=mesh, value=(np.arange(cells) == 0) * 1e-3 * cells / 0.15)
    right = fipy.DiffusionTerm(coeff=7.5e-8) - fipy.CentralDifferenceConvectionTerm(coeff=(1e-3,))
    right += inlet * 2.5 * (clock < FEED) + _exchange(mesh, -1, 1e-3, 0.0)
    u = fipy.CellVariable(mesh=mesh, value=0.0)
    return [_read([0.15], [cells], v) for v in _marched(u, 1.0, right, (60, 120), steps, clock)]
