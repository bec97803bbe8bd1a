"""One solve: at a given resolution, for given values of the parameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import torch

from solver.grids.graded import interpolated
from solver.grids.grid import GATHERED, STENCIL
from solver.grids.volumes.batch import Batch, Levels, Observer, Resolution, Watch
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.coefficients import GAUSS, evaluated
from solver.grids.volumes.mesh import Array, Mesh, product
from solver.grids.volumes.reading import applied, interpolation
from solver.problem import Problem
from solver.problem.coupling import equations
from solver.tensors import chunked

# Draws are solved together up to this many unknowns.
BATCH = 30_000


@dataclass(eq=False)
class Solved:
    """One field. For each time that was asked for, u (D, nodes...) at `mesh.nodes`.

    Its `masses` (D,) are the integrals over the region of interest.
    """

    mesh: Mesh
    values: dict[float, Array] = field(default_factory=dict)
    masses: dict[float, Array] = field(default_factory=dict)
    levels: Levels = field(default_factory=list)
    cells: Cells | None = None

    @property
    def steps(self) -> int:
        """The mean number of steps that a draw took."""
        return round(sum(map(len, self.levels[1:])) / len(self.levels[0]))

    def at(self, time: float, places: Array) -> Array:
        """Return u (D, N) at places (N, d) of the box."""
        nodes = [torch.from_numpy(self.mesh.nodes(axis)) for axis in range(places.shape[1])]
        values, widths = torch.from_numpy(self.values[time]), [STENCIL] * len(nodes)
        rows = max(4 * GATHERED // (len(values) * math.prod(widths)), 1)
        found: Array = chunked(
            lambda part: interpolated(values, nodes, widths, part).T, torch.from_numpy(places), rows
        ).T.numpy()
        return found


def solve(
    problem: Problem,
    resolution: Resolution,
    draws: Array,
    times: Sequence[float] | None = None,
    *,
    start: Sequence[Solved] = (),
    watch: Watch = lambda: None,
    levels: Levels | None = None,
    observers: Sequence[Observer] = (),
) -> list[Solved]:
    """Solve for draws (D, P) of the parameters, up to the last of `times`: the saved by default.

    The result, `start` and `observers` have an entry for each field. Times do not shorten the
    steps. `start` has the same draws at one time, and takes the place of the initial condition.
    `levels` repeats the steps of another solve of the same draws and times.
    """
    mesh, wanted = resolution.mesh, sorted(set(problem.saved_times if times is None else times))
    cells, count = Cells(problem.domain, mesh), len(equations(problem))
    # The repeats of a solve have its batches, whatever their mesh.
    sizes = _batches(len(draws), cells.count * count) if levels is None else levels[0]
    taken, replay = [sizes], None if levels is None else iter(levels[1:])
    shape = [len(draws), *(len(mesh.nodes(axis)) for axis in range(cells.dimension))]
    fields = [Solved(mesh, levels=taken, cells=cells) for _ in range(count)]
    for solved in fields:
        solved.values = {t: np.empty(shape) for t in wanted}
        solved.masses = {t: np.empty(len(draws)) for t in wanted}
    for first, last in pairwise(np.cumsum([0, *sizes])):
        batch = Batch(problem, cells, draws[first:last], resolution, watch, observers)
        begin = [_begun(each, slice(first, last), cells) for each in start]
        for t, means in batch.states(wanted, begin, replay, taken):
            for solved, u, nodes in zip(fields, means, batch.read(means, t), strict=True):
                solved.values[t][first:last] = nodes
                solved.masses[t][first:last] = u.reshape(-1, cells.count) @ (
                    cells.asked * cells.volumes
                )
    return fields


def passing(
    problem: Problem,
    resolution: Resolution,
    draws: Array,
    times: Sequence[float],
    watch: Watch = lambda: None,
) -> Iterator[tuple[slice, float, list[Solved]]]:
    """Solve as `solve` does, but keep nothing: yield some rows of the draws at one time."""
    cells = Cells(problem.domain, resolution.mesh)
    sizes = _batches(len(draws), cells.count * len(equations(problem)))
    for first, last in pairwise(np.cumsum([0, *sizes])):
        batch = Batch(problem, cells, draws[first:last], resolution, watch, ())
        for t, means in batch.states(sorted(set(times)), (), None, []):
            fields = [Solved(cells.mesh, {t: nodes}) for nodes in batch.read(means, t)]
            yield slice(first, last), t, fields


def halved(levels: Levels) -> Levels:
    """Split every step in two."""
    return [levels[0], *([level + 1 for level in span for _ in range(2)] for span in levels[1:])]


def _begun(start: Solved, rows: slice, cells: Cells) -> tuple[float, Array]:
    """Return a solve's one time, and the cells' means of some of its draws by Gauss's rule."""
    ((t, values),), mesh = start.values.items(), cells.mesh
    some, places = Solved(start.mesh, {t: values[rows]}), []
    means = values[rows]
    for axis, edges in enumerate(mesh.edges):
        places.append((edges[:-1, None] + np.diff(edges)[:, None] * GAUSS).ravel())
        means = applied(interpolation(start.mesh.nodes(axis), places[-1]), means, axis)
    pairs = [count for cells_along in mesh.shape for count in (cells_along, 2)]
    weights = evaluated(cells.domain.jacobian, 0.0, product(places)).reshape(1, *pairs)
    within = tuple(range(2, len(pairs) + 1, 2))
    means = (means.reshape(-1, *pairs) * weights).sum(axis=within) / weights.sum(axis=within)
    means = means[:, cells.numbers >= 0]
    if cells.cut.any():
        means[:, cells.cut] = some.at(t, cells.centroids[cells.cut])
    return t, means.ravel()


def _batches(draws: int, cells: int) -> list[int]:
    count = math.ceil(draws / max(BATCH // cells, 1))
    return [len(part) for part in np.array_split(np.arange(draws), count)]
