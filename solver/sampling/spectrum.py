"""The strongest plane waves in a function of many periodic axes, by a sparse Fourier transform."""

import math

import torch
from torch import Tensor

from solver.problem.box import Box
from solver.tensors import Field, Random

LINE_POINTS = 2048
# The largest wave number along one axis that the phase of a shifted line can tell.
MAX_WAVE_NUMBER = 128
# Weaker waves than this share of the strongest are left to the fit.
FAINT = 1e-4


def plane_waves(function: Field, box: Box, most: int, rng: Random) -> Tensor:
    """Return rows (n, columns + 1) in unit coordinates, such that sin(row . (x, 1)) is a wave.

    Along a closed line that winds round the torus at random, each wave has a frequency of its
    own. Shifting the line along an axis turns that wave's phase by its wave number there.
    """
    axes = box.periodic.nonzero()[:, 0]
    origin = 2 * rng.uniform(len(box.periodic)) - 1
    winding = (rng.uniform(len(origin)) * LINE_POINTS / 2).floor() * 2 + 1
    along = torch.arange(LINE_POINTS, device=rng.device).double() * (2 / LINE_POINTS)
    line = origin + along[:, None] * winding * box.periodic
    shifts = torch.eye(len(origin), dtype=line.dtype, device=rng.device)[axes] / MAX_WAVE_NUMBER
    lines = torch.cat([line[None], line + shifts[:, None]])
    values = function(box.from_unit(box.wrap(lines.flatten(0, 1)))).nan_to_num(0.0, 0.0, 0.0)
    spectra = torch.fft.rfft(values.view(len(lines), -1))[:, 1:]
    strength, bins = spectra[0].abs().topk(most)
    spectra = spectra[:, bins[strength > FAINT * strength[0]]]
    numbers = (spectra[1:] / spectra[0]).angle().T * MAX_WAVE_NUMBER / math.pi
    clean = (numbers - numbers.round()).abs().amax(dim=1) < 0.05
    rows = line.new_zeros(len(numbers), len(origin) + 1)
    rows[:, axes] = math.pi * numbers.round()
    rows[:, -1] = spectra[0].angle() + math.pi / 2 - rows[:, :-1] @ origin
    rows[:, -1] %= 2 * math.pi
    return rows[clean]
