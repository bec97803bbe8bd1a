"""Which waves a distribution lets grow, by the criterion of Penrose (Physics of Fluids 3, 1960).

Take F, the distribution's marginal along a wave's direction. If F has a dip at the speed c, waves
grow whose number squared is below the principal value of the integral of F'(v) / (v - c).
"""

import math

import torch
from torch import Tensor

from solver.problem.box import Box
from solver.tensors import Field

ALONG, ACROSS, DIRECTIONS = 1024, 32, 6
# A dip is lower than the peaks on both its sides by this share of the highest one.
DIP = 1e-7
# More lowest points than this are a flat floor, whose middle stands for it.
FLOOR = 8


def unstable_wave_number(box: Box, u: Field, through: Tensor) -> float:
    """Return the largest wave number that grows at the positions and parameters of some points."""
    d = box.dimension // 2
    centre, half = box.centre[d : 2 * d], box.half[d : 2 * d]
    reach, largest = float(half.norm()), 0.0
    cells = [
        reach * ((2 * torch.arange(count, dtype=half.dtype, device=half.device) + 1) / count - 1)
        for count in (ALONG, ACROSS)[:d]
    ]
    grid = torch.cartesian_prod(*cells).view(-1, d)
    for turn in range(DIRECTIONS if d == 2 else 1):
        cos, sin = math.cos(math.pi * turn / DIRECTIONS), math.sin(math.pi * turn / DIRECTIONS)
        offsets = grid @ grid.new_tensor([[cos, sin], [-sin, cos]])[:d, :d]
        inside = (offsets.abs() < half).all(dim=1)
        for point in through:
            points = point.repeat(len(grid), 1)
            points[:, d : 2 * d] = centre + offsets
            marginal = (u(points).nan_to_num(0.0) * inside).view(ALONG, -1).mean(dim=1)
            largest = max(largest, _at_dips(marginal * (2 * reach) ** (d - 1), 2 * reach / ALONG))
    return math.sqrt(largest)


def _at_dips(marginal: Tensor, spacing: float) -> float:
    rim = torch.minimum(marginal.cummax(0).values, marginal.flip(0).cummax(0).values.flip(0))
    lowest = marginal <= torch.minimum(marginal.roll(1), marginal.roll(-1))
    dips = lowest & (rim - marginal > DIP * marginal.max())
    if not dips.any():
        return 0.0
    # In Fourier terms the integral multiplies by -pi |eta|. Padding keeps the images away.
    padded = 4 * len(marginal)
    eta = 2 * math.pi * torch.fft.rfftfreq(padded, spacing, device=marginal.device).double()
    squares = torch.fft.irfft(-math.pi * eta * torch.fft.rfft(marginal, padded))[: len(dips)][dips]
    return float(squares.median() if len(squares) > FLOOR else squares.max())
