"""What the initial distribution says about the resolution that its field needs.

Refinement stops when two levels agree. Two that both miss a wave, a beam or a resonance would
agree at once, so the first level must already hold them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.plasma.stability import unstable_wave_number
from solver.problem.box import Box
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, Random

LINES, CELLS, PARAMETER_CELLS = 16, 2048, 64
# A wave counts if it has this share of the strongest one: in the field, in the slope of u along a
# velocity, and along a parameter.
IN_FIELD, IN_SLOPE, IN_PARAMETER = 3e-3, 3e-4, 0.1
FEWEST_NODES = 9
# The first field has this many harmonics of the shortest wave, so that a coarser one holds it too.
HARMONICS, NODES_PER_WAVE = 3, 3
# The same margin, for the modes that may grow and for the velocities that free streaming needs.
MARGIN = 1.5


@dataclass(frozen=True)
class Survey:
    """A first guess, which is refined until the field stops changing."""

    tops: tuple[int, ...]  # of the modes
    counts: tuple[int, ...]  # of the lattice, along each axis; 1 where u does not vary
    degree: int  # in the parameters
    frequency: float  # of the quickest oscillation that matters
    peak: float  # of u
    density: float  # its mean
    edge: float  # the largest u at a side of the velocity box


def surveyed(
    box: Box, u: Field, columns: Collection[int], sample: Sample, end: float, rng: Random
) -> Survey:
    """Look at u, which depends on these columns, along lines through a sample."""
    d, points, values = box.dimension // 2, sample.points, u(sample.points).nan_to_num(0.0)
    masses, lengths = sample.weights * values, (2 * box.half).tolist()
    density = float(masses.sum()) * math.prod(lengths[d : 2 * d])
    elsewhere = torch.cat([points[:, :d].roll(1, 0), points[:, d:]], dim=1)
    varying = (u(elsewhere).nan_to_num(0.0) - values).abs()
    proposals = (masses, varying, torch.ones_like(values))
    through = points[torch.cat([rng.choice(proposal, LINES) for proposal in proposals])]
    unstable = unstable_wave_number(box, u, through[:: LINES // 2])
    tops, speeds, squares = [], [], density
    for axis in range(d):
        top, wave, longest = 0, 0.0, 2 * math.pi / lengths[axis]
        if axis in columns:
            fields = _spectrum(box, u, through, axis, CELLS, power=-1)
            wave = longest * (1 + int(fields.argmax()))
            # However weak its seed, a mode that can grow may come to matter.
            growing = math.ceil(MARGIN * math.floor(unstable / longest))
            top = max(HARMONICS * _highest(fields, IN_FIELD), growing)
        # Streaming winds u ever tighter in v. A lattice that cannot follow shows a false echo.
        periods = wave * end * lengths[d + axis] / (2 * math.pi)
        widths = _highest(_spectrum(box, u, through, d + axis, CELLS, power=1), IN_SLOPE)
        tops.append(top)
        speeds.append(max(math.ceil(MARGIN * (widths + periods)), FEWEST_NODES))
        squares += wave**2 * float(masses @ points[:, d + axis] ** 2 / (masses.sum() + TINY))
    degrees = [
        _highest(_spectrum(box, u, through, column, PARAMETER_CELLS, power=0), IN_PARAMETER)
        for column in columns
        if column >= 2 * d
    ]
    return Survey(
        tuple(tops),
        (*(max(NODES_PER_WAVE * top, 1) for top in tops), *speeds),
        max(degrees, default=0),
        math.sqrt(squares),
        float(values.max()),
        density,
        _edge(box, u, points),
    )


def _spectrum(box: Box, u: Field, through: Tensor, column: int, cells: int, power: int) -> Tensor:
    """Return the size of waves 1, 2, ... of u along a column, times that number to a power.

    Along a parameter they are Chebyshev's polynomials.
    """
    along = (2 * torch.arange(cells, dtype=through.dtype, device=through.device) + 1) / cells - 1
    along = along if column < box.dimension else torch.cos(math.pi * along)
    lines = u(box.lines(through, column, along)).nan_to_num(0.0).view(-1, cells)
    sizes: Tensor = torch.fft.rfft(lines).abs().amax(dim=0)
    numbers = torch.arange(1, len(sizes), dtype=sizes.dtype, device=sizes.device)
    return sizes[1:] * (sizes[1:] > 1e-13 * sizes[0]) * numbers**power


def _highest(sizes: Tensor, share: float) -> int:
    """Return the number of the last wave that has this share of the largest, or 1."""
    noticed = (sizes > share * sizes.max()).nonzero()
    return 1 + int(noticed.max()) if len(noticed) else 1


def _edge(box: Box, u: Field, points: Tensor) -> float:
    sides = []
    for axis in range(box.dimension // 2, box.dimension):
        for ends in (box.low, box.high - 1e-9 * box.half):
            sides.append(points.clone())
            sides[-1][:, axis] = ends[axis]
    return float(u(torch.cat(sides)).nan_to_num(0.0).max())
