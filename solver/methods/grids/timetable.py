"""Where a grid's steps end."""

import math
from itertools import pairwise

import numpy as np

from solver.methods.grids.marching import Marching
from solver.methods.run import Run
from solver.methods.schedule import Strain, even_times, stops_of

# How much the flow may deform the box in a pair of steps: see `step_control.MAX_STRAIN`.
PAIR_STRAIN = 1.0
# With fewer pairs of steps than this, two solves can agree by chance.
FEWEST_PAIRS = 2
# Each step is a row of the database, which a result's every query reads through.
MAX_STEPS = 4096


class Timetable:
    """Steps at levels 1, 2, 3 and so on, whose number is in proportion to the level."""

    def __init__(self, run: Run, marching: Marching) -> None:
        problem, transport, steps = run.problem, run.transport, run.settings.steps
        self._run, self._fixed = run, None
        self.exact = not marching.diffuses or (marching.sweeps and not len(transport.walls))
        """Whether a step of any length has no error in time."""
        self._stops = problem.saved_times if self.exact else stops_of(run)
        self._longest = math.inf
        if not self.exact:
            self._longest = min(transport.timing.longest_stride, transport.longest_step())
        if steps is not None:
            enough = steps >= len(self._stops) - 1
            self._fixed = [0.0, *even_times(self._stops if enough else problem.saved_times, steps)]
        elif self.exact:
            self._fixed = list(problem.saved_times)
        pair = min(self._longest, problem.end)
        if not self.exact and not marching.sweeps:
            strain = Strain(run).between(0, problem.end)
            pair = min(pair, problem.end / max(FEWEST_PAIRS, strain / PAIR_STRAIN))
        self._pairs = np.diff(self._stops) / max(pair, 4 * problem.end / MAX_STEPS)
        self._pairs = np.ceil(self._pairs - 1e-9).clip(1).astype(int)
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
            # After a jump u changes like the root of time, so the steps start short.
            power = 2 if self._run.transport.smooths_jumps(start) else 1
            shares = np.linspace(0, 1, 2 * level * pairs + 1)[1:-1] ** power
            times += [*(start + (stop - start) * shares).tolist(), stop]
        return times

    def rival(self, level: int) -> list[float]:
        """Return the times of the solve that shows the error in time.

        Its steps are twice as long, or half as long if the user has fixed them.
        """
        times = self.times(level)
        if not self._fixed:
            return times[::2]
        return [0.0, *(t for a, b in pairwise(times) for t in ((a + b) / 2, b))]

    def reckless(self, start: float, stop: float) -> bool:
        """Tell whether a step may miss what the data do, unseen by any estimate."""
        return stop - start > 2 * self._longest or any(start < t < stop for t in self._stops)
