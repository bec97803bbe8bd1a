"""Choosing a grid's nodes and steps: solve coarsely, and refine by what the errors show."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from solver.accuracy.norm import ErrorScale
from solver.budget import Budget
from solver.errors import SolveError
from solver.grids import size
from solver.grids.grid import Shape, lines_of, stencil_size
from solver.grids.size import MAX_COUNT, MIN_COUNT, even_shape, fits, fixed_shape
from solver.methods.collocation import Collocation
from solver.methods.grids.estimator import GridEstimator
from solver.methods.grids.marching import Marching
from solver.methods.grids.schedule import GridSchedule
from solver.methods.grids.thin import least_shape
from solver.methods.grids.trials import TARGET_POINTS, Resolution, Trial, Trials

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
# A solve is planned to take at most this share of the work left, as its cost is only predicted.
TIME_SHARE = 0.8
# A refinement that a limit keeps below this factor in work would gain too little.
LEAST_GROWTH = 1.3
# The first solve counts as this share of the progress.
FIRST_PROGRESS = 0.1
# The first solve is all that there is, so it may overrun the budget by this much work.
GRACE = 20.0
# The initial condition is read by this many of a sample's points to find its shape.
SHAPE_POINTS = 4096
# A grid of a jump that no step reads may take this share of the nodes allowed.
JUMP_SHARE = 1 / 16


class _OutOfTimeError(Exception):
    """Abandons a solve that cannot end within the budget."""


class ResolutionSearch:
    """The search for a solve that meets the tolerance. `limit` says what ended it short of that."""

    def __init__(
        self, draw: Collocation, scale: ErrorScale, bounds: tuple[float, float], budget: Budget
    ) -> None:
        transport, problem = draw.transport, draw.problem
        self._transport, self._problem, self._budget = transport, problem, budget
        self._grace = math.inf  # the work that a solve may do beyond the budget
        self.marching = Marching(transport, bounds, self._watch)
        self.schedule = GridSchedule(draw, self.marching)
        self._estimator = GridEstimator(draw, scale, budget.watch)
        self.marching.negligible = self._estimator.negligible
        self.trials = Trials(transport, self.marching, self.schedule, self._estimator)
        self._fixed, deviation = fixed_shape(problem), self._estimator.rescale({})
        # No step reads the grid of a jump, so that one can be as fine as it needs.
        self._apart = self.marching.diffuses and self.marching.from_formula and not self._fixed
        # Without diffusion the error is measured against the truth, which misses nothing.
        self.floor = even_shape(self._problem, MIN_COUNT)
        """The coarsest shape whose nodes cannot miss a thin feature of the data."""
        if self.marching.diffuses:
            self.floor = least_shape(transport, self.marching.from_formula, deviation)
        self.limit: Limit | None = None

    def best(self) -> Trial:
        """Return the first solve that meets the tolerance, or else the finest that is possible."""
        budget, needed = self._budget, self._needed()
        plan = Resolution(self._fixed, 1) if self._fixed else self._first(needed)
        jump = None
        if self._apart:
            most = JUMP_SHARE * size.MAX_NODES
            jump = self.marching.first(_shrunk(needed, lambda shape: math.prod(shape) <= most))
        best, self._grace = None, GRACE
        budget.expect(FIRST_PROGRESS)
        while True:
            started = budget.spent
            try:
                best = self.trials.of(plan, [jump or self.marching.first(plan.shape)])
            except _OutOfTimeError:
                self.limit = "time"
                break
            self._grace = 0.0
            if (finer := self._refined(best, budget.spent - started)) is None:
                break
            plan = finer
        if best is None:
            raise SolveError(
                f"A grid of {size.in_words(plan.shape)} nodes cannot take "
                f"{self.schedule.steps(plan.level)} steps within the time budget. Raise "
                "'solver.max_seconds', fix fewer nodes or steps, or give the method 'nsl'."
            )
        return best

    def blind(self, shape: Shape) -> bool:
        """Tell whether a thin feature of the data may fall between the nodes."""
        return any(count < least for count, least in zip(shape, self.floor, strict=True))

    def _watch(self) -> None:
        budget = self._budget
        budget.watch()
        if not budget.left():
            budget.extend()
            if budget.spent > budget.total + self._grace:
                raise _OutOfTimeError

    def _needed(self) -> Shape:
        """Return the shape that holds the initial condition to a share of the tolerance."""
        sample, values = self._estimator.samples[0], self._estimator.truths[0]
        norms = self._estimator.scale.norm(sample, values).norms(sample, values)
        share = len(self._problem.initial.columns) / max(
            SPACE_GOAL * self._problem.settings.tolerance, 1e-16
        )
        rows = min(len(norms), SHAPE_POINTS)
        norms = norms[:rows] * (share**2 * len(norms) / rows)
        return size.needed_shape(
            self._problem, self._problem.initial, 0.0, sample.points[:rows], norms
        )

    def _first(self, needed: Shape) -> Resolution:
        marching, steps = self.marching, self.schedule.steps(1)
        cost = SWEPT_VALUES if marching.sweeps else TRACED_VALUES
        if marching.diffuses and not marching.sweeps:
            later = self._problem.end * (1 - 1 / steps)
            cost += self._transport.cost(later, self._problem.end) * stencil_size(needed)

        def cheap(shape: Shape) -> bool:
            return math.prod(shape) * steps * cost <= FIRST_VALUES

        # The initial condition may be flat where later times are not.
        wanted = even_shape(self._problem, MIN_COUNT if marching.sweeps else FIRST_COUNT)
        wanted = tuple(map(max, wanted, self.floor, wanted if self._apart else needed))
        return Resolution(_shrunk(wanted, cheap), 1)

    def _refined(self, trial: Trial, cost: float) -> Resolution | None:
        """Return the next plan, or None if there is no need or no room for one."""
        budget, old, tolerance = self._budget, trial.plan, self._problem.settings.tolerance
        blind = self.blind(old.shape) and not self._fixed
        errors = trial.errors(start=not self._apart)
        if (errors[0] <= tolerance and not blind) or not math.isfinite(sum(errors)):
            return None
        plan_for = partial(self._plan_for, old, errors, self.trials.roughness(trial))
        each = cost / self._work(old)
        if each * self._work(plan_for(1.0)) > TIME_SHARE * budget.left():
            budget.extend()
        affordable = TIME_SHARE * budget.left() / each
        self.limit = "settings"
        # Loosening the goal keeps the errors in space and time in balance, under any limit.
        slack, plan = 1.0, plan_for(1.0)
        while plan != old:
            if not fits(self._problem, plan.shape, self.schedule.steps(plan.level)):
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
        budget.expect(self._work(plan) / affordable)
        return plan

    def _plan_for(
        self,
        old: Resolution,
        errors: tuple[float, float, float],
        roughness: list[float],
        slack: float,
    ) -> Resolution:
        """Return the plan that should meet a multiple of the tolerance."""
        goal, (_, in_space, in_time) = slack * self._problem.settings.tolerance, errors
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
        lines = lines_of(self._problem.domain, old.shape)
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
        measuring = self.marching.diffuses * TARGET_POINTS * (len(self._estimator.samples) - 1) // 2
        return (math.prod(plan.shape) + IDLE_NODES[1]) * steps + measuring


def _shrunk(shape: Shape, small: Callable[[Shape], bool]) -> Shape:
    """Take nodes from every column alike until a shape is small, or as coarse as can be."""
    while not small(shape) and max(shape) > MIN_COUNT:
        shape = tuple(min(count, max(count * 15 // 16, MIN_COUNT)) for count in shape)
    return shape
