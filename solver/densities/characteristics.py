"""Without noise, log u only gains -div(b) along each characteristic."""

import torch
from torch import Tensor

from solver.densities.events import within
from solver.problem.dynamics import Dynamics
from solver.transport.random_paths import beside


def traced(
    dynamics: Dynamics, points: Tensor, start: float, stop: float, strides: int
) -> tuple[Tensor, Tensor]:
    """Follow points (N, columns) to an earlier or later time, by the classical Runge-Kutta method.

    Returns where they arrive, and log u there less log u where they set out: (N,).
    """
    start, stop = within(start, stop)
    d, h = dynamics.dimension, (stop - start) / strides

    def rates(t: float, state: Tensor) -> Tensor:
        drift, _, expansion = dynamics.conservative(t, beside(state[:, :d], points[:, d:]))
        return beside(drift, -expansion[:, None])

    state = beside(points[:, :d], torch.zeros_like(points[:, :1]))
    for t in (start + h * stride for stride in range(strides)):
        first = rates(t, state)
        second = rates(t + h / 2, state.add(first, alpha=h / 2))
        third = rates(t + h / 2, state.add(second, alpha=h / 2))
        fourth = rates(t + h, state.add(third, alpha=h))
        state = state.add((second + third).mul_(2).add_(first).add_(fourth), alpha=h / 6)
    return beside(state[:, :d], points[:, d:]), state[:, d]
