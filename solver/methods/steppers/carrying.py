"""Steps for values that are only moved about."""

import math
from dataclasses import replace
from itertools import pairwise

from solver.fitting.training import Fit
from solver.methods.affine import exact_stage, with_stage
from solver.methods.heads import HeadFit, Task
from solver.methods.run import Run
from solver.methods.schedule import Strain
from solver.methods.stages import Stages
from solver.methods.steppers.common import GOAL, Outcome, first_fit, joined, planned
from solver.networks.network import Network

# With stages, the first head and all stages together have these shares of the tolerance.
HEAD_GOAL, STAGES_GOAL = 0.35, 0.5
# The misplaced volume is the mean of an error that stretching makes very uneven, so it comes out
# well below the root mean square that a stage is judged by.
LEVEL_SET_MARGIN = 2.5
# At a jump, half the error takes a quarter of the width, so less margin is kept.
JUMP_GOAL = 0.85
# How much the flow may deform the box in one stage, unless that makes more stages than there is
# room or time for.
STAGE_STRAIN, MAX_STAGES, SECONDS_PER_STAGE = 0.5, 64, 0.5


class Carrying:
    """When u is only moved about: each step puts stages in front of the previous network."""

    def __init__(self, run: Run, affine: bool) -> None:
        self._run, self._strain = run, Strain(run)
        self._traced = run.settings.targets != "previous"
        saved = run.problem.saved_times
        # Where the flow has undone itself, a traced target is the initial network again.
        self._shortcuts = {
            t: stage
            for t in (saved[1:] if self._traced and not affine else ())
            if (stage := exact_stage(run, 0.0, t)) is not None
        }
        intervals = [(a, b) for a, b in pairwise(saved) if b not in self._shortcuts]
        if run.settings.steps is not None:
            intervals = [(0.0, saved[-1])]
        total = 0.0 if affine else sum(self._strain.between(a, b) for a, b in intervals)
        most = min(MAX_STAGES, max(4.0, run.settings.max_seconds / SECONDS_PER_STAGE))
        self._per_stage = math.inf if affine else max(_stage_strain(run), total / most)
        self._times = planned(run, self._strain, self._per_stage)
        if run.settings.steps is None:
            self._times = [
                t for t in self._times if t in saved or any(a < t < b for a, b in intervals)
            ]
        pairs = pairwise([0.0, *self._times])
        self._cuts = [
            t
            for a, b in pairs
            if not affine and b not in self._shortcuts
            for t in self._strain.cuts(a, b, self._per_stage)
        ]
        self._stages = Stages(run) if self._cuts else None

    def first(self) -> Outcome:
        """Fit the initial condition."""
        if self._cuts:
            return first_fit(self._run, HEAD_GOAL, max(0.25, 1 / (1 + len(self._cuts))))
        jumps = self._run.transport.starts_with_jump
        return first_fit(self._run, JUMP_GOAL if jumps else GOAL, 0.9)

    def next(self) -> Outcome:
        """Take one step."""
        run, start = self._run, self._run.time
        ahead = [t for t in self._times if t > start]
        stop, network = ahead[0], run.networks[-1]
        run.move_on(stop)
        fits: list[Fit] = []
        if stop in self._shortcuts:
            network = replace(run.networks[0], stages=(self._shortcuts[stop],))
        elif self._stages is None:
            stage = exact_stage(run, start, stop)
            network = with_stage(run, network, stage) if stage else network
        elif network.scale:
            network, fits = self._staged(self._stages, network, start, stop)

        saved = stop in run.problem.saved_times
        if self._traced and (fits or self._stages is None) and not saved:
            return Outcome(stop, network, joined([Fit(network.head, 0.0), *fits]), anchor=False)
        share = 1 / len(ahead) if self._cuts else 2 / (1 + len(ahead))
        deadline = run.deadline(share, plan=not fits)
        task = Task(stop, run.target(stop), GOAL * run.settings.tolerance, deadline)
        if self._traced and not run.transport.reacts and network.scale:
            return Outcome(stop, network, joined([Fit(network.head, 0.0), *fits]), saved, mend=task)
        # The head cannot mend what the stages missed, so only another kind of error refits it.
        enough = 3 * math.hypot(*(fit.error for fit in fits))
        goal = task.goal if self._traced else task.goal / math.sqrt(len(self._times))
        network, fit = HeadFit(
            run, replace(task, goal=goal, keep=max(goal, enough)), [network]
        ).fitted()
        return Outcome(stop, network, joined([*fits, fit]), mend=task if self._traced else None)

    def _staged(
        self, stages: Stages, network: Network, start: float, stop: float
    ) -> tuple[Network, list[Fit]]:
        run, fits = self._run, []
        goal = STAGES_GOAL * run.settings.tolerance / math.sqrt(len(self._cuts))
        goal *= LEVEL_SET_MARGIN if run.problem.level_set else 1
        ahead = [t for t in self._cuts if t > start]
        for done, cut in enumerate(t for t in ahead if t <= stop):
            # The first stage starts from nothing, and the others from the one before.
            effort = 1.2 if network.stages else 2.5
            deadline = run.deadline(effort / (effort + len(ahead) - done - 0.7))
            network, fit = stages.extended(network, start, cut, goal, deadline)
            fits.append(fit)
            start = cut
        return network, fits


def _stage_strain(run: Run) -> float:
    """A looser tolerance lets each stage learn a longer step."""
    factor = (run.settings.tolerance / 1e-3) ** 0.33
    return STAGE_STRAIN * min(max(float(factor), 1.0), 2.0)
