"""The controller of steps with diffusion, whose errors add up."""

import math
import statistics
from dataclasses import replace

from solver.budget import Allowance, Budget
from solver.methods.controller import GOAL, Controller
from solver.methods.history import Effort, History, Plan, Snapshot, State
from solver.methods.schedule import fixed_times
from solver.methods.semi_lagrangian.step_control import StepControl
from solver.transport.step import Transport

# An estimate goes back through every step, so all of them cost about this share of the steps.
ESTIMATE_SHARE = 0.1
# No more than about this many fits' errors are alive at one time.
REMEMBERED = 64
# Steps are few enough to leave each this many times its preparation for training, if it needs it.
TRAINING_NEEDED = 3.0
# The work of a step is judged by so many of the latest.
RECENT = 8


class DiffusionController(Controller):
    """Takes the user's steps, or those that `control` chooses, and shares the tolerance out."""

    def __init__(
        self,
        transport: Transport,
        budget: Budget,
        control: StepControl,
        field: int = 0,
        fields: int = 1,
    ) -> None:
        """In each step, so many `fields` are fitted in turn."""
        super().__init__(transport.problem, budget)
        self._transport, self._control, self._stops = transport, control, control.stops
        self._field, self._fields = field, fields
        steps = self._problem.settings.steps
        self._times = None if steps is None else fixed_times(self._problem, self._stops, steps)
        self._costs: list[float] = []
        self._started: float | None = None  # the work before a step that is like those to come

    def review(self, plan: Plan, state: State, snapshot: Snapshot | None) -> Plan:
        """Also note the step's work. Training that could be cut short counts only in part."""
        if self._started is not None and plan.effort is not None:
            begun = plan.effort.allowance.begin()
            preparing, training = begun - self._started, self._budget.spent - begun
            self._costs.append(preparing + min(training, TRAINING_NEEDED * preparing))
        return super().review(plan, state, snapshot)

    def _first(self) -> Plan:
        return self._initial_fit(GOAL / 2, 0.3 / self._fields)

    def _next(self, past: History) -> Plan:
        budget, now, usual = self._budget, past.time, self._usual_cost()
        typical = len(past) > 1 and not self._transport.smooths_jumps(now)
        self._started = budget.spent if typical else None
        if self._times is None:
            if past[-1].plan.hurried:
                budget.extend()
            plan, remaining = self._control.next(
                budget.left() / max(1.1 * usual * self._fields, 1e-3)
            )
        else:
            ahead = [t for t in self._times if t > now]
            reckless = any(now < t < ahead[0] for t in self._stops)
            plan, remaining = Plan(ahead[0], None, reckless=reckless or None), len(ahead)
        reserve = ESTIMATE_SHARE * budget.spent / len(past.saved_times)
        budget.estimate_work = max(budget.estimate_work, reserve)

        # The fits' errors add up like independent ones.
        steps = len(past) + remaining
        goal = GOAL * self._tolerance / math.sqrt(min(steps, REMEMBERED))
        if plan.time not in past.saved_times:
            goal = max(goal, (plan.step_error or 0.0) / 2)
        # Without training, the same error comes back at every step, and adds up in full.
        keep = GOAL * self._tolerance / steps / 2
        # Early steps have rough data, and get more. One with no training would spoil all after it.
        early = max(1.5, 6 - len(past) / 4) if self._times is None else 1.5
        fits = remaining * self._fields - self._field
        allowance = Allowance(budget, early / (fits + early - 1), TRAINING_NEEDED * usual)
        return replace(plan, effort=Effort(goal, allowance, keep, polish=True))

    def _usual_cost(self) -> float:
        """Long steps cost more than short ones, which is no reason to lengthen them further."""
        costs = self._costs or [0.0]
        return min(statistics.fmean(costs[-RECENT:]), 2.5 * min(costs))
