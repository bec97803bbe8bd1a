"""The networks of a Vlasov-Poisson solve. One fit spans several steps of the field."""

import math
import time
from bisect import bisect_left
from itertools import pairwise

import numpy as np
import torch

from solver.fitting.training import Fit
from solver.methods.affine import warm_starts
from solver.methods.heads import HeadFit, Task
from solver.methods.run import Run
from solver.methods.steppers.common import GOAL, Outcome, joined
from solver.methods.vlasov.kicks import Kicks
from solver.methods.vlasov.reference import ReferenceField
from solver.plasma.flow import KineticFlow

# The first head and all stages together have these shares of the tolerance. The head is cheap,
# and what it misses at high speeds counts much in the energy.
HEAD_GOAL, STAGES_GOAL = 0.15, 0.5
# A stage spans one radian of the plasma's oscillation where its kick must be known to this share.
# A weaker field lets it span more, up to the longest.
USUAL_ACCURACY, LONGEST_RADIANS = 3e-3, 3.0
# More stages than this make networks slow to evaluate and large to store.
MAX_STAGES, SECONDS_PER_STAGE = 80, 1.5
CLOSE = 0.6
# The first fit's share of the time. It and the others get some even if the field took it all.
HEAD_SHARE, HEAD_SECONDS, FIT_SECONDS = 0.25, 2.0, 0.05
EFFORT, FIRST_EFFORT = 2.0, 8.0
# A fit need not be better than this share of the error that the field has already.
BESIDE_FIELD = 0.25
# With `previous` targets the field is a small difference of the network's values, so fits are
# tightened to this many times the density's variation, down to the least tolerance.
FIELD_MARGIN, LEAST_TOLERANCE = 2.0, 1e-5


class Kinetic:
    """Puts stages in front of the previous network, or refits a plain one if that is asked for."""

    def __init__(self, run: Run, flow: KineticFlow, forecast: ReferenceField) -> None:
        self._run, self._forecast, settings = run, forecast, run.settings
        self._traced, self._tolerance = settings.targets != "previous", settings.tolerance
        history, survey = forecast.reference.history, forecast.survey
        variation = history.density_sizes() / survey.density
        if not self._traced:
            tighter = settings.tolerance * FIELD_MARGIN * float(variation.max())
            self._tolerance = min(settings.tolerance, max(tighter, LEAST_TOLERANCE))
        self._kept = _kept_times(run, history.times, variation / self._tolerance, survey.frequency)
        self.times = sorted({*self._kept, *run.problem.saved_times})
        """The times that get a network, from 0 on."""
        plain = settings.network.layers is not None or settings.network.residual is False
        self._kicks = None if plain else Kicks(run, flow)

    def first(self) -> Outcome:
        """Fit the initial condition."""
        run, plain = self._run, self._kicks is None
        goal = self._tolerance * (self._plain_goal() if plain else HEAD_GOAL)
        deadline = max(run.deadline(HEAD_SHARE), time.monotonic() + HEAD_SECONDS)
        task = Task(0.0, run.transport.initial, goal, deadline, periodic_features=plain)
        return Outcome(0.0, *HeadFit(run, task, []).fitted(), mend=task)

    def next(self) -> Outcome:
        """Fit the network at the next of `times`."""
        run = self._run
        ahead = [t for t in self.times if t > run.time]
        stop = ahead[0]
        run.move_on(stop)
        # An early fit's error stays for ever, and the first starts from nothing. Most end early.
        effort = EFFORT if run.time else FIRST_EFFORT
        share = effort / (effort + len(ahead) - 0.7)
        deadline = max(run.deadline(share), time.monotonic() + effort * FIT_SECONDS)
        tolerance = max(self._tolerance, self._field_error(stop) * BESIDE_FIELD / STAGES_GOAL)
        if self._kicks is None:
            goal = tolerance * self._plain_goal()
            task = Task(stop, run.target(stop), goal, deadline, periodic_features=True)
            starts = warm_starts(run, run.networks[-1], run.time, stop)
            return Outcome(stop, *HeadFit(run, task, starts).fitted())
        goal = STAGES_GOAL * tolerance / math.sqrt(len(self._kept) - 1)
        start = max(t for t in self._kept if t < stop)
        extend = self._kicks.extended if stop in self._kept else self._kicks.branched
        network, fit = extend(run.networks[self.times.index(start)], start, stop, goal, deadline)
        return Outcome(stop, network, joined([Fit(network.head, 0.0), fit]))

    def _plain_goal(self) -> float:
        return GOAL if self._traced else GOAL / math.sqrt(len(self.times))

    def _field_error(self, t: float) -> float:
        """Return the relative error that the field gives u at the next saved time."""
        errors = self._forecast.u_errors[bisect_left(self._run.problem.saved_times, t), :, 0]
        return float(errors.norm()) / self._run.deviation if self._run.deviation else 0.0


def _kept_times(
    run: Run, times: list[float], demand: torch.Tensor, frequency: float
) -> list[float]:
    """Cut the steps into stages of equal effort. `demand` is the kicks' size in tolerances.

    Saved times end stages too, unless they are so close that networks would grow too deep.
    """
    # The largest within half an oscillation, as a field that passes through zero is still there.
    reach = min(math.ceil(len(times) / (times[-1] * frequency) * math.pi / 2), len(times))
    demand = torch.nn.functional.max_pool1d(demand[None], 2 * reach + 1, 1, reach)[0]
    radians = (demand * USUAL_ACCURACY).pow(-0.25).clamp(1, LONGEST_RADIANS).cpu().numpy()
    efforts = np.concatenate([[0], np.cumsum(np.diff(times) * frequency / radians[1:])])
    most = min(MAX_STAGES, max(4.0, run.settings.max_seconds / SECONDS_PER_STAGE))
    each, ends = max(1.0, efforts[-1] / most), [0]
    for index in (bisect_left(times, t) for t in run.problem.saved_times[1:]):
        if efforts[index] - efforts[ends[-1]] > CLOSE * each or index == len(times) - 1:
            ends.append(index)
    chosen = {0}
    for first, last in pairwise(ends):
        count = math.ceil((efforts[last] - efforts[first]) / each)
        marks = np.linspace(efforts[first], efforts[last], count + 1)[1:-1]
        chosen |= {*np.searchsorted(efforts, marks).tolist(), last}
    return [times[index] for index in sorted(chosen)]
