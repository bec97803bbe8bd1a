"""Solving small problems in the test's own process."""

import json
from functools import cache

import numpy as np
import torch

from solver.methods import solve
from solver.problem import parse_problem
from solver.problem.box import Box
from solver.solution import evaluate
from solver.solution.files import loaded


def axes(periodic=False, **ranges):
    """Return a domain with these axes, each given as (min, max)."""
    return {
        "axes": [
            {"name": name, "min": low, "max": high, "periodic": periodic}
            for name, (low, high) in ranges.items()
        ]
    }


@cache
def _solved(text):
    problem = parse_problem(json.loads(text))
    return problem, tuple(solve(problem))


class Solved:
    """A problem with its steps. The generous budget keeps a slow machine from changing results.

    Tests that ask for the same problem share one solve. Call `solve` to run one afresh.
    """

    def __init__(self, document, **solver):
        settings = {"max_seconds": 600, **document.get("solver", {}), **solver}
        self.problem, steps = _solved(json.dumps(document | {"solver": settings}))
        self.steps = list(steps)

    @property
    def last(self):
        return self.steps[-1]

    @property
    def estimate(self):
        return self.last.snapshot["estimated_error"]

    def network(self, index=-1):
        """The network that a step stored."""
        return loaded(self.steps[index].network, Box(self.problem.covered))[0][1]

    def __call__(self, points, time=None, gradient=False):
        time = self.problem.default_time if time is None else time
        step = [s for s in self.steps if s.anchor and s.time <= time][-1]
        points = np.asarray(points, dtype=float).reshape(-1, len(self.problem.domain.names))
        values, gradients = evaluate(self.problem, step.network, step.time, time, points, gradient)
        return (values, gradients) if gradient else values

    def points(self, count=8192):
        return self.problem.covered.sample(count, seed=12345).numpy()

    def truth(self, points, time=None):
        time = self.problem.default_time if time is None else time
        return self.problem.exact(time, torch.as_tensor(points, dtype=torch.float64)).numpy()

    def rms(self, time=None):
        """The true RMS error, on points of the test's own."""
        points = self.points()
        return float(np.sqrt(np.mean((self(points, time) - self.truth(points, time)) ** 2)))

    def check(self):
        """Assert that it converged, truly, and knew its error."""
        deviation = max(self.truth(self.points(), t).std() for t in self.problem.saved_times)
        allowed, rms = self.problem.settings.tolerance * deviation, self.rms()
        assert self.last.converged, self.last.warnings
        assert rms <= 1.2 * allowed
        assert 0.5 * rms <= self.estimate["rms"] <= 5 * rms + 0.05 * allowed
        return self
