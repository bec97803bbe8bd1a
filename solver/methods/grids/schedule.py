"""Where a grid's steps end."""

import math
from itertools import pairwise

import numpy as np

from solver.grids.size import MIN_COUNT, even_shape, fixed_shape, most_steps
from solver.methods.collocation import Collocation
from solver.methods.grids.marching import Marching
from solver.methods.grids.thin import seeing_step
from solver.methods.schedule import Strain, even_times, fixed_times, stops_of
from solver.tensors import TINY

# How much the flow may deform the box in a pair of steps: see `step_control.MAX_STRAIN`.
PAIR_STRAIN = 1.0
# With fewer pairs of steps than this, two solves can agree by chance.
FEWEST_PAIRS = 2
# Each step is a row of the database, which a result's every query reads through.
MAX_STEPS = 4096
# Steps end at these shares of the run if there are parameters. u can come to depend on one so
# sharply that every node misses it, but on the way it shows.
EARLY = (1 / 512, 1 / 64, 1 / 8)


class GridSchedule:
    """Steps at levels 1, 2, 3 and so on, whose number is in proportion to the level."""

    def __init__(self, draw: Collocation, marching: Marching) -> None:
        problem, transport, steps = draw.problem, draw.transport, draw.problem.settings.steps
        self._fixed = None
        self.exact = not marching.diffuses or (marching.sweeps and not len(transport.walls))
        """Whether a step of any length has no error in time."""
        self._stops = problem.saved_times if self.exact else stops_of(transport)
        self.early: list[float] = []
        watched = problem.spec.parameters and marching.diffuses and not marching.from_formula
        if watched and steps is None:
            self.early = [t for share in EARLY if (t := share * problem.end) < self._stops[1] / 2]
            self._stops = (0.0, *self.early, *self._stops[1:])
        self._longest = math.inf
        if not self.exact:
            self._longest = min(transport.timing.longest_stride, transport.longest_step())
        if not self.exact and marching.sweeps and problem.decay is not None:
            # What enters by a face within a sweep does not decay in it.
            points = problem.domain.sample(64, 0, draw.box.low.device)
            fastest = float(problem.decay(0.0, points).abs().max())
            self._longest = min(self._longest, 0.5 / (fastest + TINY))
        if steps is not None:
            self._fixed = [0.0, *fixed_times(problem, self._stops, steps)]
        elif self.exact:
            self._fixed = list(self._stops)
        pair = min(2 * self._longest, problem.end)
        if not self.exact and not marching.sweeps:
            strain = Strain(transport).between(0, problem.end)
            pair = min(pair, problem.end / max(FEWEST_PAIRS, strain / PAIR_STRAIN))
        if not self.exact and transport.timing.drives_boundary:
            pair = seeing_step(draw, pair / 2, self._stops) * 2
        most = min(
            most_steps(problem, fixed_shape(problem) or even_shape(problem, MIN_COUNT)), MAX_STEPS
        )
        lengths = np.diff(self._stops)
        self._pairs = np.ceil(lengths / max(pair, 4 * problem.end / MAX_STEPS) - 1e-9).clip(1)
        while self.steps(1) > most and self._pairs.max() > 1 and not self._fixed:
            self._pairs[np.argmin(np.where(self._pairs > 1, lengths / self._pairs, np.inf))] -= 1
        if self.steps(1) > most and not self._fixed:  # there is no room for pairs of steps
            self._fixed = [0.0, *even_times(problem.saved_times, most)]
        self.highest = 1 if self._fixed else max(MAX_STEPS // self.steps(1), 1)
        """The highest level."""

    def steps(self, level: int) -> int:
        """Return the number of steps at a level."""
        return len(self._fixed) - 1 if self._fixed else 2 * level * int(self._pairs.sum())

    def times(self, level: int) -> list[float]:
        """Return 0 and the end of each step."""
        if self._fixed:
            return self._fixed
        times = [0.0]
        for (start, stop), pairs in zip(pairwise(self._stops), self._pairs, strict=True):
            times += np.linspace(start, stop, 2 * level * int(pairs) + 1)[1:].tolist()
        return times

    def rivals(self, level: int, both: bool) -> list[list[float]]:
        """Return the times of the solves that show the error in time.

        Their steps are twice as long, or half as long where they are fixed, or `both`.
        """
        times = self.times(level)
        if self.exact:
            return []
        shorter = [0.0, *(t for a, b in pairwise(times) for t in ((a + b) / 2, b))]
        paired = set(times[::2]) >= set(self._stops) and (both or not self._fixed)
        return [times[::2]] * paired + [shorter] * (both or not paired)

    def reckless(self, start: float, stop: float) -> bool:
        """Tell whether a step may miss what the data do, unseen by any estimate."""
        return stop - start > 2 * self._longest or any(start < t < stop for t in self._stops)
