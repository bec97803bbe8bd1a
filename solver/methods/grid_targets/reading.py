"""Reading solves of the grid at scattered places, as they pass each time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from solver import work
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.coefficients import paired
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.solving import Solved, passing
from solver.methods.grid_targets.rows import Rows
from solver.problem import Problem
from solver.tensors import Random

# A scheme of second order has a third of the error by which it differs from one with doubled cells.
RICHARDSON = 1 / 3
# What extrapolation leaves is taken to fall threefold when the cells are halved: half of that gap.
REMAINDER = 1 / 2


class Reading:
    """Values of some draws (D, P) at some times (T,). Each time has a run of the places (N, d)."""

    def __init__(
        self, times: Array, places: Array, shares: Array, draws: Array, weights: Array, rows: int
    ) -> None:
        self.times, self.draws, self._places, self._rows = times, draws, places, rows
        self._weights = np.outer(weights, shares) / len(places)
        self._starts = np.linspace(0, len(places), len(times) + 1).astype(int)
        self._values = np.empty((3, *self._weights.shape))  # by how often the cells were doubled

    def take(self, solved: Solved, index: int, draws: slice, doublings: int) -> None:
        """Read a solve at one of the times. It stands for the coarser ones until they are read."""
        run, axes = slice(*self._starts[index : index + 2]), self._places.shape[1]
        values = solved.at(self.times[index], self._places[run])
        self._values[doublings:, draws, run] = values
        work.count("stencil", 2 * self._places[run].size, calls=4 * axes)
        work.count("gather", 2 * values.size * 4**axes)

    def rows(self, problem: Problem, extrapolated: bool, rng: Random) -> Rows:
        """Return the rows that are kept. At the start, they have the initial condition itself."""
        times = np.tile(self.times.repeat(np.diff(self._starts)), len(self.draws))
        points = torch.from_numpy(paired(self._places, self.draws))
        values, coarse, coarsest = torch.from_numpy(self._values).flatten(1)
        errors = RICHARDSON * (coarse - values)
        if not self.times.any() and not problem.steady:
            values, errors = problem.initial(0.0, points), 0 * errors
        elif extrapolated:
            values = values - errors
            errors = REMAINDER * (coarse - RICHARDSON * (coarsest - coarse) - values)
        weights = torch.from_numpy(self._weights).flatten()
        every = Rows(torch.from_numpy(times), points, values, weights, errors)
        return every.thinned(self._rows, problem.settings.sampling == "uniform", rng)


def read(
    problem: Problem,
    resolution: Resolution,
    readings: Sequence[Sequence[Reading]],
    doublings: int,
    watch: Callable[[], None],
) -> None:
    """Solve for the draws that all fields' readings share, on cells doubled so many times."""
    for _ in range(doublings):
        resolution = replace(resolution, mesh=resolution.mesh.coarsened())
    at: dict[float, list[tuple[int, Reading, int]]] = {}
    for field, own in enumerate(readings):
        for reading in own:
            for index, time in enumerate(reading.times.tolist()):
                at.setdefault(time, []).append((field, reading, index))
    draws = next(filter(None, readings))[0].draws
    for rows, time, fields in passing(problem, resolution, draws, list(at), watch):
        for field, reading, index in at[time]:
            reading.take(fields[field], index, rows, doublings)
