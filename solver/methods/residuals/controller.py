"""Choosing the length and the damping of explicit steps, from the errors of those before."""

import math
from dataclasses import dataclass

from solver.errors import SolveError
from solver.methods.run import Run

# The first step, as a share of the run, is short enough for the damping to settle before it counts.
FIRST_STEP, FIRST_DAMPING = 1e-3, 1e-8
# Where the network misses more than the tolerance allows, a step's own error is this share of that.
BESIDE_DEFECT = 0.2
# The damping's part of the loss is this share of the rest. With much more, each feeds the other.
# The lower share is for steps that are far shorter than they need to be.
DAMPING_SHARE, LOW_DAMPING_SHARE, MAX_DAMPING = 0.1, 1e-3, 1e-3
# A step with this many times the usual error is tried again, up to so many times.
SETBACK, SETBACK_TRIES = 5.0, 3
# A step with this relative error has lost the solution. Up to so many shorter ones are tried, down
# to this share of the run.
UNSTABLE, TRIES, SHORTEST = 0.15, 12, 1e-9
# After a step has failed, the next is at most half as long. That limit grows by this much a step.
RECOVERY = 1.15
# Steps are planned this much longer than the budget asks, for those that are tried again.
SPARE = 1.15
# The last steps may use this share of the budget beyond the plan, rather than turn unstable.
OVERDRAFT = 0.02


@dataclass(frozen=True)
class Errors:
    """The relative errors of one step."""

    time: float
    """What a shorter step would remove."""
    defect: float
    """What the network could not follow."""
    loss: float
    """The defect's part of the loss, over the squared move of the weights."""


class Pace:
    """Balances a step's errors against each other, the tolerance and the budget.

    A mode that is too fast for the step grows until it shows in the step's error, which then
    shortens the step. Where the step is forced, more damping slows that mode instead.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        last = run.steps[-1].metrics
        self.wanted: float = last.get("next_step", FIRST_STEP * run.problem.end)
        self.damping: float = last.get("damping", FIRST_DAMPING)
        self.tries, self.forced = 0, False
        self.seconds = 0.0
        """What a step takes."""
        self._longest = math.inf
        self._usual: float | None = None  # error over time

    def left(self) -> float:
        """Return the seconds that remain for steps."""
        run, budget = self._run, self._run.budget
        left = budget.left(sum(t > run.time for t in run.problem.saved_times))
        return max(left, min(OVERDRAFT * budget.seconds, budget.seconds - budget.spent))

    def shortest(self, t: float) -> float:
        """Return the shortest step with which the budget lasts from a time to the end."""
        return SPARE * (self._run.problem.end - t) * self.seconds / max(self.left(), 1e-9)

    def length(self, t: float, stop: float) -> float:
        """Return the length of the next step, of which a whole number reach `stop`."""
        if self._run.settings.steps is not None:
            self.forced = True
            return stop - t
        shortest = self.shortest(t)
        self.forced = self.wanted <= shortest
        length = min(max(self.wanted, shortest), self._longest if self.left() else math.inf)
        return (stop - t) / max(math.ceil((stop - t) / length - 1e-9), 1)

    def allowed(self, dt: float) -> float:
        """Return a step's share of the tolerance. Errors add up, but some of each cancels."""
        return self._run.settings.tolerance * dt / self._run.problem.end

    def note_seconds(self, seconds: float) -> None:
        """Note how long a step took."""
        self.seconds = 0.7 * self.seconds + 0.3 * seconds if self.seconds else seconds

    def accepts(self, t: float, dt: float, errors: Errors) -> bool:
        """Judge the step from t, and set up the next. Raises `SolveError` if none is stable."""
        allowed, total = self.allowed(dt), errors.time + errors.defect
        usual = errors.defect if self._usual is None else self._usual * dt
        ratio = errors.time / max(allowed, BESIDE_DEFECT * min(errors.defect, usual))
        # The error for each unit of time goes with about the cube of the step.
        growth = 0.9 * (ratio + 1e-9) ** (-1 / 3) if total < UNSTABLE else 0.0
        self.wanted = dt * min(max(growth, 0.3), 2.0)
        fixed = self._run.settings.steps is not None or not self.left()
        last = self.tries >= (SETBACK_TRIES if fixed else TRIES)
        # An instability adds to the defect too, but far more to the step's own error.
        calm = errors.time < max(SETBACK * allowed, errors.defect)
        sound = total < SETBACK * max(allowed, usual) and (calm or self._usual is not None)
        if not (total < UNSTABLE and (sound or last or (calm and self.tries >= SETBACK_TRIES))):
            if last or dt < SHORTEST * self._run.problem.end:
                raise SolveError(self._unstable(t, dt))
            self.tries, self._longest = self.tries + 1, dt / 2
            self.damping = min(self.damping * (4 if self.forced else 2), MAX_DAMPING)
            return False
        self._usual = min(total, SETBACK * max(allowed, usual)) / dt
        self.tries, self._longest = 0, RECOVERY * self._longest
        self.damping = self._next_damping(t, dt, errors)
        return True

    def _next_damping(self, t: float, dt: float, errors: Errors) -> float:
        allowed = self.allowed(dt)
        ample = errors.time < BESIDE_DEFECT * errors.defect / 4 and errors.defect > allowed
        share = LOW_DAMPING_SHARE if ample else DAMPING_SHARE
        balanced = max(share * errors.loss, self.damping / (1.3 if self.forced else 3))
        # While steps must stay shorter than the budget allows, they need all the damping they have.
        balanced = max(balanced, self.damping if dt < self.shortest(t) / 2 else 0.0)
        hasty = self.forced and errors.time > max(errors.defect, allowed)
        return min(math.inf if hasty else balanced, 2 * self.damping, MAX_DAMPING)

    def _unstable(self, t: float, dt: float) -> str:
        steps = self._run.settings.steps
        if steps is not None:
            mend = f"Raise 'solver.steps' above {steps}, or leave it out."
        elif not self.left():
            mend = "The time budget allows no shorter one. Raise 'solver.max_seconds'."
        else:
            mend = "Shorter ones do not help. Smooth the data, or give the method 'nsl'."
        return f"The run is unstable at t = {t:.6g}, with a time step of {dt:.3g}. {mend}"
