"""One solve: at a given resolution, for given values of the parameters."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from solver import work
from solver.errors import SolveError
from solver.grids.graded import interpolated
from solver.grids.grid import GATHERED, STENCIL
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.coefficients import GAUSS, evaluated
from solver.grids.volumes.equations import LinearEquations
from solver.grids.volumes.mesh import Array, Mesh, product
from solver.grids.volumes.reading import Reader, applied, interpolation
from solver.grids.volumes.steady import steady_state
from solver.grids.volumes.stepping import MARGIN, Stepper, Stride
from solver.grids.volumes.system import System
from solver.grids.volumes.timing import SAME_TIME, Timing
from solver.problem import Problem
from solver.tensors import TINY, chunked

# Draws are solved together up to this many unknowns.
BATCH = 30_000
# Errors below this share of u's size are rounding.
ROUNDING = 1e-11
# Outside `domain.interest` a squared error counts this much, for what it carries in.
ELSEWHERE = 0.01

Levels = list[list[int]]
"""For each batch and span in turn, its steps: each is the span over 2 to its level."""
Watch = Callable[[], None]
"""Is called at every step. It may raise to end the solve."""
Observer = Callable[[float, float, Array, Array], None]
"""Gets each step's time and length, u (D, nodes...), and the cells' weights (shape)."""


@dataclass(frozen=True, eq=False)
class Resolution:
    """How finely to solve."""

    mesh: Mesh
    timing: Timing
    step_tolerance: float
    """The RMS error that a step may make, over the larger of u's deviation and its next scale."""
    scales: Mapping[float, float] = field(default_factory=dict)
    """The size of u's variation at the saved times, as far as it is known."""
    stops: tuple[float, ...] | None = None
    """The ends of all steps, if they are fixed."""

    def refined(self) -> "Resolution":
        """Halve the cells and the steps."""
        return replace(self, mesh=self.mesh.refined(), step_tolerance=self.step_tolerance / 16)

    def coarsened(self) -> "Resolution":
        """Double the cells, and allow the steps four times the error."""
        return replace(self, mesh=self.mesh.coarsened(), step_tolerance=self.step_tolerance * 4)


