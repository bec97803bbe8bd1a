"""Choosing the length and the damping of explicit steps, from the errors of those before."""

import math
from dataclasses import dataclass, replace

from solver.budget import Budget
from solver.errors import SolveError
from solver.methods.controller import Controller
from solver.methods.history import History, Plan, Snapshot, State
from solver.methods.residuals.anchors import anchor_times, reserve_estimates
from solver.methods.schedule import fixed_times, stops_of
from solver.transport.step import Transport

# The shares of the tolerance and of the budget that the first fit gets.
FIRST_GOAL, FIRST_SHARE = 0.3, 0.2
# The first step, as a share of the run, is short enough for the damping to settle before it counts.
FIRST_STEP, FIRST_DAMPING = 1e-3, 1e-8
# Where the network misses more than the tolerance allows, a step's own error is this share of that.
BESIDE_DEFECT = 0.2
# The damping's part of the loss is this share of the rest. With much more, each feeds the other.
# The lower share is for steps that are far shorter than they need to be.
DAMPING_SHARE, LOW_DAMPING_SHARE, MAX_DAMPING = 0.1, 1e-3, 1e-3
# A step with this many times the usual error is tried again, up to so many times.
SPIKE, SPIKE_TRIES = 5.0, 3
# A step with this relative error has lost the solution. Up to so many shorter ones are tried, down
# to this share of the run.
UNSTABLE, TRIES, SHORTEST = 0.15, 12, 1e-9
# After a step has failed, the next is at most half as long. That limit grows by this much a step.
RECOVERY = 1.15
# Steps are planned this much longer than the budget asks, for those that are tried again.
SPARE = 1.15
# The last steps may use this share of the budget beyond the plan, rather than turn unstable.
OVERRUN = 0.02
# A wider network's steps cost this many times more. After this share of the run it comes too late.
WIDER_COST, TOO_LATE = 8.0, 0.75


@dataclass(frozen=True)
class Errors:
    """The relative errors of one step."""

    time: float
    """What a shorter step would remove."""
    defect: float
    """What the network could not follow."""
    loss: float
    """The defect's part of the loss, over the squared move of the weights."""


