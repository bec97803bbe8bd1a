"""What the initial distribution says about the lattice and the time step that its field needs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.networks.box import Box
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, Random

LINES, CELLS = 48, 2048
# A wave counts if it has this share of the strongest one along its axis.
NOTICEABLE = 3e-3
# Variation along a position below this share of u is rounding error.
ROUNDING = 1e-13
FEWEST_NODES = 9
# The first field has this many harmonics of the shortest wave, so that a coarser one holds it too.
HARMONICS, NODES_PER_WAVE = 3, 3
# The first lattice has this many times the velocities that free streaming needs.
MARGIN = 1.5


@dataclass(frozen=True)
class Survey:
    """A first guess, which is refined until the field stops changing."""

    tops: tuple[int, ...]  # of the modes
    counts: tuple[int, ...]  # of the lattice, along each axis; 1 where u does not vary
    frequency: float  # of the quickest oscillation that matters
    peak: float  # of u
    density: float  # its mean
    edge: float  # the largest u at a side of the velocity box


def surveyed(box: Box, u: Field, sample: Sample, end: float, rng: Random) -> Survey:
    """Look at u along lines through a sample. Two lattices that both miss a wave would agree."""
    d, values = box.dimension // 2, u(sample.points).nan_to_num(0.0)
    masses = sample.weights * values
    rows = torch.cat([rng.choice(masses, LINES // 2), rng.choice(values, LINES // 2)])
    lengths = (2 * box.half).tolist()
    density = float(masses.sum()) * math.prod(lengths[d : 2 * d])
    tops, velocities, squares = [], [], density
    for axis in range(d):
        waves = _spectrum(box, u, sample.points[rows], axis)
        # The field of a wave falls with its wave number.
        fields = waves[1:] / torch.arange(1, len(waves), device=waves.device)
        varies = fields.max() > ROUNDING * waves[0]
        tops.append(HARMONICS * _highest(fields) if varies else 0)
        wave = 2 * math.pi * (1 + int(fields.argmax())) / lengths[axis] if varies else 0.0
        # Streaming winds u ever tighter in v. A lattice that cannot follow shows a false echo.
        wound = wave * end * lengths[d + axis] / (2 * math.pi)
        widths = _highest(_spectrum(box, u, sample.points[rows], d + axis))
        velocities.append(max(math.ceil(MARGIN * (widths + wound)), FEWEST_NODES))
        squares += wave**2 * float(masses @ sample.points[:, d + axis] ** 2 / (masses.sum() + TINY))
    sides = [
        sample.points.index_fill(1, rows.new_tensor([axis]), ends[axis])
        for axis in range(d, 2 * d)
        for ends in (box.low, box.high - 1e-9 * box.half)
    ]
    edge = float(u(torch.cat(sides)).nan_to_num(0.0).max())
    counts = (*(max(NODES_PER_WAVE * top, 1) for top in tops), *velocities)
    return Survey(tuple(tops), counts, math.sqrt(squares), float(values.max()), density, edge)


def _spectrum(box: Box, u: Field, through: Tensor, axis: int) -> Tensor:
    """Return the size of each wave of u along an axis, on lines through some points."""
    points = through.repeat_interleave(CELLS, dim=0)
    along = (2 * torch.arange(CELLS, dtype=points.dtype, device=points.device) + 1) / CELLS - 1
    points[:, axis] = box.centre[axis] + box.half[axis] * along.repeat(len(through))
    sizes: Tensor = torch.fft.rfft(u(points).nan_to_num(0.0).view(-1, CELLS)).abs().amax(dim=0)
    return sizes


def _highest(sizes: Tensor) -> int:
    """Return how many entries reach to the last noticeable one."""
    return 1 + int((sizes >= NOTICEABLE * sizes.max()).nonzero().max())
