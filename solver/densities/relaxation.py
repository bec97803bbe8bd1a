"""Running particles until they have forgotten where they started."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.densities.pace import STRIDE, fastest_rate
from solver.densities.particles import Particles
from solver.densities.paths import Paths
from solver.errors import SolveError
from solver.tensors import Random

# Particles start at distances from the origin within so many decades of 1.
DECADES = 1.5
# The stride is chosen anew after so many. The first epoch has that many, and each is longer.
BLOCK, GROWTH = 6, 1.4
# An epoch is long enough if its ends correlate less than this, beyond their sampling noise.
FORGOTTEN = 0.12
# A cloud whose width grows by this factor spreads for ever.
ENDLESS = 1e15


class Relaxed(NamedTuple):
    """Particles of the steady density. They forget their place within so many strides."""

    particles: Particles
    stride: float
    strides: int


def scattered(paths: Paths, parameters: Tensor, size: int, rng: Random) -> Particles:
    """Scatter groups of particles widely, so that every basin near the origin gets some."""
    domain, count = paths.chart.domain, len(parameters) * size
    low, high = parameters.new_tensor([domain.low, domain.high])[:, : domain.dimension]
    offsets = 10 ** (DECADES * (2 * rng.uniform(count, 1) - 1)) * rng.normal(count, len(low))
    from_an_end = torch.where(low.isfinite(), low + offsets.abs(), high - offsets.abs())
    evenly = low + (high - low) * rng.uniform(count, len(low))
    axes = evenly.where(evenly.isfinite(), from_an_end.where(from_an_end.isfinite(), offsets))
    points = torch.cat([axes, parameters.repeat_interleave(size, dim=0)], dim=1)
    return Particles(paths, points, len(parameters))


def relaxed(cloud: Particles, allowance: Allowance, rng: Random) -> Relaxed:
    """Run ever longer epochs, until one leaves the moments as they were and no memory."""
    blocks, first = 1, _width(cloud)
    while True:
        before, strides = cloud, []
        for _ in range(blocks):
            strides.append(STRIDE / max(fastest_rate(cloud, 0.0, rng), 1e-300))
            for _ in range(BLOCK):
                cloud = cloud.moved(0.0, strides[-1], rng, most_lost=0.9)
            if _width(cloud) > ENDLESS * first:
                raise SolveError(
                    "There is no steady density: the particles spread for ever. Add a 'drift' that "
                    "confines them, or solve in time from 'initial'."
                )
            if not allowance.covers():
                raise SolveError(_unmixed(sum(strides) / len(strides) * blocks * BLOCK))
            allowance.budget.watch()
        e, each = cloud.moments.z.shape[1:]
        moved = cloud.moments.frame.distance(before.moments.frame)
        if _memory(before, cloud) < FORGOTTEN and moved < FORGOTTEN + 3 * e / math.sqrt(each):
            return Relaxed(cloud, sum(strides) / blocks, blocks * BLOCK)
        blocks = math.ceil(GROWTH * blocks)


def copied(relaxed: Relaxed, parameters: Tensor, size: int, rng: Random) -> Particles:
    """Copy particles into groups with the nearest parameters (G, p), and let the copies part."""
    cloud, d = relaxed.particles, relaxed.particles.paths.dynamics.dimension
    scales = cloud.parameters.amax(dim=0) - cloud.parameters.amin(dim=0)
    nearest = ((parameters[:, None] - cloud.parameters) / scales).square().sum(dim=2).argmin(dim=1)
    groups = cloud.by_group
    axes = groups[nearest[:, None], torch.arange(size) % groups.shape[1], :d].flatten(0, 1)
    points = torch.cat([axes, parameters.repeat_interleave(size, dim=0)], dim=1)
    copies = Particles(cloud.paths, points, len(parameters))
    for _ in range(relaxed.strides // (1 if parameters.shape[1] else 2)):
        copies = copies.moved(0.0, relaxed.stride, rng)
    return copies


def _width(cloud: Particles) -> float:
    return float(cloud.paths.chart.coordinates(cloud.points).std(dim=0).max())


def _memory(before: Particles, after: Particles) -> float:
    """Return the largest correlation of z and |z|^2 between two times, less its noise."""

    def features(cloud: Particles) -> Tensor:
        # Not the moments' z, whose random radii on periodic axes are the same at all times.
        frame, coordinates = cloud.moments.frame, cloud.paths.chart.coordinates(cloud.points)
        offsets = (
            coordinates.reshape(cloud.groups, -1, coordinates.shape[1]) - frame.centre[:, None]
        )
        z = (offsets @ frame.whitening.mT).flatten(0, 1).T
        squares = z.square().sum(dim=0, keepdim=True).clamp_max(5 * len(z) + 20)
        return torch.cat([z, (squares - squares.mean()) / squares.std()])

    first, last = features(before), features(after)
    largest = float(torch.linalg.matrix_norm(first @ last.T / len(before), 2))
    return largest - 1.5 * math.sqrt(len(first) / len(before))


def _unmixed(time: float) -> str:
    return (
        f"The particles still remember their start after a time of {time:.3g}. There is no steady "
        "density, or there are several, or paths cross between its peaks too rarely to tell how "
        "they share the mass. Raise 'solver.max_seconds', or solve in time from 'initial'."
    )
