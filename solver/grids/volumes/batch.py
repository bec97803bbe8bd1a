"""Some draws of the parameters on their way through time, at a given resolution."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from solver import work
from solver.errors import SolveError
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.equations import LinearEquations
from solver.grids.volumes.mesh import Array, Mesh
from solver.grids.volumes.nonlinear.newton import Newton
from solver.grids.volumes.nonlinear.steady import coupled_steady_state
from solver.grids.volumes.nonlinear.system import CoupledSystem, interleaved
from solver.grids.volumes.reading import Reader
from solver.grids.volumes.steady import steady_state
from solver.grids.volumes.stepping import MARGIN, Equations, Size, Stepper, Stride
from solver.grids.volumes.system import System
from solver.grids.volumes.timing import SAME_TIME, Timing
from solver.problem import Problem
from solver.problem.coupling import equations, is_coupled, reaction
from solver.tensors import TINY

# Errors below this share of u's size are rounding.
ROUNDING = 1e-11
# Outside `domain.interest` a squared error counts this much, for what it carries in.
ELSEWHERE = 0.01

Levels = list[list[int]]
"""For each batch and span in turn, its steps: each is the span over 2 to its level."""
Seed = Literal["deviation", "mean"] | None
"""What a reaction may amplify of a field's start. Errors grow with it, so they must be small beside
that as it is now, and not only beside what the field becomes."""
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
    scales: Sequence[Mapping[float, float]] = ()
    """The size of each field's variation at the saved times, if it is known."""
    stops: tuple[float, ...] | None = None
    """The ends of all steps, if they are fixed."""
    bounds: Sequence[tuple[float, float]] = ()
    """The range that each field of a nonlinear problem keeps to, if it is known."""

    def refined(self) -> "Resolution":
        """Halve the cells and the steps."""
        return replace(self, mesh=self.mesh.refined(), step_tolerance=self.step_tolerance / 16)

    def coarsened(self) -> "Resolution":
        """Double the cells, and allow the steps four times the error."""
        return replace(self, mesh=self.mesh.coarsened(), step_tolerance=self.step_tolerance * 4)


