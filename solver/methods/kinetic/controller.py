"""The controller of a Vlasov-Poisson solve. One fit spans several steps of the field."""

import math
from bisect import bisect_left
from itertools import pairwise

import numpy as np
import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Allowance, Budget
from solver.methods.controller import GOAL, Controller
from solver.methods.history import Effort, History, Plan
from solver.methods.kinetic.reference import ReferenceField
from solver.problem import Problem

# The first head and all stages together have these shares of the tolerance. The head is cheap,
# and what it misses at high speeds counts much in the energy.
HEAD_GOAL, STAGES_GOAL = 0.15, 0.5
# A stage spans one radian of the plasma's oscillation where its kick must be known to this share.
# A weaker field lets it span more, up to the longest.
USUAL_ACCURACY, LONGEST_RADIANS = 3e-3, 3.0
# More stages than this make networks slow to evaluate and large to store.
MAX_STAGES, SECONDS_PER_STAGE = 80, 1.5
# A saved time ends no stage if it comes within this share of a stage after the one before.
CLOSE = 0.6
# The first fit's share of the work. It and the others get some even if the field took it all.
HEAD_SHARE, HEAD_WORK, FIT_WORK = 0.25, 2.0, 0.05
# A stage may take this many times an even share of the work. The first starts from nothing.
WEIGHT, FIRST_WEIGHT = 2.0, 8.0
# A fit need not be better than this share of the error that the field has already.
BESIDE_FIELD = 0.25
# With `previous` targets the field is a small difference of the network's values, so fits are
# tightened to this many times the density's variation, down to the least tolerance.
FIELD_MARGIN, LEAST_TOLERANCE = 2.0, 1e-5


class KineticController(Controller):
    """Picks the `times` that get a network. Later networks build on those that are `kept`."""

    def __init__(
        self, problem: Problem, budget: Budget, scale: ErrorScale, reference: ReferenceField
    ) -> None:
        super().__init__(problem, budget)
        self._scale, self._u_errors, settings = scale, reference.u_errors, problem.settings
        history, survey = reference.best.history, reference.survey
        variation = history.density_sizes() / survey.density
        self._fine = settings.tolerance  # the tolerance that the fits aim at
        if stepwise := settings.targets == "previous":
            tighter = settings.tolerance * FIELD_MARGIN * float(variation.max())
            self._fine = min(settings.tolerance, max(tighter, LEAST_TOLERANCE))
        self.kept = _kept_times(problem, history.times, variation / self._fine, survey.frequency)
        self.times = sorted({*self.kept, *problem.saved_times})
        self.plain = settings.network.layers is not None or settings.network.residual is False
        """Whether the user asks for one plain network, with no stages."""
        self._plain_goal = GOAL / math.sqrt(len(self.times)) if stepwise else GOAL

    def _first(self) -> Plan:
        goal = self._fine * (self._plain_goal if self.plain else HEAD_GOAL)
        effort = Effort(goal, Allowance(self._budget, HEAD_SHARE, HEAD_WORK))
        return Plan(0.0, effort, refit=effort)

    def _next(self, past: History) -> Plan:
        ahead = [t for t in self.times if t > past.time]
        # An early fit's error stays for ever, and most fits end before their work is used up.
        weight = WEIGHT if past.time else FIRST_WEIGHT
        allowance = Allowance(self._budget, weight / (weight + len(ahead) - 0.7), weight * FIT_WORK)
        tolerance = max(self._fine, self._field_error(ahead[0]) * BESIDE_FIELD / STAGES_GOAL)
        goal = STAGES_GOAL * tolerance / math.sqrt(len(self.kept) - 1)
        return Plan(
            ahead[0], Effort(tolerance * self._plain_goal if self.plain else goal, allowance)
        )

    def _field_error(self, t: float) -> float:
        """Return the relative error that the field gives u at the next saved time."""
        errors = self._u_errors[bisect_left(self._problem.saved_times, t), :, 0]
        return float(errors.norm()) / self._scale.deviation if self._scale.deviation else 0.0


def _kept_times(
    problem: Problem, times: list[float], demand: torch.Tensor, frequency: float
) -> list[float]:
    """Cut the steps into stages of equal effort. `demand` is the kicks' size in tolerances.

    Saved times end stages too, unless they are so close that networks would grow too deep.
    """
    # The largest within half an oscillation, as a field that passes through zero is still there.
    reach = min(math.ceil(len(times) / (times[-1] * frequency) * math.pi / 2), len(times))
    demand = torch.nn.functional.max_pool1d(demand[None], 2 * reach + 1, 1, reach)[0]
    radians = (demand * USUAL_ACCURACY).pow(-0.25).clamp(1, LONGEST_RADIANS).cpu().numpy()
    efforts = np.concatenate([[0], np.cumsum(np.diff(times) * frequency / radians[1:])])
    most = min(MAX_STAGES, max(4.0, problem.settings.max_seconds / SECONDS_PER_STAGE))
    each, ends = max(1.0, efforts[-1] / most), [0]
    for index in (bisect_left(times, t) for t in problem.saved_times[1:]):
        if efforts[index] - efforts[ends[-1]] > CLOSE * each or index == len(times) - 1:
            ends.append(index)
    chosen = {0}
    for first, last in pairwise(ends):
        count = math.ceil((efforts[last] - efforts[first]) / each)
        marks = np.linspace(efforts[first], efforts[last], count + 1)[1:-1]
        chosen |= {*np.searchsorted(efforts, marks).tolist(), last}
    return [times[index] for index in sorted(chosen)]
