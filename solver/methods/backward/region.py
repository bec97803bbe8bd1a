"""The sampler: where and when paths start."""

from typing import Any, NamedTuple

import torch

from solver.expectations.averages import Starts
from solver.methods.history import History
from solver.problem import Problem
from solver.problem.box import Box
from solver.tensors import Random

# The starts of a period share so many times, as a linear step has matrices for each.
TIMES = 64


class Draw(NamedTuple):
    """Sobol points of the region of interest, at one time or over a period."""

    box: Box
    first: float
    last: float
    rng: Random

    def starts(self, count: int) -> Starts:
        """Draw fresh starts."""
        points = self.box.domain.sample(count, self.rng.seed(), self.box.low.device)
        groups = torch.arange(count, device=points.device) * TIMES // count
        shares = (groups + 0.999 * self.rng.uniform(TIMES)[groups]) / TIMES
        return Starts(self.first + (self.last - self.first) * shares, points)


class Region:
    """Gives each step random numbers of its own, so that a resumed solve draws the same."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self._seed, self._box = problem.settings.seed, box

    def catch_up(self, past: History[Any]) -> None:
        """No step depends on another."""

    def at(self, past: History[Any], time: float) -> Draw:
        return self.over(time, time, len(past), 0)

    def over(self, first: float, last: float, *purpose: int) -> Draw:
        """Return the draws of a period, for a purpose that some numbers name."""
        return Draw(
            self._box, first, last, Random(self._seed, *purpose, device=self._box.low.device)
        )
