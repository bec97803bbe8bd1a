"""The controllers of a density: one fit, a schedule, or as far as a trial fit allows."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

from solver.budget import Budget
from solver.methods.controller import Controller
from solver.methods.densities.schedule import Schedule
from solver.methods.history import History, Plan, Snapshot
from solver.problem import Problem

# The paths' misfit in each of n spans may be GOAL / n^(1/4) tolerances. The fit averages most of it
# away, and later spans forget the errors of earlier ones. No more than so many spans count.
# The errors of spans that are not full add up, so each gets its part.
GOAL, REMEMBERED = 1.3, 24
# A span may take this many times its even share of the work, as most need less than theirs.
GREED = 1.5
# The initial density is fitted to this share of the tolerance. A step that misses it is fitted
# again to this share of its goal.
INITIAL_GOAL, REFIT = 0.4, 0.7
# For a steady density the misfit may be this many tolerances, in this share of the work.
STEADY_GOAL, STEADY_SHARE = 0.55, 0.7


class Refitting(Controller):
    """Refits a saved time until its whole range of error is within the tolerance."""

    def _error(self, estimate: Snapshot) -> float:
        return float(estimate["range"][1])


class Once(Refitting):
    """Fits a steady density."""

    def _first(self) -> Plan:
        refit = self._effort(REFIT * STEADY_GOAL, STEADY_SHARE)
        return Plan(0.0, self._effort(STEADY_GOAL, STEADY_SHARE), refit=refit)

    def _next(self, past: History[Any]) -> Plan:
        raise AssertionError("A steady problem ends at time 0.")


class Scheduled(Refitting):
    """Takes the spans of a schedule."""

    def __init__(self, problem: Problem, budget: Budget, schedule: Schedule) -> None:
        super().__init__(problem, budget)
        self._schedule = schedule

    def _first(self) -> Plan:
        # It is only the first guess for the first span, which starts from the formula itself.
        return Plan(0.0, self._effort(INITIAL_GOAL, 1 / (len(self._schedule.spans) + 3)))

    def _next(self, past: History[Any]) -> Plan:
        spans = self._schedule.spans
        span, *later = (span for span in spans if span.stop > past.time)
        count = min(max(sum(each.fullness for each in spans), 1), REMEMBERED)
        goal = GOAL * span.fullness / count**0.25
        share = GREED / (GREED + len(later))
        refit = self._effort(REFIT * goal, share / 2 if later else share)
        return Plan(span.stop, self._effort(goal, share), refit=refit, time_steps=span.strides)


class Halving(Controller):
    """Halves a step until its `trial` fit is good enough. That gives a relative error."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        stops: list[float],
        trial: Callable[[History[Any], float], float],
        goal: float,
        shortest: float,
    ) -> None:
        """A step aims at `goal` tolerances, and is at least the share `shortest` of all time."""
        super().__init__(problem, budget)
        self._stops = stops
        self._trial, self._goal, self._shortest = trial, goal, shortest * problem.end

    def _first(self) -> Plan:
        return self._initial_fit(INITIAL_GOAL, 1.0 if self._problem.steady else 0.5)

    def _next(self, past: History[Any]) -> Plan:
        stops, start, budget = self._stops, past.time, self._budget
        following, end = stops[bisect_right(stops, start)], self._problem.end
        last = past[-1].plan.next_step or math.inf
        pieces = max(math.ceil((following - start) / last - 1e-9), 1)
        while True:
            spent, length = budget.spent, (following - start) / pieces
            stop = following if pieces == 1 else start + length
            error = self._trial(past, stop)
            hurried = 2 * (budget.spent - spent) * (end - start) / length > budget.left()
            goal = self._goal * self._tolerance
            if error <= goal or length / 2 < self._shortest or (hurried and length > end / 64):
                break
            pieces *= 2
        longer = 2 if error < goal / 4 or hurried else 1
        effort = self._effort(self._goal, length / (end - start))
        return Plan(stop, effort, next_step=longer * max(length, last if pieces == 1 else 0))
