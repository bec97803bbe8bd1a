"""Dividing the run into periods, each as much as one network of time and place can hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solver.errors import BreakdownError
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.comparing import Probe
from solver.grids.volumes.estimate import Trial
from solver.grids.volumes.mesh import Array, Mesh
from solver.grids.volumes.refinement import Refined
from solver.grids.volumes.solving import solve
from solver.methods.grid_targets.stretching import phases
from solver.problem import Formula, FormulaList, Problem
from solver.problem.coupling import is_coupled
from solver.tensors import Random

# The arc is the length of the path that u takes, in RMS and in standard deviations. A period has
# at most this much of it: about one swing there and back.
LONGEST_ARC = 8.0
# Patterns in two or three axes change their shape as they go. Beyond this arc, two small networks
# hold them more closely than one large one, for the same work.
PATTERN_ARC = 2.0
MOST_PERIODS, LARGEST = 64, 4
# After a start or a switch, u may have a layer that is thinner than any cell. It counts as settling
# for this share of the run, but is fitted closely as soon as it has come this far.
SETTLING_TIME, MOVED_ARC = 0.01, 0.5
# The times just after a switch are spread evenly over this many decades.
DECADES = 4
PHASE_POINTS = 64


@dataclass(frozen=True, eq=False)
class Period:
    """The time from `start` to `stop`, which lies between two `switches` of the data."""

    start: float
    stop: float
    switches: tuple[float, float]
    moved: float
    """The time by which u has moved so far from the first switch that it is worth a close fit."""
    settled: float
    """The time from which an error counts as a miss."""
    path: tuple[Array, Array]
    """The arc at some times of the whole run, and those times."""

    @property
    def size(self) -> float:
        """How many times the usual number of times it needs, for the cycles that it holds."""
        first, last = np.interp([self.start, self.stop], *self.path[::-1])
        return float(np.clip((last - first) / LONGEST_ARC, 1, LARGEST))

    def times(self, count: int, rng: Random) -> Array:
        """Draw times: a third evenly, a third where u moves fast, and a third after a switch."""
        arcs, times = self.path
        shares = ((np.arange(count) + rng.uniform(count).cpu().numpy()) / count).clip(1e-6, 1)
        first, last = np.interp([self.start, self.stop], times, arcs)
        found = self.start + shares * (self.stop - self.start)
        found[1::3] = np.interp(first + shares[1::3] * (last - first), arcs, times)
        if self.start == self.switches[0]:
            found[::3] = self.start + (self.stop - self.start) * 10 ** (DECADES * (shares[::3] - 1))
        return np.sort(found.clip(np.nextafter(self.start, math.inf), self.stop))


def periods_of(problem: Problem, refined: Refined, watch: Callable[[], None]) -> list[list[Period]]:
    """Follow one coarse solve, and cut each field's run at switches and after the longest arcs."""
    if problem.steady:
        return [[] for _ in refined.trials]
    middle = np.median(refined.trials[0].draws, axis=0, keepdims=True)
    resolution = refined.resolution.coarsened()
    try:
        paths = [_Path(trial, resolution.mesh) for trial in refined.trials]
        solve(problem, resolution, middle, watch=watch, observers=paths)
    except BreakdownError:  # a nonlinear equation may need all of its cells
        paths = [_Path(trial, refined.resolution.mesh) for trial in refined.trials]
        solve(problem, refined.resolution, middle, watch=watch, observers=paths)
    patterns = is_coupled(problem) and problem.domain.dimension > 1
    return [_cut(path.trial, resolution, path.arcs(), patterns) for path in paths]


def _cut(
    trial: Trial, resolution: Resolution, path: tuple[Array, Array], patterns: bool
) -> list[Period]:
    arcs, times = path
    switches = resolution.timing.switches().tolist()
    switches = switches[:: math.ceil(2 * len(switches) / MOST_PERIODS) or 1]
    # An oscillation that the network is given adds up to 1 to the arc for each radian, for free.
    longest = max(LONGEST_ARC + _radians(trial), 2 * arcs[-1] / MOST_PERIODS)
    periods = []
    for ends in pairwise([0.0, *switches, trial.problem.end]):
        first, last = np.interp(ends, times, arcs)
        least = 2 if patterns and last - first > PATTERN_ARC else 1
        marks = np.linspace(first, last, max(math.ceil((last - first) / longest), least) + 1)[1:-1]
        cuts = [ends[0], *np.interp(marks, arcs, times).tolist(), ends[1]]
        settled = ends[0] + SETTLING_TIME * trial.problem.end
        moved = min(float(np.interp(first + MOVED_ARC, arcs, times)), settled)
        periods += [
            Period(start, stop, ends, moved, settled, path) for start, stop in pairwise(cuts)
        ]
    return periods


def _radians(trial: Trial) -> float:
    """Return how far the quickest oscillation of the data turns in the whole run."""
    problem = trial.problem
    points = problem.domain.sample(PHASE_POINTS, 0)
    turning = FormulaList(map(Formula, phases(problem)))
    turns = (turning(problem.end, points) - turning(0.0, points)).abs().nan_to_num(0.0, 0.0)
    return max(turns.mean(dim=0).tolist(), default=0.0)


class _Path:
    """Watches how far a field moves in each step."""

    def __init__(self, trial: Trial, mesh: Mesh) -> None:
        self.trial, self._mesh, self._probe = trial, mesh, Probe(trial.problem, mesh)
        self._moves: list[float] = []
        self._times: list[float] = []
        self._before: Array | None = None

    def __call__(self, time: float, length: float, values: Array, weights: Array) -> None:
        now = self._probe.read(self._mesh, values)
        move = 0.0 if self._before is None else self._probe.rms(now - self._before)
        self._moves.append(move / max(self.trial.largest, self._probe.deviation(now)))
        self._times.append(time)
        self._before = now

    def arcs(self) -> tuple[Array, Array]:
        """Return the arc at the end of each step, and the times of those."""
        times = np.array(self._times)
        # The arc must rise even while u rests, so that it can be inverted.
        return np.cumsum(self._moves) + 1e-3 * times / times[-1], times
