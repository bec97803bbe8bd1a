"""The controller of steps without diffusion, for values that flow in or change on their way."""

import math

from solver.budget import Budget
from solver.methods.controller import GOAL, Controller
from solver.methods.history import History, Plan
from solver.methods.schedule import Strain
from solver.transport.step import Transport

# A traced step that is not saved only supplies the next one's starting weights.
LOOSE_GOAL, LOOSE_WEIGHT = 10, 0.25
# How much the flow may deform the box in one step.
STEP_STRAIN, MAX_STEPS = 1.0, 24


class AdvectionController(Controller):
    """Plans steps of equal strain, each of which refits the head."""

    def __init__(self, transport: Transport, budget: Budget) -> None:
        super().__init__(transport.problem, budget)
        self._traced, strain = self._problem.settings.targets != "previous", Strain(transport)
        self._times = strain.steps(
            max(STEP_STRAIN, strain.between(0, self._problem.end) / MAX_STEPS)
        )
        self._goal = GOAL if self._traced else GOAL / math.sqrt(len(self._times) + 1)

    def _first(self) -> Plan:
        share = 1 / (1 + sum(map(self._weight, self._times)))
        return self._initial_fit(self._goal, max(share, 0.2))

    def _next(self, past: History) -> Plan:
        weights = {t: self._weight(t) for t in self._times if t > past.time}
        stop = min(weights)
        anchor = weights[stop] == 1
        share = weights[stop] / sum(weights.values())
        effort = self._effort(self._goal if anchor else LOOSE_GOAL, share)
        return Plan(stop, effort, anchor, refit=effort if self._traced else None)

    def _weight(self, t: float) -> float:
        return LOOSE_WEIGHT if self._traced and t not in self._problem.saved_times else 1.0
