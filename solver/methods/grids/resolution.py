"""Choosing a grid's nodes and steps: solve coarsely, and refine by what the errors show."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np

from solver.errors import SolveError
from solver.grids import size
from solver.grids.grid import Grid, Shape, lines_of, stencil_size
from solver.grids.size import MAX_COUNT, MIN_COUNT, even_shape, fits, fixed_shape
from solver.methods.grids.estimator import GridEstimator
from solver.methods.grids.marching import Marching
from solver.methods.grids.schedule import GridSchedule
from solver.methods.grids.thin import least_shape
from solver.methods.grids.trials import TARGET_POINTS, Resolution, Trial, Trials
from solver.methods.run import Run

Limit = Literal["time", "memory", "settings"]

# A refinement aims at these shares of the tolerance. Falling short would cost one more solve.
SPACE_GOAL, TIME_GOAL = 0.55, 0.5
# The powers of the spacing and of the step by which errors are expected to fall.
SPACE_ORDER, TIME_ORDER = 3.6, 1.8
# A coarse solve says little about a much finer one, so one refinement goes no further than this.
MAX_GROWTH, MAX_STEP_GROWTH = 3.0, 6.0
# One part of the error is not pushed below this share of the other, if that can fall no further.
BALANCE = 0.25
# Other steps also mean other interpolations, which can pass for an error in time of this share of
# the error in space.
INTERPOLATIONS = 0.25
# A column counts as at least this share as rough as the roughest: nodes may miss its features.
LEAST_ROUGHNESS = 1e-3
# The first solve has at least this many nodes along a column, if that gathers no more values
# than a fraction of a second allows.
FIRST_COUNT, FIRST_VALUES = 16, 1 << 25
# A node that is swept, or traced, costs about as much as gathering this many values.
SWEPT_VALUES, TRACED_VALUES = 32, 1024
# A step costs as much as this many nodes, however few it has: with sweeps, and without.
IDLE_NODES = (1 << 16, 1 << 10)
# A solve is planned to take at most this share of the time left, as its cost is only predicted.
TIME_SHARE = 0.8
# A refinement that a limit keeps below this factor in work would gain too little.
LEAST_GROWTH = 1.3
# The first solve is all that there is, so it may overrun the budget by this many seconds.
GRACE_SECONDS = 20.0
# The initial condition is read by this many of a sample's points to find its shape.
SHAPE_POINTS = 4096
# A grid of a jump that no step reads may take this share of the nodes allowed.
JUMP_SHARE = 1 / 16


class _OutOfTimeError(Exception):
    """Abandons a solve that cannot end within the budget."""


class ResolutionSearch:
    """The search for a solve that meets the tolerance. `limit` says what ended it short of that."""

    def __init__(self, run: Run) -> None:
        self._run, self._deadline = run, math.inf
        self.marching = Marching(run, self._watch)
        self.schedule = GridSchedule(run, self.marching)
        self._estimator = GridEstimator(run)
        self._trials = Trials(run, self.marching, self.schedule, self._estimator)
        self._fixed = fixed_shape(run.problem)
        run.deviation = self._estimator.deviation({})
        # No step reads the grid of a jump, so that one can be as fine as it needs.
        self._apart = self.marching.diffuses and self.marching.from_formula and not self._fixed
        # Without diffusion the error is measured against the truth, which misses nothing.
        self.floor = even_shape(run.problem, MIN_COUNT)
        """The coarsest shape whose nodes cannot miss a thin feature of the data."""
        if self.marching.diffuses:
            self.floor = least_shape(run, self.marching.from_formula)
        self.limit: Limit | None = None

    def search(self) -> Trial:
        """Return the first solve that meets the tolerance, or else the finest that is possible."""
        run, needed = self._run, self._needed()
        plan = Resolution(self._fixed, 1) if self._fixed else self._first(needed)
        jump = None
        if self._apart:
            most = JUMP_SHARE * size.MAX_NODES
            jump = self.marching.first(_shrunk(needed, lambda shape: math.prod(shape) <= most))
        self._deadline = run.deadline(1.0) + GRACE_SECONDS
        best = None
        while True:
            started = time.monotonic()
            try:
                best = self.solved(plan, [jump or self.marching.first(plan.shape)])
            except _OutOfTimeError:
                self.limit = "time"
                break
            self._deadline = run.deadline(1.0, plan=False)
            if (finer := self._refined(best, time.monotonic() - started)) is None:
                break
            plan = finer
        if best is None:
            raise SolveError(
                f"A grid of {size.in_words(plan.shape)} nodes cannot take "
                f"{self.schedule.steps(plan.level)} steps within the time budget. Raise "
                "'solver.max_seconds', fix fewer nodes or steps, or give the method 'nsl'."
            )
        return best

    def solved(self, plan: Resolution, known: Sequence[Grid]) -> Trial:
        """Finish a solve, of which the first grids are known."""
        # A resumed run has set its own figure, and must go on as the first attempt would have.
        self._run.transport.negligible = self._estimator.negligible
        return self._trials.of(plan, known)

    def blind(self, shape: Shape) -> bool:
        """Tell whether a thin feature of the data may fall between the nodes."""
        return any(count < least for count, least in zip(shape, self.floor, strict=True))

    def _watch(self) -> None:
        self._run.watch()
        if time.monotonic() > self._deadline:
            raise _OutOfTimeError

    def _needed(self) -> Shape:
        """Return the shape that holds the initial condition to a share of the tolerance."""
        run, sample, values = self._run, self._estimator.samples[0], self._estimator.truths[0]
        norms = run.yardstick(sample, values).norms(sample, values)
        share = len(run.problem.initial.columns) / max(SPACE_GOAL * run.settings.tolerance, 1e-16)
        rows = min(len(norms), SHAPE_POINTS)
        norms = norms[:rows] * (share**2 * len(norms) / rows)
        return size.needed_shape(run.problem, run.problem.initial, 0.0, sample.points[:rows], norms)

    def _first(self, needed: Shape) -> Resolution:
        run, marching, steps = self._run, self.marching, self.schedule.steps(1)
        cost = SWEPT_VALUES if marching.sweeps else TRACED_VALUES
        if marching.diffuses and not (marching.sweeps or marching.split):
            later = run.problem.end * (1 - 1 / steps)
            cost += run.transport.cost(later, run.problem.end) * stencil_size(needed)

        def cheap(shape: Shape) -> bool:
            return math.prod(shape) * steps * cost <= FIRST_VALUES

        # The initial condition may be flat where later times are not.
        wanted = even_shape(run.problem, MIN_COUNT if marching.sweeps else FIRST_COUNT)
        wanted = tuple(map(max, wanted, self.floor, wanted if self._apart else needed))
        return Resolution(_shrunk(wanted, cheap), 1)

    def _refined(self, trial: Trial, seconds: float) -> Resolution | None:
        """Return the next plan, or None if there is no need or no room for one."""
        run, old, tolerance = self._run, trial.plan, self._run.settings.tolerance
        blind = self.blind(old.shape) and not self._fixed
        errors = trial.errors(start=not self._apart)
        if (errors[0] <= tolerance and not blind) or not math.isfinite(sum(errors)):
            return None
        plan_for = partial(self._plan_for, old, errors, self._trials.roughness(trial))
        left = self._deadline - time.monotonic()
        affordable = self._work(old) * TIME_SHARE * left / seconds
        self.limit = "settings"
        # Loosening the goal keeps the errors in space and time in balance, under any limit.
        slack, plan = 1.0, plan_for(1.0)
        while plan != old:
            if not fits(run.problem, plan.shape, self.schedule.steps(plan.level)):
                self.limit = "memory"
            elif self._work(plan) > affordable:
                self.limit = "time"
            else:
                break
            slack *= 1.1
            plan = plan_for(slack)
        if plan == old or (slack > 1 and self._work(plan) < LEAST_GROWTH * self._work(old)):
            return None
        self.limit = None
        run.deadline(min(seconds * self._work(plan) / self._work(old) / left + 0.1, 1))
        return plan

    def _plan_for(
        self,
        old: Resolution,
        errors: tuple[float, float, float],
        roughness: list[float],
        slack: float,
    ) -> Resolution:
        """Return the plan that should meet a multiple of the tolerance."""
        goal, (_, in_space, in_time) = slack * self._run.settings.tolerance, errors
        # Steps far more accurate than the grid will be are wasted, and so is the reverse.
        can_refine = not self._fixed and max(old.shape) < MAX_COUNT
        space_goal = max(
            SPACE_GOAL * goal, BALANCE * in_time * (old.level == self.schedule.highest)
        )
        time_goal = max(
            TIME_GOAL * goal, BALANCE * in_space / MAX_GROWTH ** (SPACE_ORDER * can_refine)
        )
        in_time = max(in_time - INTERPOLATIONS * in_space, 0)
        growth = min((in_time / time_goal) ** (1 / TIME_ORDER), MAX_STEP_GROWTH)
        level = min(max(math.ceil(growth * old.level), old.level), self.schedule.highest)
        if self._fixed:
            return Resolution(self._fixed, level)
        # The fewest nodes for a total error give every column an equal share of it.
        sizes = np.maximum(roughness, LEAST_ROUGHNESS * max(roughness) or 1.0)
        sizes *= np.array(old.shape) > 1
        excess = sizes / (sizes.sum() or 1.0) * np.count_nonzero(sizes) * in_space / space_goal
        growths = (excess ** (1 / SPACE_ORDER)).clip(1, MAX_GROWTH).tolist()
        counts = []
        lines = lines_of(self._run.problem.domain, old.shape)
        for line, factor, least in zip(lines, growths, self.floor, strict=True):
            count = line.count + math.ceil((factor - 1) * line.cells)
            counts.append(min(max(count, math.ceil(least / slack)), MAX_COUNT))
        return Resolution(tuple(counts), level)

    def _work(self, plan: Resolution) -> int:
        """Return what a solve costs with its estimates, counted in steps of one node."""
        steps, points = self.schedule.steps(plan.level), len(self._estimator.samples[0].points)
        if self.marching.sweeps:
            measuring = points * stencil_size(plan.shape) // SWEPT_VALUES
            return (math.prod(plan.shape) + IDLE_NODES[0]) * (steps + 1) + measuring
        retaken = self.marching.diffuses and not self.marching.split
        measuring = retaken * TARGET_POINTS * (len(self._estimator.samples) - 1) // 2
        return (math.prod(plan.shape) + IDLE_NODES[1]) * steps + measuring


def _shrunk(shape: Shape, small: Callable[[Shape], bool]) -> Shape:
    """Take nodes from every column alike until a shape is small, or as coarse as can be."""
    while not small(shape) and max(shape) > MIN_COUNT:
        shape = tuple(min(count, max(count * 15 // 16, MIN_COUNT)) for count in shape)
    return shape
