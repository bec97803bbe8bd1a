"""Steps for values that flow in, or change on their way."""

import math

from solver.methods.affine import warm_starts
from solver.methods.heads import HeadFit, Task
from solver.methods.run import Run
from solver.methods.schedule import Strain
from solver.methods.steppers.common import GOAL, Outcome, first_fit, planned

# A traced step that is not saved only supplies the next one's starting weights.
LOOSE_GOAL, LOOSE_EFFORT = 10, 0.25
# How much the flow may deform the box in one step.
STEP_STRAIN, MAX_STEPS = 1.0, 24


class Refitting:
    """Without diffusion: each step refits the head, from an affine warm start."""

    def __init__(self, run: Run, affine: bool) -> None:
        self._run, self._affine, strain = run, affine, Strain(run)
        self._traced = run.settings.targets != "previous"
        total = strain.between(0, run.problem.end)
        self._times = planned(run, strain, max(STEP_STRAIN, total / MAX_STEPS))
        self._goal = GOAL if self._traced else GOAL / math.sqrt(len(self._times) + 1)

    def _effort(self, t: float) -> float:
        return LOOSE_EFFORT if self._traced and t not in self._run.problem.saved_times else 1.0

    def first(self) -> Outcome:
        """Fit the initial condition."""
        share = 1 / (1 + sum(map(self._effort, self._times)))
        return first_fit(self._run, self._goal, max(share, 0.2), not self._affine)

    def next(self) -> Outcome:
        """Take one step."""
        run, start = self._run, self._run.time
        ahead = [t for t in self._times if t > start]
        stop, effort = ahead[0], self._effort(ahead[0])
        deadline = run.deadline(effort / sum(map(self._effort, ahead)))
        run.move_on(stop)
        goal = run.settings.tolerance * (self._goal if effort == 1 else LOOSE_GOAL)
        task = Task(stop, run.target(stop), goal, deadline, periodic_features=not self._affine)
        starts = warm_starts(run, run.networks[-1], start, stop)
        network, fit = HeadFit(run, task, starts).fitted()
        return Outcome(stop, network, fit, anchor=effort == 1, mend=task if self._traced else None)
