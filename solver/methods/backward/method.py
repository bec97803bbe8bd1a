"""Assembles the solve of a backward problem.

Each saved time is one step from the end, so errors do not add up, and time 0 can come first.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from solver.budget import Allowance, Budget, Clock
from solver.fitting.training import Fit
from solver.methods.backward import estimator
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Draw, Region
from solver.methods.backward.regression import Regression, storable
from solver.methods.backward.report import BETWEEN, BackwardReport
from solver.methods.controller import FixedTimes
from solver.methods.history import Effort, History, Plan, Snapshot, State
from solver.methods.loop import Method, Propagator
from solver.methods.report import resumed
from solver.methods.start import budget_for
from solver.networks.network import Network, Span
from solver.problem import Problem
from solver.problem.box import Box
from solver.solution.backward import terminal_network
from solver.solution.files import loaded
from solver.steps import Progress, Step

# Of the work that is left for a saved time, a fit may take this share, and then its estimate this.
FIT_WORK, ESTIMATE_WORK, MOST_REFITS = 0.55, 0.5, 4
# A refit is not worth a rough estimate if it gets less than this share of a saved time's work.
LEAST_REFIT_WORK = 0.1
# The network of all times gets at most this share of what is left. Within that it may take as much
# work as all before it, or this much.
SPAN_WORK, LEAST_SPAN_WORK = 0.2, 5.0
# A miss is put down to the steps if they cause this share of it.
STEPS_SHARE = 0.6
# The numbers that seed the draws which belong to no step.
SETTING_UP, SPANNING = (0, 1), (0, 2)


def backward(
    problem: Problem,
    device: str,
    stored: Sequence[Step],
    on_progress: Callable[[Progress], None] | None,
    clock: Clock | None,
) -> tuple[Method[Expectation | None, Draw, Network], History[Network]]:
    """Return the parts of the loop, and the steps of an earlier attempt."""
    past: History[Network] = History(problem)
    box = Box(problem.covered, device)
    for step in stored:
        past.append(resumed(step, loaded(step.network, box)[0][1]))
    budget = budget_for(problem, stored, on_progress, clock, lambda: past.time)
    region = Region(problem, box)
    paths = RandomFeet(problem, region, budget, past)
    fits = Fits(problem)
    report = BackwardReport(problem, budget, stored, lambda: paths.facts() | fits.facts)
    controller = SavedTimes(problem, budget, list(problem.saved_times))
    return Method(paths, fits, region, controller, PathEstimator(paths, budget), report), past


def _fits_to_come(problem: Problem, time: float) -> int:
    return max(len(problem.saved_times) - 1 - bisect_left(problem.saved_times, time), 1)


class SavedTimes(FixedTimes):
    """Shares the work among the saved times, and refits one that may miss the tolerance."""

    def _at(self, start: float, stop: float) -> Plan:
        return Plan(stop, self._effort(1.0, FIT_WORK / _fits_to_come(self._problem, stop)))

    def review(self, plan: Plan, state: State, snapshot: Snapshot | None) -> Plan:
        assert snapshot is not None
        error, again = snapshot["estimated_error"], self._at(plan.time, plan.time).effort
        assert again is not None
        done = error["range"][1] <= self._tolerance or plan.refits == MOST_REFITS
        # No fit mends the guide, or the noise of an estimate that had too little work.
        futile = (
            error["from_linearising"] > 0.8 * error["rms"] or error["from_noise"] >= error["rms"]
        )
        share = 1 / _fits_to_come(self._problem, 0.0)
        if done or futile or state.fit.limit == "stall":
            return replace(plan, effort=None)
        if not again.allowance.covers(LEAST_REFIT_WORK * self._budget.total * share):
            return replace(plan, effort=None, hurried=True)
        return replace(plan, effort=again, refits=plan.refits + 1)


class RandomFeet(Propagator[Expectation | None, Network]):
    """Carries the terminal values to any time, and adds the network of all times to each step."""

    def __init__(self, problem: Problem, region: Region, budget: Budget, past: History) -> None:
        self.problem, self._region, self._budget = problem, region, budget
        self._span = past.network.later[0] if past else None
        snapshot = past[0].snapshot if past else None
        self.between: dict[str, float] | None = snapshot["between"] if snapshot else None

    @cached_property
    def expectation(self) -> Expectation:
        draw = self._region.over(0.0, self.problem.end, *SETTING_UP)
        return Expectation(self.problem, draw, self._budget)

    def facts(self) -> dict[str, object]:
        """Describe the paths, unless this attempt has needed none."""
        if "expectation" not in vars(self):
            return {}
        target, averager = self.expectation, self.expectation.averager
        return {
            "steps": [level.steps for level in averager.levels],
            "exact": averager.walk.exact,
            "guided": target.guided,
            "gradients": target.pathwise,
            "duration": averager.walk.end,
            "reached": target.reached,
            "too_coarse": target.too_coarse,
        }

    def target(self, past: History, time: float) -> Expectation | None:
        """At the end there is nothing to carry."""
        return self.expectation if time < self.problem.end or self.problem.steady else None

    def finish(self, state: State) -> State:
        if self.problem.steady:
            return state
        self._span = self._span or self._fitted_span()
        return replace(state, network=replace(state.network, later=(self._span,)))

    def _fitted_span(self) -> Span:
        target, budget, end = self.expectation, self._budget, self.problem.end
        draw, most = self._region.over(0.0, end, *SPANNING), max(budget.spent, LEAST_SPAN_WORK)
        allowance = estimator.capped(Allowance(budget, SPAN_WORK, progress=False), most)
        tolerance = BETWEEN * self.problem.settings.tolerance
        span = Span(0.0, end, Regression(target, draw).improve(tolerance, allowance.part(0.8)).mlp)
        check = estimator.capped(Allowance(budget, SPAN_WORK / 4, progress=False), most / 4)
        self.between = {"relative": estimator.span_error(target, span, draw, check)}
        return span


class Fits:
    """Keeps a saved time's paths from one fit to the next."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._regression: Regression | None = None
        self._steps = 0
        self.facts: dict[str, object] = {}

    def fit(
        self,
        target: Expectation | None,
        draw: Draw,
        past: History,
        effort: Effort,
        tried: State | None,
    ) -> State:
        if target is None:
            network = self._terminal(draw.box, past)
            return State(draw.first, network, Fit(network, 0.0))
        missed = tried is not None
        if self._regression is None or tried is None:
            self._regression = Regression(target, draw)
        elif target.averager.steps != self._steps:
            self._regression.restart()
            missed = False
        self._steps = target.averager.steps
        fit = self._regression.improve(effort.goal, effort.allowance, missed)
        self.facts = {"count": self._regression.paths}
        return State(draw.first, fit.mlp, fit)

    def _terminal(self, box: Box, past: History) -> Network:
        """Queries read the formula itself. A file holds it as an input, or else its fit."""
        terminal = self._problem.terminal
        assert terminal is not None
        if not storable(terminal.node):
            return past.network.later[0].at(self._problem.end)
        return terminal_network(self._problem, box)


class PathEstimator:
    """Measures each saved time. If the steps cause a miss, it shortens them for the next fit."""

    def __init__(self, paths: RandomFeet, budget: Budget) -> None:
        self._paths, self._problem, self._budget = paths, paths.problem, budget

    def snapshot(self, state: State, draw: Draw, past: History) -> Snapshot:
        problem, budget = self._problem, self._budget
        between = {} if self._paths.between is None else {"between": self._paths.between}
        if problem.terminal is not None and state.time == problem.end:
            return estimator.terminal_snapshot(problem, draw) | between
        target = self._paths.expectation
        share = ESTIMATE_WORK / _fits_to_come(problem, state.time)
        snapshot = estimator.snapshot_of(target, state.network, draw, Allowance(budget, share))
        error = snapshot["estimated_error"]
        missed = error["range"][1] > problem.settings.tolerance
        if missed and error["from_time_steps"] > STEPS_SHARE * error["rms"]:
            target.shorten_steps()
        return snapshot | between