@dataclass(eq=False)
class Solved:
    """For each time that was asked for, u (D, nodes...) at `mesh.nodes`, and its integrals (D,).

    Those are over the region of interest.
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
    start: Solved | None = None,
    watch: Watch = lambda: None,
    levels: Levels | None = None,
    observe: Observer | None = None,
) -> Solved:
    """Solve for draws (D, P) of the parameters, up to the last of `times`: the saved by default.

    Times do not shorten the steps. `start` has the same draws at one time, and takes the place of
    the initial condition. `levels` repeats the steps of another solve of the same draws and times.
    """
    mesh, wanted = resolution.mesh, sorted(set(problem.saved_times if times is None else times))
    cells = Cells(problem.domain, mesh)
    solved = Solved(mesh, cells=cells)
    # The repeats of a solve have its batches, whatever their mesh.
    sizes = _batches(len(draws), cells.count) if levels is None else levels[0]
    solved.levels.append(sizes)
    replay = None if levels is None else iter(levels[1:])
    shape = [len(mesh.nodes(axis)) for axis in range(cells.dimension)]
    for t in wanted:
        solved.values[t], solved.masses[t] = np.empty((len(draws), *shape)), np.empty(len(draws))
    for first, last in pairwise(np.cumsum([0, *sizes])):
        batch = _Batch(System(problem, cells, draws[first:last]), resolution, watch, observe)
        begin = None if start is None else _begun(start, slice(first, last), cells)
        for t, u in batch.states(wanted, begin, replay, solved.levels):
            solved.values[t][first:last] = batch.read(u, t)
            solved.masses[t][first:last] = u.reshape(-1, cells.count) @ (
                cells.asked * cells.volumes
            )
    return solved


def passing(
    problem: Problem,
    resolution: Resolution,
    draws: Array,
    times: Sequence[float],
    watch: Watch = lambda: None,
) -> Iterator[tuple[slice, float, Solved]]:
    """Solve as `solve` does, but keep nothing: yield some rows of the draws at one time."""
    cells = Cells(problem.domain, resolution.mesh)
    for first, last in pairwise(np.cumsum([0, *_batches(len(draws), cells.count)])):
        batch = _Batch(System(problem, cells, draws[first:last]), resolution, watch, None)
        for t, u in batch.states(sorted(set(times)), None, None, []):
            yield slice(first, last), t, Solved(cells.mesh, {t: batch.read(u, t)})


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


class _Batch:
    """Some draws on their way through time."""

    def __init__(
        self, system: System, resolution: Resolution, watch: Watch, observe: Observer | None
    ) -> None:
        self._system, self._resolution, self._watch, self._observe = (
            system,
            resolution,
            watch,
            observe,
        )
        problem, cells = system.problem, system.cells
        self._reader = Reader(problem, cells, system.draws)
        asked = cells.extents * cells.asked
        weights = np.maximum(asked, ELSEWHERE * cells.extents) / asked.sum()
        self._on_mesh = np.where(cells.numbers >= 0, weights[cells.numbers], 0.0)
        count = len(system.draws)
        self._weights = np.tile(weights / count, count)
        self._asked = np.tile(asked / asked.sum() / count, count)

    def read(self, u: Array, t: float) -> Array:
        """Return u at the nodes. A boundary value that jumps at that time has not done so yet."""
        problem = self._system.problem
        if not np.isfinite(u).all():
            raise SolveError(f"u overflows by t = {t:g}. Check the sign of 'equation.decay'.")
        work.count("reading", len(u) * problem.domain.dimension)
        return self._reader(u, t * (1 - MARGIN) if t or problem.steady else None)

    def states(
        self,
        times: list[float],
        start: tuple[float, Array] | None,
        replay: Iterator[list[int]] | None,
        record: Levels,
    ) -> Iterator[tuple[float, Array]]:
        """Yield the cells' means at rising times, and record the steps taken."""
        system = self._system
        if system.problem.steady:
            self._watch()
            u = steady_state(system)
            if self._observe:
                self._observe(0.0, 0.0, self.read(u, 0.0), self._on_mesh)
            yield from ((t, u) for t in times)
            return
        begin, u = start or (0.0, system.initial())
        pending = times[::-1]
        while pending and pending[-1] <= begin:
            yield pending.pop(), u
        if self._observe:
            self._observe(begin, 0.0, self.read(u, begin), self._on_mesh)
        for stride in self._strides(u, begin, pending[::-1], replay, record) if pending else ():
            while pending and pending[-1] <= stride.stop:
                t = pending.pop()
                yield t, stride.at(t)
            if self._observe:
                read = self.read(stride.after, stride.stop)
                self._observe(stride.stop, stride.stop - stride.start, read, self._on_mesh)

    def _strides(
        self,
        u: Array,
        begin: float,
        times: list[float],
        replay: Iterator[list[int]] | None,
        record: Levels,
    ) -> Iterator[Stride]:
        resolution, gap = self._resolution, SAME_TIME * self._system.problem.end
        accuracy = min(max(resolution.step_tolerance, 1e-10), 1e-3)
        equations = LinearEquations(self._system, accuracy)
        stops = resolution.stops or resolution.timing.switches(self._system.draws).tolist()
        inner = [t for t in stops if begin + gap < t < times[-1] - gap]
        for first, last in pairwise([begin, *inner, times[-1]]):
            earliest = min(next((t for t in times if t > first + gap), last), last)
            stepper = Stepper(equations, partial(self._norm, first, earliest), first, last)
            if replay is not None or resolution.stops:
                strides = stepper.repeated(u, [0] if replay is None else next(replay))
            else:
                strides = stepper.controlled(u, earliest, resolution.timing.longest)
            record.append([])
            for stride in strides:
                self._watch()
                record[-1].append(stride.level)
                u = stride.after
                yield stride

    def _norm(self, first: float, earliest: float, t: float, u: Array) -> Callable[[Array], float]:
        """Measure errors at a time, in a span from `first` whose u is wanted from `earliest`."""
        resolution, mean = self._resolution, float(self._asked @ u)
        known = next((scale for time, scale in resolution.scales.items() if time >= t), 0.0)
        scale = max(math.sqrt(self._asked @ np.square(u - mean)), known, TINY**0.5)
        # What the first steps after a jump get wrong is so fine that it has soon diffused away.
        early = math.sqrt(max((earliest - first) / max(t - first, TINY), 1.0))
        allowed = resolution.step_tolerance * scale * early + ROUNDING * abs(mean)
        return lambda change: math.sqrt(self._weights @ np.square(change / allowed))