class ExplicitController(Controller):
    """Balances a step's errors against each other, the tolerance and the budget.

    A mode that is too fast for the step grows until it shows in the step's error, which then
    shortens the step. Where the step is forced, more damping slows that mode instead.
    """

    def __init__(self, transport: Transport, budget: Budget) -> None:
        super().__init__(transport.problem, budget)
        self._transport, self._stops = transport, stops_of(transport)
        self._steps = steps = self._problem.settings.steps
        self._times = (
            fixed_times(self._problem, self._stops, steps) if steps else anchor_times(transport)
        )
        self.damping, self.tries = FIRST_DAMPING, 0
        self._wanted, self._longest, self._forced = 0.0, math.inf, False
        self._cost = self._started = 0.0  # the work of a step, and that before the latest
        self._usual: float | None = None  # error over time
        self._taken: list[tuple[float, bool]] = []  # since the latest network: error, and if forced

    def review(self, plan: Plan, state: State, snapshot: Snapshot | None) -> Plan:
        """Complete a plan with what its steps came to."""
        if plan.time:
            errors, forced = zip(*self._taken, strict=True)
            plan = replace(
                plan, time_steps=len(errors), time_error=sum(errors), damping=self.damping
            )
            plan = replace(plan, next_step=self._wanted, hurried=any(forced) and not self._steps)
        return super().review(plan, state, snapshot)

    def _first(self) -> Plan:
        return Plan(0.0, self._effort(FIRST_GOAL, FIRST_SHARE))

    def _next(self, past: History) -> Plan:
        """Pick the next time to store. Some are passed over if the budget forces long steps."""
        t, end, transport, self._taken = past.time, self._problem.end, self._transport, []
        if not self._wanted:
            self._wanted = past[-1].plan.next_step or FIRST_STEP * end
            self.damping = past[-1].plan.damping or FIRST_DAMPING
            reserve_estimates(transport, self._budget, past.network, self._times)
        if self._steps and self._budget.late:
            raise SolveError(
                f"The time budget ran out at t = {t:.6g}, after {len(past) - 1} time steps. "
                "Raise 'solver.max_seconds', or lower 'solver.steps'."
            )
        soonest = t if self._steps else t + self._shortest(t) / 2
        stop = next(s for s in self._times if s > (t if s in self._stops else soonest))
        # The estimate with diffusion may miss what the data do within such a step.
        too_long = stop - t > 2 * transport.timing.longest_stride
        hides = too_long or any(t < s < stop for s in self._stops)
        reckless = (hides and transport.diffusion is not None) or None
        return Plan(stop, self._effort(1.0, (stop - t) / (end - t)), reckless=reckless)

    def length(self, t: float, stop: float) -> float:
        """Return the length of the next step, of which a whole number reach `stop`."""
        self._started = self._budget.spent
        if self._wanted <= self._shortest(t):
            self._budget.extend()
        shortest = self._shortest(t)
        self._forced = bool(self._steps) or self._wanted <= shortest
        length = min(max(self._wanted, shortest), self._longest if self._left() else math.inf)
        return (stop - t) / (1 if self._steps else max(math.ceil((stop - t) / length - 1e-9), 1))

    def allowed(self, dt: float) -> float:
        """Return a step's share of the tolerance. Errors add up, but some of each cancels."""
        return self._tolerance * dt / self._problem.end

    def allows_widening(self, t: float, dt: float) -> bool:
        """Tell whether a wider network is affordable. If so, its steps' work is counted afresh."""
        early = t < TOO_LATE * self._problem.end
        if granted := early and WIDER_COST * self._shortest(t) < min(dt, self._wanted):
            self._cost = 0.0
        return granted

    def _left(self) -> float:
        budget = self._budget
        return max(budget.left(), 0.0 if budget.late else OVERRUN * budget.total)

    def _shortest(self, t: float) -> float:
        """Return the shortest step with which the budget lasts from a time to the end."""
        return SPARE * (self._problem.end - t) * self._cost / max(self._left(), 1e-9)

    def accepts(self, t: float, dt: float, errors: Errors) -> bool:
        """Judge the step from t, and set up the next. Raises `SolveError` if none is stable."""
        cost = self._budget.spent - self._started
        self._cost = 0.7 * self._cost + 0.3 * cost if self._cost else cost
        allowed, total = self.allowed(dt), errors.time + errors.defect
        usual = errors.defect if self._usual is None else self._usual * dt
        ratio = errors.time / max(allowed, BESIDE_DEFECT * min(errors.defect, usual))
        # The error for each unit of time goes with about the cube of the step.
        growth = 0.9 * (ratio + 1e-9) ** (-1 / 3) if total < UNSTABLE else 0.0
        self._wanted = dt * min(max(growth, 0.3), 2.0)
        fixed = self._steps is not None or not self._left()
        last = self.tries >= (SPIKE_TRIES if fixed else TRIES)
        # An instability adds to the defect too, but far more to the step's own error.
        stable = errors.time < max(SPIKE * allowed, errors.defect)
        spike = total >= SPIKE * max(allowed, usual)
        if stable:
            accepted = not spike or self.tries >= SPIKE_TRIES
        else:
            accepted = not spike and self._usual is not None
        if not (total < UNSTABLE and (accepted or last)):
            if last or dt < SHORTEST * self._problem.end:
                raise SolveError(self._unstable(t, dt))
            self.tries, self._longest = self.tries + 1, dt / 2
            self.damping = min(self.damping * (4 if self._forced else 2), MAX_DAMPING)
            return False
        self._usual = min(total, SPIKE * max(allowed, usual)) / dt
        self.tries, self._longest = 0, RECOVERY * self._longest
        self.damping = self._next_damping(t, dt, errors)
        self._taken.append((errors.time, self._forced))
        return True

    def _next_damping(self, t: float, dt: float, errors: Errors) -> float:
        allowed = self.allowed(dt)
        too_short = errors.time < BESIDE_DEFECT * errors.defect / 4 and errors.defect > allowed
        share = LOW_DAMPING_SHARE if too_short else DAMPING_SHARE
        balanced = max(share * errors.loss, self.damping / (1.3 if self._forced else 3))
        # While steps must stay shorter than the budget allows, they need all the damping they have.
        balanced = max(balanced, self.damping if dt < self._shortest(t) / 2 else 0.0)
        too_long = self._forced and errors.time > max(errors.defect, allowed)
        return min(math.inf if too_long else balanced, 2 * self.damping, MAX_DAMPING)

    def _unstable(self, t: float, dt: float) -> str:
        if steps := self._steps:
            mend = f"Raise 'solver.steps' above {steps}, or leave it out."
        elif not self._left():
            mend = "The time budget allows no shorter one. Raise 'solver.max_seconds'."
        else:
            mend = "Shorter ones do not help. Smooth the data, or give the method 'nsl'."
        return f"The run is unstable at t = {t:.6g}, with a time step of {dt:.3g}. {mend}"
