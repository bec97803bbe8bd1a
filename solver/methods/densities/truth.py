"""The true density at a few points, from paths that run back through the networks of all spans."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from solver.cores import mapped
from solver.densities.backward_paths import carried_back, jittered
from solver.densities.density import Density
from solver.densities.initial import Initial
from solver.densities.reading import log_density
from solver.densities.residual import Residual
from solver.methods.densities.cloud import Draw
from solver.methods.densities.estimator import Truth
from solver.methods.densities.schedule import Schedule
from solver.methods.densities.targets import CHUNK, smoothed
from solver.methods.history import History, State
from solver.tensors import Random

METHOD = "backward paths"
# Paths from each point.
PATHS = 32
# Paths have forgotten their start once it explains less than this share of their variance.
FORGOTTEN = 0.02
# No path counts for more than exp(HEAVIEST) times the median of its point's paths.
HEAVIEST = 4.0

Leg = tuple[Density, float, float, int]
"""A density, the times from and to which paths run back through it, and their strides."""


class BackwardTruth:
    """That of a solve in time."""

    def __init__(self, initial: Initial, schedule: Schedule, dtype: torch.dtype) -> None:
        self._initial, self._schedule, self._dtype = initial, schedule, dtype

    def strides(self, refinement: int, time: float) -> float:
        """Count those of all the paths from one point."""
        return PATHS * refinement * sum(s.strides for s in self._schedule.spans if s.stop <= time)

    def __call__(
        self, state: State[Density], past: History[Density], draw: Draw, points: Tensor
    ) -> Truth:
        smoothing, initial = self._schedule.smoothing, self._initial
        strides = {span.stop: span.strides for span in self._schedule.spans}
        densities = [state.network, *(entry.state.network for entry in reversed(past.entries))]
        legs = [(d, d.stop, d.start, strides[d.stop]) for d in densities if d.stop > smoothing]
        ends, gains, forgotten = followed(iter(legs), draw, points, self._dtype, len(legs))
        if forgotten is not None:
            return averaged(gains + log_density(forgotten, ends, forgotten.start), scaled=False)
        if smoothing and state.time:
            paths = draw.after.paths
            return averaged(gains + smoothed(paths, initial, smoothing, ends, 8, draw.rng))
        return averaged(gains + initial.log(ends))


def followed(
    legs: Iterator[Leg], draw: Draw, points: Tensor, dtype: torch.dtype, count: int
) -> tuple[Tensor, Tensor, Density | None]:
    """Run paths back from points, through `count` legs. Returns their ends and what log u gains.

    If they forget their start before the last leg, they stop, and the density there is returned
    too: all earlier errors then add the same at every point.
    """
    points = points.repeat_interleave(PATHS, dim=0)
    gains = torch.zeros_like(points[:, 0])
    for done, (density, later, earlier, strides) in enumerate(legs, start=1):
        residual = Residual(draw.after.paths, density, dtype)
        leg = partial(_leg, residual, later, earlier, residual.paths.refinement * strides)
        parts = mapped(leg, [(part, draw.rng.seed()) for part in torch.split(points, CHUNK)])
        points, more = map(torch.cat, zip(*parts, strict=True))
        gains += more
        if done < count - 1 and _memory(density, points) < FORGOTTEN:
            return points, gains, density
    return points, gains, None


def averaged(logs: Tensor, scaled: bool = True) -> Truth:
    """Average each half of each point's paths, given the log u (N PATHS,) that each has found."""
    logs = logs.nan_to_num(-math.inf, -math.inf, -math.inf).view(-1, PATHS)
    typical = logs.where(logs.isfinite(), math.nan).nanmedian(dim=1, keepdim=True).values
    halves = torch.fmin(logs, typical + HEAVIEST).view(-1, 2, PATHS // 2)
    return Truth(halves.logsumexp(dim=2) - math.log(PATHS // 2), scaled)


def _leg(
    residual: Residual, later: float, earlier: float, strides: int, task: tuple[Tensor, int]
) -> tuple[Tensor, Tensor]:
    rng = Random(task[1], device=task[0].device)
    return carried_back(residual, task[0], jittered(later, earlier, strides, rng), rng)


def _memory(density: Density, points: Tensor) -> float:
    """Return the most that the paths' start explains of their variance, along z or |z|^2."""
    z = density.whitened(points, density.start)[2].nan_to_num(0, 0, 0).clamp(-5, 5)
    features = torch.cat([z, z.square().sum(dim=1, keepdim=True)], dim=1)
    features = (features - features.mean(dim=0)) / features.std(dim=0)
    first, second = features.view(-1, 2, PATHS // 2, features.shape[1]).mean(dim=2).unbind(dim=1)
    shared = first.T @ second / len(first)
    return float(torch.linalg.eigvalsh(shared + shared.T)[-1]) / 2
