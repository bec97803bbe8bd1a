"""Steps with diffusion."""

import math
import time
from dataclasses import replace

from solver.budget import MARGIN
from solver.methods.affine import exact_stage, warm_starts
from solver.methods.heads import HeadFit, Task
from solver.methods.mass import Mass
from solver.methods.run import Run
from solver.methods.schedule import fixed_times, stops_of
from solver.methods.step_control import StepControl, Stride
from solver.methods.steppers.common import GOAL, Outcome, first_fit

ESTIMATE_SHARE = 0.1


class Diffusing:
    """With diffusion: each step refits the head to the mean of the previous network at its feet."""

    # No more than about this many fits' errors are alive at one time.
    REMEMBERED = 64

    def __init__(self, run: Run) -> None:
        self._run, steps = run, run.settings.steps
        self._stops, self._times = stops_of(run), None
        if steps is not None:
            self._times = fixed_times(run, self._stops, steps)
        self._affine = exact_stage(run, 0.0, 0.382 * run.problem.end) is not None
        self._control, self._mass = StepControl(run, self._affine), Mass(run)

    def first(self) -> Outcome:
        """Fit the initial condition."""
        return first_fit(self._run, GOAL / 2, 0.3, not self._affine)

    def next(self) -> Outcome:
        """Take one step."""
        run, start, started = self._run, self._run.time, time.monotonic()
        metrics: dict[str, float | bool] = {}
        if self._times is None:
            stride = self._control.next()
            metrics = {
                "step_error": stride.error,
                "next_step": stride.next,
                "hurried": stride.hurried,
            }
        else:
            ahead = [t for t in self._times if t > start]
            stride = Stride(
                ahead[0], len(ahead), reckless=any(start < t < ahead[0] for t in self._stops)
            )
        if stride.reckless:
            metrics["reckless"] = True
        stop, saved = stride.stop, stride.stop in run.problem.saved_times
        # The next estimate goes back through every step, so it grows with the time they took.
        run.budget.snapshot_seconds = max(
            run.budget.snapshot_seconds,
            ESTIMATE_SHARE * run.budget.spent / len(run.problem.saved_times),
        )
        deadline = run.deadline(self._share(stride))
        run.move_on(stop)
        # The fits' errors add up like independent ones.
        count = min(len(run.steps) + stride.remaining, self.REMEMBERED)
        goal = GOAL * run.settings.tolerance / math.sqrt(count)
        goal = goal if saved else max(goal, stride.error / 2)
        # Without training, the same error comes back at every step, and adds up in full.
        keep = GOAL * run.settings.tolerance / (len(run.steps) + stride.remaining) / 2
        task = Task(
            stop,
            run.target(stop),
            goal,
            deadline,
            keep,
            polish=True,
            periodic_features=not self._affine,
        )
        fitting = HeadFit(run, task, warm_starts(run, run.networks[-1], start, stop))
        prepared = time.monotonic()
        # A step with no training at all would spoil every step after it.
        in_time = run.budget.spent < (1 - MARGIN / 2) * run.budget.seconds
        network, fit = fitting.fitted(at_least=in_time * 3 * self._control.usual_cost())
        self._control.note_cost(prepared - started, time.monotonic() - prepared)
        if (factor := self._mass.factor(network.in_precision(run.dtype))) != 1:
            network = replace(network, offset=network.offset * factor, scale=network.scale * factor)
            metrics["mass_factor"] = factor
        return Outcome(stop, network, fit, metrics=metrics)

    def _share(self, stride: Stride) -> float:
        """Return a step's share of the time left. Early steps have rough data, and get more."""
        early = max(1.5, 6 - len(self._run.steps) / 4) if self._times is None else 1.5
        return early / (stride.remaining + early - 1)
