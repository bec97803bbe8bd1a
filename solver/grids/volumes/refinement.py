"""The search for a resolution: solve, estimate the error, and grade a finer mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from solver.budget import Allowance
from solver.errors import SolveError
from solver.grids.volumes.estimate import Error, Trial
from solver.grids.volumes.grading import NESTED, Bending, graded
from solver.grids.volumes.mesh import Array, Mesh
from solver.grids.volumes.solving import Resolution, Solved, Watch, solve
from solver.grids.volumes.survey import Survey
from solver.grids.volumes.timing import SAME_TIME
from solver.problem import Problem

Limit = Literal["time", "memory", "settings"]

# Each of these is for one, two and three axes: the first mesh's cells along an axis, the draws of
# the parameters that judge a mesh, the most cells, and the power of the cells that cost goes with.
FIRST_CELLS, DRAWS = (48, 16, 8), (16, 8, 4)
MOST_CELLS, COST_POWER = (1 << 18, 400_000, 1_000_000), (1.25, 1.35, 1.25)
# The values that one solve may hold for all its draws and times.
MOST_VALUES = 1 << 26
# The next mesh aims at this share of the goal, and the steps at the other.
SPACE_AIM, TIME_AIM = 0.6, 0.15
# A step's error starts at so many goals. Without a flow it diffuses away; with one it adds up.
STILL_STEP_TOLERANCE, FLOWING_STEP_TOLERANCE = 0.3, 0.03
# From one mesh to the next, an axis gets between these times the cells.
LEAST_GROWTH, MOST_GROWTH = 1.2, (12.0, 4.0, 2.5)
# A trial with its comparisons costs so many times its own solve.
TRIAL_COST = (3.5, 1.9, 1.5)
MOST_TRIALS = 14
# The first trial is the only answer there is, so it may run over by so many seconds.
OVERRUN = 15.0


class _OutOfTimeError(Exception):
    pass


@dataclass(frozen=True)
class Refined:
    """The trial that was chosen, and what kept it from the goal, if anything did."""

    trial: Trial
    limit: Limit | None
    blind: bool
    """Whether its cells are too large to see a thin feature of the data."""

    @property
    def resolution(self) -> Resolution:
        """What to solve other draws with."""
        return replace(self.trial.resolution, scales=self.trial.scales)


def drawn(problem: Problem, count: int, seed: int) -> Array:
    """Return Sobol draws (count, P) of the parameters, or one empty draw if there are none."""
    domain = problem.domain
    if len(domain.names) == domain.dimension:
        return np.empty((1, 0))
    draws: Array = domain.sample_box(count, seed)[:, domain.dimension :].numpy().copy()
    return draws


def first_step_tolerance(problem: Problem, goal: float) -> float:
    """Return the error of a step with which those of all steps should stay within a goal."""
    flows = any(speed.constant != 0 for speed in problem.velocity)
    return goal * (FLOWING_STEP_TOLERANCE if flows else STILL_STEP_TOLERANCE)


def rough_scales(
    problem: Problem,
    resolution: Resolution,
    draws: Array,
    times: Sequence[float],
    watch: Watch = lambda: None,
    start: Solved | None = None,
) -> dict[float, float]:
    """Return the size of u's variation from a few long steps. Steps cannot be judged without it."""
    rough = replace(resolution, mesh=resolution.mesh.coarsened(), step_tolerance=math.inf)
    solved = solve(problem, rough, draws, times, watch=watch, start=start)
    return {t: float(u.std()) for t, u in solved.values.items()}


def resolved(
    survey: Survey,
    goal: float,
    allowance: Allowance,
    *,
    times: Sequence[float] = (),
    solves: int = 0,
    mesh: Mesh | None = None,
    stops: tuple[float, ...] | None = None,
    overrun: bool = False,
) -> Refined:
    """Find a resolution whose RMS error is within `goal` of u's deviation at each saved time.

    It is one mesh for all values of the parameters. `times` are judged too, more leniently. The
    allowance must also pay for so many later `solves` of one draw each. A `mesh` or the
    `stops` of the steps are kept if they are given. With `overrun`, the first trial may take any
    time.
    """
    return _Search(survey, goal, allowance, times, solves).run(mesh, stops, overrun)