class Batch:
    """Steps the cells' means (D * N,) of each field."""

    def __init__(
        self,
        problem: Problem,
        cells: Cells,
        draws: Array,
        resolution: Resolution,
        watch: Watch,
        observers: Sequence[Observer],
    ) -> None:
        self._problem, self._resolution, self._draws = problem, resolution, draws
        self._watch, self._observers, self._fields = watch, observers, len(equations(problem))
        accuracy = min(max(resolution.step_tolerance, 1e-10), 1e-3)
        self._system: System | CoupledSystem
        self._equations: Equations
        if is_coupled(problem):
            bounds = resolution.bounds or [(-math.inf, math.inf)] * self._fields
            self._system = CoupledSystem(problem, cells, draws, bounds, accuracy)
            self._equations = Newton(self._system)
        else:
            self._system = System(problem, cells, draws)
            self._equations = LinearEquations(self._system, accuracy)
        self._readers = [Reader(each, cells, draws) for each in equations(problem)]
        asked = cells.extents * cells.asked
        weights = np.maximum(asked, ELSEWHERE * cells.extents) / asked.sum()
        self._on_mesh = np.where(cells.numbers >= 0, weights[cells.numbers], 0.0)
        self._weights = np.tile(weights / len(draws), len(draws))
        self._asked = np.tile(asked / asked.sum() / len(draws), len(draws))
        self._seeds: list[Seed] = [None] * self._fields

    def read(self, means: Sequence[Array], t: float) -> list[Array]:
        """Return each field at the nodes. A boundary value that jumps then has not done so yet."""
        if not all(np.isfinite(u).all() for u in means):
            raise SolveError(f"u overflows by t = {t:g}. Check the sign of 'equation.decay'.")
        work.count("reading", sum(map(len, means)) * self._problem.domain.dimension, len(means))
        time = t * (1 - MARGIN) if t or self._problem.steady else None
        return [reader(u, time) for reader, u in zip(self._readers, means, strict=True)]

    def states(
        self,
        times: list[float],
        start: Sequence[tuple[float, Array]],
        replay: Iterator[list[int]] | None,
        record: Levels,
    ) -> Iterator[tuple[float, list[Array]]]:
        """Yield each field's means at rising times, and record the steps taken."""
        if self._problem.steady:
            u = self._steady_state()
            self._observe(0.0, 0.0, u)
            yield from ((t, self._split(u)) for t in times)
            return
        begin = start[0][0] if start else 0.0
        u = interleaved([means for _, means in start]) if start else self._system.initial()
        pending = times[::-1]
        while pending and pending[-1] <= begin:
            yield pending.pop(), self._split(u)
        self._observe(begin, 0.0, u)
        if isinstance(self._system, CoupledSystem):
            self._seeds = [self._seed(self._system, begin, u, f) for f in range(self._fields)]
        u = self._system.unknowns(u) if isinstance(self._system, CoupledSystem) else u
        strides = self._strides(u, begin, pending[::-1], replay, record)
        while pending:
            # A step that fails passes through values that are not finite.
            with np.errstate(all="ignore"):
                stride = next(strides)
            while pending and pending[-1] <= stride.stop:
                t = pending.pop()
                yield t, self._split(self._values(stride.at(t)))
            self._observe(stride.stop, stride.stop - stride.start, self._values(stride.after))

    def _values(self, unknowns: Array) -> Array:
        return (
            self._system.values(unknowns) if isinstance(self._system, CoupledSystem) else unknowns
        )

    def _split(self, u: Array) -> list[Array]:
        return [u[field :: self._fields] for field in range(self._fields)]

    def _observe(self, t: float, length: float, u: Array) -> None:
        fields = self.read(self._split(u), t) if self._observers else []
        for observe, nodes in zip(self._observers, fields, strict=True):
            observe(t, length, nodes, self._on_mesh)

    def _steady_state(self) -> Array:
        self._watch()
        if isinstance(self._system, System):
            return steady_state(self._system)
        with np.errstate(all="ignore"):
            return coupled_steady_state(self._system, self._watch)

    def _strides(
        self,
        u: Array,
        begin: float,
        times: list[float],
        replay: Iterator[list[int]] | None,
        record: Levels,
    ) -> Iterator[Stride]:
        resolution, gap = self._resolution, SAME_TIME * self._problem.end
        stops = resolution.stops or resolution.timing.switches(self._draws).tolist()
        inner = [t for t in stops if begin + gap < t < times[-1] - gap]
        for first, last in pairwise([begin, *inner, times[-1]]):
            earliest = min(next((t for t in times if t > first + gap), last), last)
            stepper = Stepper(self._equations, partial(self._norm, first, earliest), first, last)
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

    def _norm(self, first: float, earliest: float, t: float, unknowns: Array) -> Size:
        """Measure errors at a time, in a span from `first` whose u is wanted from `earliest`."""
        # What the first steps after a jump get wrong is so fine that it has soon diffused away.
        early = math.sqrt(max((earliest - first) / max(t - first, TINY), 1.0))
        u = self._values(unknowns)
        allowed = [self._allowed(*pair, t, early) for pair in enumerate(self._split(u))]

        def size(change: Array) -> float:
            if u is not unknowns:
                change = (self._values(unknowns + change) - self._values(unknowns - change)) / 2
            parts = zip(self._split(change), allowed, strict=True)
            return math.sqrt(sum(self._weights @ np.square(part / most) for part, most in parts))

        return size

    def _seed(self, system: CoupledSystem, t: float, u: Array, field: int) -> Seed:
        if reaction(self._problem, field).constant is not None:
            return None
        own = slice(field, None, self._fields)
        if np.ptp(u[own]) > 100 * ROUNDING * np.abs(u[own]).max():
            return "deviation"
        if u[own].any():
            return "mean"
        # A field that starts from nothing has no seed, unless it feeds its own growth.
        with np.errstate(all="ignore"):
            rates = (
                system.jacobian(t, system.unknowns(u))[own, own].sum(axis=1) / system.mass(t)[own]
            )
        return "deviation" if rates.max() * self._problem.end > 1 else None

    def _allowed(self, field: int, u: Array, t: float, leniency: float) -> float:
        resolution, mean = self._resolution, float(self._asked @ u)
        scales = resolution.scales[field] if resolution.scales else {}
        known = next((scale for time, scale in scales.items() if time >= t), 0.0)
        deviation = math.sqrt(self._asked @ np.square(u - mean))
        if seed := self._seeds[field]:
            known = min(known, deviation if seed == "deviation" else abs(mean))
        scale = max(deviation, known, TINY**0.5)
        return resolution.step_tolerance * scale * leniency + ROUNDING * abs(mean)
