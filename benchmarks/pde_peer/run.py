"""The problems of `benchmarks.nonlinear` in py-pde, compiled by numba.

It reads a request as JSON and prints its answer as JSON. The steps are Euler's, just within the
limit of stability, so that their error falls with that of the cells.
"""

import json
import math
import sys
import time

import numpy as np
import pde
from scipy.interpolate import make_interp_spline

STABLE = 0.9


def burgers(cells):
    grid = pde.CartesianGrid([[-1, 1]], cells)
    # The flux u^2/2 vanishes at the walls as u does, so one condition serves both operators.
    equation = pde.PDE({"u": "0.01*laplace(u) - d_dx(u**2/2)"}, bc={"value": 0})
    return equation, pde.ScalarField.from_expression(grid, "-sin(pi*x)"), 0.01


def fisher(cells):
    grid = pde.CartesianGrid([[0, 0.004]], cells)
    equation = pde.PDE({"u": "3e-13*laplace(u) + 1.4e-5*u*(1 - u/1.7e9)"}, bc={"derivative": 0})
    return (
        equation,
        pde.ScalarField.from_expression(grid, "1.7e9/(1 + exp((x - 5e-4)/6e-5))"),
        3e-13,
    )


def gray_scott(cells):
    grid = pde.CartesianGrid([[0, 0.3]] * 2, cells, periodic=True)
    x, y = np.moveaxis(grid.cell_coords, -1, 0)

    def seed(across, up, middle):
        waves = (
            np.sin(math.pi / 0.3 * (z - at)) ** 2 for z, at in zip((x, y), middle, strict=True)
        )
        return np.exp(-across * next(waves) - up * next(waves))

    seeds = seed(14, 22, (0.11, 0.12)) + seed(25, 16, (0.2, 0.19))
    fields = [pde.ScalarField(grid, data) for data in (1 - 0.6 * seeds, 0.35 * seeds)]
    equation = pde.PDE(
        {"u": "2e-5*laplace(u) + 0.037*(1 - u) - u*v**2", "v": "1e-5*laplace(v) - 0.097*v + u*v**2"}
    )
    return equation, pde.FieldCollection(fields), 2e-5


def read(grid, data, rows):
    """Interpolate by cubic splines, so that reading adds no error of its own."""
    for axis, (centres, row) in enumerate(zip(grid.axes_coords, rows, strict=True)):
        data = make_interp_spline(centres, data, axis=axis)(row)
    return data.ravel().tolist()


def main():
    request = json.load(sys.stdin)
    started = time.process_time()
    equation, state, diffusion = globals()[request["case"]](request["cells"])
    grid, times = state.grid, request["times"]
    limit = grid.discretization[0] ** 2 / (2 * grid.dim * diffusion)
    # Every saved time is a multiple of a sixth of the first.
    dt = times[0] / (6 * math.ceil(times[0] / (6 * STABLE * limit)))
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, dt)
    stepper(state.copy(), 0.0, dt)
    compiling, seconds, values = time.process_time() - started, 0.0, []
    for start, stop in zip([0.0, *times], times, strict=False):
        started = time.process_time()
        reached = stepper(state, start, stop)
        seconds += time.process_time() - started
        assert math.isclose(reached, stop)
        values += [
            read(grid, data, request["rows"]) for data in state.data.reshape(-1, *grid.shape)
        ]
    json.dump({"values": values, "seconds": seconds, "compiling": compiling}, sys.stdout)


if __name__ == "__main__":
    main()