class _Search:
    def __init__(
        self,
        survey: Survey,
        goal: float,
        allowance: Allowance,
        times: Sequence[float],
        solves: int,
    ) -> None:
        self._survey, self._goal, self._allowance = survey, goal, allowance
        self._problem = problem = survey.problem
        self._times, self._solves = sorted({*problem.saved_times, *times}), solves
        self._kind = problem.domain.dimension - 1
        self._draws = len(drawn(problem, DRAWS[self._kind], 0))
        held = len(self._times) * max(solves, 2 * self._draws)
        self._most_cells = min(MOST_CELLS[self._kind], MOST_VALUES // held)
        self._overrun, self._slack = OVERRUN, 1.0
        self._trials: list[list[Bending]] = []

    def run(self, mesh: Mesh | None, stops: tuple[float, ...] | None, overrun: bool) -> Refined:
        self._overrun = math.inf if overrun else OVERRUN
        try:
            trial = self._first(mesh, stops)
        except _OutOfTimeError:
            raise SolveError(
                "The coarsest grid that sees the data takes too long. Raise 'solver.max_seconds'."
            ) from None
        limit: Limit | None = None
        while limit is None:
            self._overrun = math.inf
            error = trial.worst(trial.rough_errors)
            if error.total <= self._goal or len(self._trials) > 1 or mesh is not None:
                error = trial.worst(trial.errors)
            if error.total <= self._goal:
                break
            finer, limit = self._finer(trial, error, fixed=mesh is not None)
            if finer is None:
                break
            try:
                self._overrun, limit = -math.inf, None
                trial = self._tried(finer)
            except _OutOfTimeError:
                limit = "time"
        self._overrun = math.inf
        met = trial.worst(trial.errors).total <= self._goal
        return Refined(trial, None if met else limit, self._blind(trial.resolution))

    def _watch(self) -> None:
        budget = self._allowance.budget
        budget.watch()
        if not self._allowance.covers() and budget.spent > budget.total + self._overrun:
            raise _OutOfTimeError

    def _first(self, mesh: Mesh | None, stops: tuple[float, ...] | None) -> Trial:
        problem, counts = self._problem, [FIRST_CELLS[self._kind]] * (self._kind + 1)
        # A cell takes about this long in a first trial.
        affordable = self._allowance.left() / (
            2e-4 * (self._kind + 1) * (self._draws + self._solves / 2)
        )
        most = max(min(self._most_cells, affordable), 8 * math.prod(counts))
        while mesh is None:
            mesh = graded(self._survey, counts, slack=self._slack)
            if mesh.size > most and self._slack < 1e6:
                mesh, self._slack = None, 1.5 * self._slack
        tolerance = first_step_tolerance(problem, self._goal)
        resolution = Resolution(mesh, self._survey.timing, tolerance, stops=stops)
        if not problem.steady:
            draws, times = drawn(problem, 4, 0), problem.saved_times
            scales = rough_scales(problem, resolution, draws, times, self._watch)
            resolution = replace(resolution, scales=scales)
        return self._tried(resolution)

    def _tried(self, resolution: Resolution) -> Trial:
        # New draws each time, so that no mesh is judged by the solutions that it was graded for.
        seed = self._problem.settings.seed + len(self._trials)
        draws = drawn(self._problem, self._draws, seed)
        trial = Trial(self._survey, resolution, draws, self._times, self._watch)
        self._trials.append(trial.bendings)
        return trial

    def _finer(
        self, trial: Trial, error: Error, fixed: bool
    ) -> tuple[Resolution | None, Limit | None]:
        """Plan the next trial, and say what holds it back."""
        old, goal = trial.resolution, self._goal
        shorter = 1.0
        if error.time > 2 * TIME_AIM * goal and old.stops is None:
            shorter = min(2 * error.time / (TIME_AIM * goal), 100.0)
        shares = self._draws * TRIAL_COST[self._kind] + self._solves
        self._allowance.covers(8 * trial.cost * shares)
        room = max(self._allowance.left(), 0.0) / (trial.cost * shares * shorter**0.25)
        affordable = old.mesh.size * room ** (1 / COST_POWER[self._kind])
        limit: Limit = "time" if affordable < self._most_cells else "memory"
        mesh = old.mesh
        if not fixed and error.space > SPACE_AIM * goal:
            mesh = self._mesh(trial, error, min(affordable, self._most_cells))
        if (old.stops and error.time > max(goal, 4 * error.space)) or (fixed and shorter == 1):
            return None, "settings"
        if len(self._trials) >= MOST_TRIALS or room < 1:
            return None, limit
        if (
            mesh.size < 1.2 * old.mesh.size
            and min(affordable, self._most_cells) < 1.5 * old.mesh.size
        ):
            if shorter == 1 or error.time < error.space:
                return None, limit
            mesh = old.mesh
        if mesh is old.mesh and shorter == 1:
            return None, "settings"
        tolerance = old.step_tolerance / shorter
        return replace(old, mesh=mesh, step_tolerance=tolerance, scales=trial.scales), None

    def _mesh(self, trial: Trial, error: Error, most: float) -> Mesh:
        """Grade a mesh that should meet the goal, with the same error from each axis."""
        old, bendings = trial.resolution.mesh, trial.bendings
        if self._draws > 1:
            earlier = self._trials[-3:]
            bendings = [
                Bending(edges, np.mean([seen[axis].on(edges) for seen in earlier], axis=0))
                for axis, edges in enumerate(old.edges)
            ]
        now = sum(bending.error(edges) for bending, edges in zip(bendings, old.edges, strict=True))
        # The bending predicts an error of second order. A lower order takes more cells.
        power = 2 / max(math.log2(error.gain), 1.0)
        wanted = now * (SPACE_AIM * self._goal / error.space) ** (2 * power) / len(bendings)
        needs, shape = np.array([bending.need() for bending in bendings]), np.array(old.shape)
        counts = (needs / wanted) ** 0.25 if wanted > 0 else 2.0 * shape
        # An axis along which u is straight stays as it is.
        least = np.where(needs > 1e-8 * needs.max(), LEAST_GROWTH * shape, NESTED)
        counts = counts.clip(least, MOST_GROWTH[self._kind] * shape)
        for _ in range(24):
            mesh = graded(self._survey, counts.tolist(), bendings, self._slack)
            if mesh.size <= most:
                return mesh
            counts *= min((most / mesh.size) ** (1 / len(counts)), 0.97)
        return old

    def _blind(self, resolution: Resolution) -> bool:
        mesh, timing = resolution.mesh, resolution.timing
        for start, stop in pairwise((0.0, *(resolution.stops or ()))):
            inner = (start + SAME_TIME * stop, stop * (1 - SAME_TIME))
            if timing.longest(*inner) < (stop - start) / 2 or np.ptp(
                timing.switches().searchsorted(inner)
            ):
                return True
        if any(
            len(kept) < len(all_)
            for kept, all_ in zip(mesh.breaks, self._survey.breaks, strict=True)
        ):
            return True
        for edges, limits in zip(mesh.edges, self._survey.limits, strict=True):
            middles = np.searchsorted(edges, (limits.low + limits.high) / 2) - 1
            if (np.diff(edges)[middles.clip(0, len(edges) - 2)] > 2.5 * limits.longest).any():
                return True
        return False
