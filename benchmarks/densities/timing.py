"""A timed solve, and particles that take their steps with none of the solver's code."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

import nsl
from benchmarks.problems import Json

Rates = Callable[[Tensor], Tensor]


def timed(document: Json, **settings: float) -> tuple[nsl.Solution, float]:
    """Return a solution, and the seconds that it took with its error estimates."""
    started = time.perf_counter()
    solution = nsl.solve(document, progress=False, **settings)
    return solution, time.perf_counter() - started


def heun(drift: Rates, noise: Tensor, points: Tensor, end: float, steps: int) -> Tensor:
    """Carry points (N, d) to the end, with a constant noise (d, m). The weak order is 2."""
    h = end / steps
    for _ in range(steps):
        kicked = points + torch.randn(len(points), noise.shape[1]) @ (h**0.5 * noise.T)
        first = drift(points)
        points = kicked + h / 2 * (first + drift(kicked + h * first))
    return points
