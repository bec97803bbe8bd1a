"""Paths that run back in time from chosen points, and so tell the true density there.

They follow the network's own reverse drift. Whatever the network v is, u/v at a path's start is
the mean of exp(-integral of R) times u/v at its end.
"""

from itertools import pairwise

import torch
from torch import Tensor

from solver.densities.events import within
from solver.densities.residual import Residual
from solver.tensors import Random
from solver.transport.random_paths import beside


def jittered(start: float, stop: float, strides: int, rng: Random) -> list[float]:
    """Return times from start to stop, on an even lattice with a random offset.

    Over many lattices, the trapezoidal rule then sees every time.
    """
    start, stop = within(start, stop)
    offset = 0.02 + 0.96 * float(rng.uniform(1))
    return [start, *(start + (stop - start) * (k + offset) / strides for k in range(strides)), stop]


def carried_back(
    residual: Residual, points: Tensor, times: list[float], rng: Random
) -> tuple[Tensor, Tensor]:
    """Follow an even number of points (N, columns) through falling times, in antithetic pairs.

    Returns where they arrive, and gains (N,): u where they set out is the mean of exp(gain) times
    u where they arrive.
    """
    paths, d = residual.paths, residual.paths.dynamics.dimension
    local = residual(times[0], points)
    first, integral, axes = local.log, torch.zeros_like(local.log), points[:, :d]
    for later, earlier in pairwise(times):
        h, normals = later - earlier, rng.normal(paths.dynamics.wiener, len(points) // 2)
        normals = torch.stack([normals, -normals], dim=2).flatten(1).T
        kick = (paths.kick(earlier, h, points, normals) - points)[:, :d]
        # Heun's method, whose slope at the predicted point also begins the next step.
        axes = axes + kick + h * local.reverse
        points, contact = paths.reflected(earlier, h, points, beside(axes, points[:, d:]))
        before, local = local, residual(earlier, points)
        axes = points[:, :d] + h / 2 * (local.reverse - before.reverse)
        integral += h / 2 * (before.residual + local.residual)
        residual.add_inflow(integral, earlier, contact)
    return points, first - local.log - integral
