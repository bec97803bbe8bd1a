"""The search for a resolution: solve, estimate the error, and grade a finer mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from solver.budget import Allowance
from solver.errors import BreakdownError, SolveError
from solver.grids.volumes.batch import Resolution, Watch
from solver.grids.volumes.estimate import Solves, Trial, worst_of
from solver.grids.volumes.grading import graded
from solver.grids.volumes.mesh import Array, Mesh
from solver.grids.volumes.planning import Limit, Planner
from solver.grids.volumes.solving import Solved, solve
from solver.grids.volumes.survey import RIDGE_CELLS, THINNEST_LAYER, Survey
from solver.grids.volumes.timing import SAME_TIME
from solver.problem import Problem
from solver.problem.coupling import equations, is_coupled

# Each of these is for one, two and three axes: the first mesh's cells along an axis, the draws of
# the parameters that judge a mesh, and the most cells.
FIRST_CELLS, DRAWS, MOST_CELLS = (48, 16, 8), (16, 8, 4), (1 << 18, 400_000, 500_000)
# The values that one solve may hold for all its draws and times.
MOST_VALUES = 1 << 26
# A step's error starts at so many goals. Without a flow it diffuses away; with one it adds up.
STILL_STEP_TOLERANCE, FLOWING_STEP_TOLERANCE = 0.3, 0.1
# Even rough steps of a nonlinear equation must follow it this closely.
ROUGH_STEP_TOLERANCE = 0.01
# A solve that breaks down is repeated on finer cells, up to so many times, until two agree on the
# time to within this share.
CONFIRMATIONS, SAME_BREAKDOWN = 3, 0.05
# The work of a first trial for each cell, axis and draw, roughly.
FIRST_COST = 2e-4
MOST_TRIALS = 14
# The first trial is the only answer there is, so it may run over by so many seconds.
OVERRUN = 15.0


class _OutOfTimeError(Exception):
    pass


@dataclass(frozen=True)
class Refined:
    """Each field's trial that was chosen, and what kept them from the goal, if anything did."""

    trials: list[Trial]
    limit: Limit | None
    blind: bool
    """Whether its cells are too large to see a thin feature of the data."""

    @property
    def resolution(self) -> Resolution:
        """What to solve other draws with."""
        return replace(self.trials[0].resolution, scales=[each.scales for each in self.trials])

    @property
    def cost(self) -> float:
        """The work of a solve of one draw."""
        return self.trials[0].cost


def drawn(problem: Problem, count: int, seed: int) -> Array:
    """Return Sobol draws (count, P) of the parameters, or one empty draw if there are none."""
    domain = problem.domain
    if len(domain.names) == domain.dimension:
        return np.empty((1, 0))
    draws: Array = domain.sample_box(count, seed)[:, domain.dimension :].numpy().copy()
    return draws


def first_step_tolerance(problem: Problem, goal: float) -> float:
    """Return the error of a step with which those of all steps should stay within a goal."""
    flows = any(speed.constant != 0 for each in equations(problem) for speed in each.velocity)
    return goal * (FLOWING_STEP_TOLERANCE if flows else STILL_STEP_TOLERANCE)


def rough_scales(
    problem: Problem,
    resolution: Resolution,
    draws: Array,
    times: Sequence[float],
    watch: Watch = lambda: None,
    start: Sequence[Solved] = (),
) -> list[dict[float, float]]:
    """Return the size of each field's variation from a few long steps, to judge steps by."""
    tolerance = ROUGH_STEP_TOLERANCE if is_coupled(problem) else math.inf
    rough = replace(resolution, mesh=resolution.mesh.coarsened(), step_tolerance=tolerance)
    try:
        fields = solve(problem, rough, draws, times, watch=watch, start=start)
    except BreakdownError:  # finer cells and steps will tell whether the equation is to blame
        return []
    return [{t: float(u.std()) for t, u in solved.values.items()} for solved in fields]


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
    slack: float = 1.0,
) -> Refined:
    """Find a resolution whose RMS error is within `goal` of u's deviation at each saved time.

    It is one mesh for all values of the parameters. `times` are judged too, more leniently. The
    allowance must also pay for so many later `solves` of one draw each. A `mesh` or the
    `stops` of the steps are kept if they are given. With `overrun`, the first trial may take any
    time. A trial that is within `slack` times the goal is not repeated.
    """
    return _Search(survey, goal, allowance, times, solves, slack).run(mesh, stops, overrun)


