"""What every controller does: it owns the budget, and refits a step that misses the tolerance."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from dataclasses import replace
from typing import Any

from solver.budget import Allowance, Budget
from solver.methods.history import Effort, History, Plan, Snapshot, State
from solver.problem import Problem

# A saved time is fitted to this share of the tolerance, which leaves room for sampling error.
GOAL = 0.6
# Each refit lowers the goal by this factor, and doubles the held-out points from this many.
MAX_REFITS, REFIT_GOAL, REFIT_POINTS = 3, 0.7, 8192


class Controller(ABC):
    """Picks each step's end and its effort."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._tolerance = problem, budget, problem.settings.tolerance

    def plan(self, past: History[Any]) -> Plan | None:
        """Return the next step, or None at the end."""
        saved = self._problem.saved_times
        self._budget.estimates = len(saved) - (bisect_right(saved, past.time) if past else 0)
        self._budget.watch()
        if not past:
            return self._first()
        return self._next(past) if past.time < self._problem.end else None

    def review(self, plan: Plan, state: State[Any], snapshot: Snapshot | None) -> Plan:
        """Return the plan with the effort of one more fit, or with none if the step is done."""
        refit, error = plan.refit, snapshot and snapshot["estimated_error"]
        if (
            refit is None
            or not error
            or self._error(error) <= self._tolerance
            or state.fit.limit == "stall"
            or plan.refits == MAX_REFITS
            or not refit.allowance.covers(2 * self._budget.estimate_work)
        ):
            return replace(plan, effort=None)
        goal, points = refit.goal * REFIT_GOAL**plan.refits, REFIT_POINTS << plan.refits
        return replace(
            plan, effort=replace(refit, goal=goal, points=points), refits=plan.refits + 1
        )

    def _error(self, estimate: Snapshot) -> float:
        """Return the figure that must meet the tolerance."""
        return float(max(estimate["relative"], estimate["narrow_features"] or 0))

    @abstractmethod
    def _first(self) -> Plan:
        """Plan the fit of the initial condition."""

    @abstractmethod
    def _next(self, past: History[Any]) -> Plan:
        """Plan the step after the latest."""

    def _effort(self, goal: float, share: float) -> Effort:
        """Aim at a share of the tolerance, with a share of the work that is left."""
        return Effort(goal * self._tolerance, Allowance(self._budget, share))

    def _initial_fit(self, goal: float, share: float) -> Plan:
        effort = self._effort(goal, share)
        return Plan(0.0, effort, refit=effort)


class FixedTimes(Controller):
    """For a method that finds its whole solution at once, and then gives it at some times."""

    def __init__(self, problem: Problem, budget: Budget, times: list[float]) -> None:
        super().__init__(problem, budget)
        self._times = times

    def _first(self) -> Plan:
        return self._at(0.0, 0.0)

    def _next(self, past: History[Any]) -> Plan:
        return self._at(past.time, self._times[bisect_right(self._times, past.time)])

    def _at(self, start: float, stop: float) -> Plan:
        return Plan(stop, self._effort(1.0, 1.0))
