"""Solving a problem in this process, and measuring the answer on uniform random points."""

import resource
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from solver.methods import solve
from solver.problem import parse_problem
from solver.solution import evaluate

Array = NDArray[np.float64]
# Of the classical Runge-Kutta method, which shares no code with the solver's characteristics.
REFERENCE_STEPS = 100


class Solved:
    """A problem solved with these settings, and the seconds that took."""

    def __init__(self, document: dict[str, Any], **settings: Any) -> None:
        self.problem = parse_problem(document | {"solver": settings})
        started = time.perf_counter()
        self.steps = list(solve(self.problem))
        self.seconds = time.perf_counter() - started
        self.last = self.steps[-1]
        self._rng = np.random.default_rng(0)

    def points(self, count: int) -> Array:
        """Draw uniform points of the box, and keep those in the domain."""
        domain = self.problem.domain
        points = self._rng.uniform(domain.low, domain.high, (count, len(domain.low)))
        return points[domain.contains(torch.from_numpy(points)).numpy()]

    def served(self, points: Array, t: float | None = None) -> Array:
        """Return the values that the service would give at a saved time, by default the end."""
        t = self.problem.end if t is None else t
        (step,) = (step for step in self.steps if step.time == t)
        return evaluate(self.problem, step.network, t, t, points)[0]

    def values(self, points: Array, t: float | None = None) -> tuple[Array, Array]:
        """Return the served and the true values."""
        t = self.problem.end if t is None else t
        return self.served(points, t), self._truth(torch.from_numpy(points), t).numpy()

    def errors(
        self, count: int, t: float | None = None, relative: bool = False
    ) -> tuple[float, float]:
        """Return the RMS and the largest error. `relative` divides by u at each point."""
        served, truth = self.values(self.points(count), t)
        errors = (served - truth) / (truth if relative else 1)
        return rms(errors), float(abs(errors).max())

    def mean_errors(self, draws: int, count: int) -> tuple[float, float]:
        """Return the RMS and the largest error over the axes, averaged over the parameters."""
        d, figures = self.problem.domain.dimension, []
        for _ in range(draws):
            points = self.points(count)
            points[:, d:] = points[0, d:]
            errors = np.subtract(*self.values(points))
            figures.append((rms(errors), abs(errors).max()))
        mean, largest = np.mean(figures, axis=0).tolist()
        return mean, largest

    def _truth(self, points: torch.Tensor, t: float) -> torch.Tensor:
        problem = self.problem
        if problem.exact is not None:
            return problem.exact(t, points)

        def rate(s: float, at: torch.Tensor) -> torch.Tensor:
            return torch.nn.functional.pad(
                problem.velocity(s, at), (0, at.shape[1] - len(problem.velocity))
            )

        h, parts = -t / REFERENCE_STEPS, []
        for part in points.split(8192):
            at = part
            for s in (t + h * step for step in range(REFERENCE_STEPS)):
                k1 = rate(s, at)
                k2 = rate(s + h / 2, at + h / 2 * k1)
                k3 = rate(s + h / 2, at + h / 2 * k2)
                at = at + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(s + h, at + h * k3))
            parts.append(problem.initial(0.0, at))
        return torch.cat(parts)


def rms(values: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def peak_megabytes() -> int:
    """Return the most memory that this process has held, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time. Numbers below 0.1 get an exponent."""

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.1e}".replace("e-0", "e-") if 0 < abs(value) < 0.1 else f"{value:.3g}"

    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