class _Search:
    def __init__(
        self,
        survey: Survey,
        goal: float,
        allowance: Allowance,
        times: Sequence[float],
        solves: int,
        slack: float,
    ) -> None:
        self._survey, self._goal, self._allowance = survey, goal, allowance
        self._enough = slack * goal
        self._problem = problem = survey.problem
        self._times, self._solves = sorted({*problem.saved_times, *times}), solves
        dimension = problem.domain.dimension
        self._draws = len(drawn(problem, DRAWS[dimension - 1], 0))
        held = len(survey.linear) * len(self._times) * max(solves, 2 * self._draws)
        self._most_cells = min(MOST_CELLS[dimension - 1], MOST_VALUES // held)
        self._planner = Planner(survey, goal, self._most_cells, solves)
        self._overrun, self._trials, self._fixed = OVERRUN, 0, False

    def run(self, mesh: Mesh | None, stops: tuple[float, ...] | None, overrun: bool) -> Refined:
        self._overrun = math.inf if overrun else OVERRUN
        self._fixed = mesh is not None
        try:
            trials = self._first(mesh or self._first_mesh(), stops)
        except _OutOfTimeError:
            raise SolveError(
                "The first grid takes too long. Raise 'solver.max_seconds', or fix fewer "
                "'solver.nodes' or 'solver.steps'."
            ) from None
        while isinstance(plan := self._next(trials), Resolution):
            try:
                self._overrun = -math.inf
                trials = self._tried(plan)
            except _OutOfTimeError:
                plan = "time"
                break
        self._overrun = math.inf
        met = worst_of(trials).total <= self._enough
        return Refined(trials, None if met else plan, _blind(self._survey, trials[0].resolution))

    def _next(self, trials: list[Trial]) -> Resolution | Limit | None:
        # An estimate is always finished.
        self._overrun = math.inf
        error = worst_of(trials, rough=True)
        if error.total <= self._enough or self._trials > 1 or self._fixed:
            error = worst_of(trials)
        if error.total <= self._enough:
            return None
        if self._trials == MOST_TRIALS:
            return "memory"
        # This lets a machine that is quicker than the nominal one extend the budget.
        self._allowance.covers(16 * trials[0].cost * (self._draws + self._solves))
        return self._planner.after(trials, error, self._allowance.left(), self._fixed)

    def _watch(self) -> None:
        budget = self._allowance.budget
        budget.watch()
        if not self._allowance.covers() and budget.spent > budget.total + self._overrun:
            raise _OutOfTimeError

    def _first_mesh(self) -> Mesh:
        """Return the coarsest mesh that sees the data, or as much of them as is affordable."""
        dimension, planner = self._problem.domain.dimension, self._planner
        counts = [FIRST_CELLS[dimension - 1]] * dimension
        each = FIRST_COST * dimension * (self._draws + self._solves / 2)
        most = max(min(self._most_cells, self._allowance.left() / each), 8 * math.prod(counts))
        while (mesh := graded(self._survey, counts, slack=planner.slack)).size > most:
            if planner.slack > 1 / THINNEST_LAYER:  # the breaks alone take so many cells
                break
            planner.slack *= 1.5
        return mesh

    def _first(self, mesh: Mesh, stops: tuple[float, ...] | None) -> list[Trial]:
        problem = self._problem
        tolerance = first_step_tolerance(problem, self._goal)
        resolution = Resolution(
            mesh, self._survey.timing, tolerance, (), stops, self._survey.bounds
        )
        if not problem.steady:
            draws, times = drawn(problem, 4, 0), problem.saved_times
            scales = rough_scales(problem, resolution, draws, times, self._watch)
            resolution = replace(resolution, scales=scales)
        return self._tried(resolution)

    def _tried(self, resolution: Resolution) -> list[Trial]:
        # New draws each time, so that no mesh is judged by the solutions that it was graded for.
        draws = drawn(self._problem, self._draws, self._problem.settings.seed + self._trials)
        self._trials += 1
        failures: list[BreakdownError] = []
        while True:
            try:
                solves = Solves(self._survey, resolution, draws, self._times, self._watch)
                return [Trial(solves, field) for field in range(len(solves.fine))]
            except _OutOfTimeError:
                if failures:
                    raise failures[-1] from None
                raise
            except BreakdownError as failure:
                again = [
                    math.isclose(failure.time, f.time, rel_tol=SAME_BREAKDOWN) for f in failures
                ]
                if any(again) or len(failures) == CONFIRMATIONS or self._fixed:
                    raise
                failures.append(failure)
                mesh, tolerance = resolution.mesh.refined(), resolution.step_tolerance / 4
                resolution = replace(resolution, mesh=mesh, step_tolerance=tolerance)


def _blind(survey: Survey, resolution: Resolution) -> bool:
    """Tell whether cells or fixed steps pass over something that the data do."""
    mesh, timing = resolution.mesh, resolution.timing
    for start, stop in pairwise((0.0, *(resolution.stops or ()))):
        inner = (start + 100 * SAME_TIME * stop, stop * (1 - 100 * SAME_TIME))
        switches = np.ptp(timing.switches().searchsorted(inner))
        if switches or stop - start > 2 * timing.longest(*inner):
            return True
    for edges, limits in zip(mesh.edges, survey.limits, strict=True):
        middles = np.searchsorted(edges, (limits.low + limits.high) / 2) - 1
        if (np.diff(edges).take(middles, mode="clip") > RIDGE_CELLS * limits.longest).any():
            return True
    return False
