"""The propagator of a density: values of log u at particles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from solver.cores import mapped
from solver.densities.backward_paths import carried_back, jittered
from solver.densities.density import Density
from solver.densities.initial import Initial
from solver.densities.paths import Paths
from solver.densities.residual import Residual
from solver.methods.densities.cloud import Draw
from solver.methods.densities.schedule import STRIDES
from solver.methods.history import History
from solver.methods.loop import Propagator
from solver.tensors import Field, Random, chunked

# Paths that share their times.
CHUNK = 2048
# A path gives a value at its end, and on average so many on the way.
ON_THE_WAY = 2
# A value differs from the network by at most this much, which keeps one wild path from ruling.
FURTHEST = 2.0
# Each value near the edges of an initial density is a mean over so many paths.
EDGE_PATHS = 128


class Values(NamedTuple):
    """Values of log u at N particles, and what the network gives there without its envelope."""

    times: Tensor
    points: Tensor
    targets: Tensor
    logs: Tensor
    error: float  # the mean size of their difference, apart from a constant


class Source(Protocol):
    """Gives values, which come closer to the truth as the network that guides them does."""

    @property
    def degree(self) -> int:
        """The least degree in time of a head that is fitted to them."""

    def values(self, density: Density, draw: Draw, count: int) -> Values:
        """Return fresh values, from so many paths."""


@dataclass(frozen=True)
class Known:
    """Values at the end of a span that a function gives."""

    log: Callable[[Draw, Tensor], Tensor]
    degree: int = 0

    def values(self, density: Density, draw: Draw, count: int) -> Values:
        points = draw.after.picked(min(count * (1 + ON_THE_WAY), len(draw.after)), draw.rng)
        logs = chunked(partial(density.log, time=density.stop, enveloped=False), points)
        targets = self.log(draw, points)
        times = density.start + (density.stop - density.start) * draw.rng.uniform(len(points))
        kept = targets.isfinite()
        return Values(times[kept], points[kept], targets[kept], logs[kept], scatter(logs - targets))


@dataclass(frozen=True)
class Carried:
    """Values that paths carry from `earlier`: log u = network - r.

    r is by how much the network exceeds `earlier` where a path starts, plus the integral of its
    residual along the path. With no `earlier` a steady density is carried on from itself.
    """

    earlier: Field | None
    start: float
    stop: float
    strides: int
    dtype: torch.dtype
    degree: int = 3

    def values(self, density: Density, draw: Draw, count: int) -> Values:
        return self.with_origins(density, draw, count)[0]

    def with_origins(self, density: Density, draw: Draw, count: int) -> tuple[Values, Tensor]:
        """Return the values, and where the path of each began: (N, columns)."""
        residual = Residual(draw.before.paths, density, self.dtype)
        starts = draw.before.picked(count, draw.rng).tensor_split(max(count // CHUNK, 2))
        tasks = [(points, Random(draw.rng.seed(), device=points.device)) for points in starts]
        parts = mapped(lambda task: self._followed(residual, *task), tasks)
        times, origins, points, logs, misfits, ends = map(torch.cat, zip(*parts, strict=True))
        kept = (logs + misfits).isfinite()
        targets = logs - misfits.clamp(-FURTHEST, FURTHEST)
        # A long path forgets its early errors, though r does not.
        error = scatter(ends) / math.sqrt(max(self.strides / (2 * STRIDES), 1))
        return Values(times[kept], points[kept], targets[kept], logs[kept], error), origins[kept]

    def _followed(self, residual: Residual, origins: Tensor, rng: Random) -> tuple[Tensor, ...]:
        paths = residual.paths
        times = jittered(self.start, self.stop, paths.refinement * self.strides, rng)
        points, local, count = origins, residual(times[0], origins), len(origins)
        misfits = torch.zeros_like(local.log)
        if self.earlier is not None:
            misfits = local.log - self.earlier(points)
        rows, each = [], math.ceil(ON_THE_WAY * count / (len(times) - 1))
        for node, (t, later) in enumerate(pairwise(times)):
            some = (node * each + torch.arange(each, device=points.device)) % count
            row = (torch.full_like(misfits, t), origins, points, local.log, misfits)
            rows.append([part[some] for part in row])
            normals = rng.normal(paths.dynamics.wiener, count).T
            points, contact = paths.moved(t, later - t, points, normals)
            before, local = local, residual(later, points)
            misfits = misfits + (later - t) / 2 * (before.residual + local.residual)
            residual.add_inflow(misfits, later, contact)
        rows.append([torch.full_like(misfits, self.stop), origins, points, local.log, misfits])
        return (*map(torch.cat, zip(*rows, strict=True)), misfits)


class Carrying(Propagator[Source, Density]):
    """Carries the initial formula over the first span, and the latest network over each other."""

    def __init__(
        self,
        initial: Initial,
        strides: Callable[[float], int],
        smoothing: float,
        dtype: torch.dtype,
    ) -> None:
        self._initial, self._strides, self._dtype = initial, strides, dtype
        self._smoothing = smoothing

    def target(self, past: History[Density], time: float) -> Source:
        if not past:
            return Known(lambda _, points: self._initial.log(points))
        if time == self._smoothing:
            return Known(self._smoothed)
        earlier = partial(past.network.log, time=past.time) if past.time else self._initial.log
        return Carried(earlier, past.time, time, self._strides(time), self._dtype)

    def _smoothed(self, draw: Draw, points: Tensor) -> Tensor:
        paths, time = draw.after.paths, self._smoothing
        return smoothed(paths, self._initial, time, points, EDGE_PATHS, draw.rng)


def smoothed(
    paths: Paths, initial: Initial, time: float, points: Tensor, count: int, rng: Random
) -> Tensor:
    """Return log u (N,) at an early time, as a mean over so many paths that run back to time 0.

    Paths that run forward never see what a network holds outside the initial density's edges.
    """
    residual = Residual(paths, None, torch.float64)

    def mean(task: tuple[Tensor, int]) -> Tensor:
        starts, own = task[0].repeat_interleave(count, 0), Random(task[1], device=points.device)
        ends, gains = carried_back(residual, starts, [time, time / 2, 0.0], own)
        logs = (initial.log(ends) + gains).nan_to_num(-math.inf, -math.inf, -math.inf)
        return logs.view(-1, count).logsumexp(dim=1) - math.log(count)

    return torch.cat(
        mapped(mean, [(part, rng.seed()) for part in torch.split(points, 8 * CHUNK // count)])
    )


def scatter(misfits: Tensor) -> float:
    """Return the mean size of misfits (N,), apart from a constant."""
    sizes = (misfits - misfits.nanmedian()).abs().nan_to_num(FURTHEST).clamp_max(FURTHEST)
    return float(sizes.mean())
