"""Steps for values that are only moved about: each puts stages in front of the latest network."""

import math
from dataclasses import replace
from itertools import pairwise

import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Allowance, Budget
from solver.fitting.training import Fit
from solver.methods.collocation import Collocation
from solver.methods.controller import GOAL, Controller
from solver.methods.history import Effort, History, Plan, State
from solver.methods.schedule import Strain
from solver.methods.semi_lagrangian.affine import exact_stage, with_stage
from solver.methods.semi_lagrangian.heads import HeadFit
from solver.methods.semi_lagrangian.propagator import Carried
from solver.methods.semi_lagrangian.stages import Stages
from solver.networks.mlp import Mlp
from solver.tensors import affine_fit, weighted_rms, weighted_std
from solver.transport.step import Transport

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
SURVEY_POINTS = 2048
# A smaller deviation than this share of u may be the noise of tracing a constant.
SURELY_VARIES = 1e-4


class StageController(Controller):
    """Cuts the run into stages of equal strain. An affine flow needs none."""

    def __init__(self, transport: Transport, budget: Budget, affine: bool) -> None:
        super().__init__(transport.problem, budget)
        settings, saved = self._problem.settings, self._problem.saved_times
        self._transport, self._traced = transport, settings.targets != "previous"
        self.shortcuts = {
            t: stage
            for t in (saved[1:] if self._traced and not affine else ())
            if (stage := exact_stage(transport, 0.0, t)) is not None
        }
        """Where the flow has undone itself: the affine stage that leads to the first network."""
        intervals = [(a, b) for a, b in pairwise(saved) if b not in self.shortcuts]
        if settings.steps is not None:
            intervals = [(0.0, saved[-1])]
        strain, most = Strain(transport), max(4.0, settings.max_seconds / SECONDS_PER_STAGE)
        # A looser tolerance lets each stage learn a longer step.
        each = STAGE_STRAIN * min(max(float((self._tolerance / 1e-3) ** 0.33), 1.0), 2.0)
        total = sum(strain.between(a, b) for a, b in intervals)
        each = math.inf if affine else max(each, total / min(most, MAX_STAGES))
        self._times = [
            t for t in strain.steps(each) if t in saved or any(a < t < b for a, b in intervals)
        ]
        self.cuts = [
            t
            for a, b in pairwise([0.0, *self._times])
            if not affine and b not in self.shortcuts
            for t in strain.cuts(a, b, each)
        ]
        """The time at which each learned stage ends."""

    def _first(self) -> Plan:
        if self.cuts:
            return self._initial_fit(HEAD_GOAL, max(0.25, 1 / (1 + len(self.cuts))))
        return self._initial_fit(JUMP_GOAL if self._transport.starts_with_jump else GOAL, 0.9)

    def _next(self, past: History) -> Plan:
        ahead = [t for t in self._times if t > past.time]
        stop, varies = ahead[0], bool(past.network.scale)
        stages = self._stages(past, stop) if varies else {}
        share = 1 / len(ahead) if self.cuts else 2 / (1 + len(ahead))
        head = Effort(GOAL * self._tolerance, Allowance(self._budget, share, progress=not stages))
        if not self._traced:
            goal = head.goal / math.sqrt(len(self._times))
            return Plan(stop, replace(head, goal=goal, stages=stages))
        # A traced step keeps its head, unless values change on their way or the estimate objects.
        anchor = stop in past.saved_times or (bool(self.cuts) and not stages)
        fits = anchor and (self._transport.reacts or not varies)
        goal = head.goal if fits else math.inf
        return Plan(stop, replace(head, goal=goal, stages=stages), anchor, refit=head)

    def _stages(self, past: History, stop: float) -> dict[float, Effort]:
        ahead, stages = [t for t in self.cuts if t > past.time], {}
        for done, cut in enumerate(t for t in ahead if t <= stop):
            goal = STAGES_GOAL * self._tolerance / math.sqrt(len(self.cuts))
            goal *= LEVEL_SET_MARGIN if self._problem.level_set else 1
            # The first stage starts from nothing, and the others from the one before.
            weight = 1.2 if done or past.network.stages else 2.5
            share = weight / (weight + len(ahead) - done - 0.7)
            stages[cut] = Effort(goal, Allowance(self._budget, share))
        return stages


class StageFit(HeadFit):
    """Adds stages to the latest network, and then refits its head if the goal is finite."""

    def __init__(
        self,
        scale: ErrorScale,
        bounds: tuple[float, float],
        stages: Stages | None,
        shortcuts: dict[float, Mlp],
    ) -> None:
        super().__init__(scale, bounds, periodic=False)
        self._stages, self._shortcuts = stages, shortcuts

    def _stepped(self, target: Carried, draw: Collocation, past: History, effort: Effort) -> State:
        network, start, stop = past.network, past.time, target.time
        fits: list[Fit] = []
        if stop in self._shortcuts:
            network = replace(past[0].state.network, stages=(self._shortcuts[stop],))
        elif self._stages is not None:
            for cut, each in effort.stages.items():
                network, fit = self._stages.extended(network, start, cut, each)
                start, fits = cut, [*fits, fit]
        elif stage := exact_stage(draw.transport, start, stop):
            network = with_stage(draw, network, stage)
        if effort.goal == math.inf:
            return State(stop, network, Fit.joined([Fit(network.head, 0.0), *fits]))
        # The head cannot mend what the stages missed, so only another kind of error refits it.
        keep = max(effort.goal, 3 * math.hypot(*(fit.error for fit in fits)))
        return self._from([network], target, draw, past, replace(effort, keep=keep), fits)


def only_moved(draw: Collocation, scale: ErrorScale) -> bool:
    """Tell whether u is its initial values moved about, up to a factor and an offset.

    On the way it finds how much u varies at the saved times, which sets the tolerance's scale.
    """
    transport, walls, steep = draw.transport, draw.transport.walls, draw.adaptive.steep_points
    if not transport.reacts and not walls.dirichlet[transport.inflow].any():
        return True
    sample = draw.uniform(SURVEY_POINTS)
    points, ends, moved = sample.points, draw.problem.saved_times[1:], True
    for t in {*ends[:: math.ceil(len(ends) / 4)], ends[-1]}:
        if steep is not None:
            points = torch.cat([sample.points, transport.carried(steep, 0.0, t, draw.rng)])
        values, even = transport.traced(t)(points), torch.ones_like(points[:, 0])
        feet = transport.motion.trace(points, t, 0.0, torch.zeros_like(walls.dirichlet)).points
        initial = transport.initial(walls.confined(feet)).nan_to_num(0.0)
        slope, offset = affine_fit(initial[:, None], values[:, None], even)[0]
        missed = weighted_rms(values - slope * initial - offset, even)
        moved &= missed <= 0.1 * draw.problem.settings.tolerance * weighted_std(values, even)
        deviation = weighted_std(values[:SURVEY_POINTS], sample.weights)
        if steep is None and deviation > SURELY_VARIES * values.abs().max():
            scale.deviation = max(scale.deviation, 0.9 * deviation)
    return moved
