"""Marginals of one or two columns, from weighted draws.

The draws are counted in fine cells, and smoothed by a kernel of fourth order. Its width along each
column is the one with the least estimated error. Two halves of the draws show the noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from solver.problem import Domain
from solver.sampling.annealing import effective_share
from solver.solution.densities.draws import Draws, Range
from solver.solution.evaluation import Array

# Cells along each column, of a marginal of one and of two.
CELLS = {1: 2048, 2: 256}
# The kernel's widths that are tried, from one cell to the whole range.
WIDTHS = 48
# So much of the noise of plain chance is added to that which the halves show. Otherwise a lucky
# agreement between them would now and then choose a far too narrow kernel.
CAUTION = 0.5


@dataclass(frozen=True, eq=False)
class Marginal:
    """Values at the centres of equal cells, and their estimated error over the mass."""

    cells: Array
    periodic: list[bool]
    error: float

    def on(self, counts: Sequence[int]) -> Array:
        """Interpolate at so many points along each column, from one end to the other."""
        padded = self.cells
        for axis, periodic in enumerate(self.periodic):
            widths = [(int(other == axis),) * 2 for other in range(padded.ndim)]
            padded = np.pad(padded, widths, "wrap" if periodic else "edge")
        places = [np.linspace(0.5, len(self.cells) + 0.5, count) for count in counts]
        values: Array = ndimage.map_coordinates(
            padded, np.meshgrid(*places, indexing="ij"), order=1
        )
        return values


def marginals(
    draws: Draws, groups: Sequence[tuple[int, ...]], ranges: Mapping[int, Range], count: int
) -> list[Marginal]:
    """Estimate the marginal of each group of columns, from about `count` draws that all share.

    Along a parameter, it is the marginal for each of the parameter's values.
    """
    domain = draws.solution.problem.domain
    halves = [np.zeros((2, *[CELLS[len(group)]] * len(group))) for group in groups]
    effective, pairs = 0.0, math.ceil(count / 2 / draws.batch_size)
    for index in range(2 * pairs):
        # The regular pattern of evenly spread draws would pass for detail.
        points, log_weights = draws.batch(count // (2 * pairs), independent=True)
        effective += len(points) * float(effective_share(log_weights[None]))
        masses = log_weights.exp().numpy() / (len(points) * pairs)
        shares = {c: (points[:, c].numpy() - a) / (b - a) for c, (a, b) in ranges.items()}
        for group, sums in zip(groups, halves, strict=True):
            sums[index % 2] += _counted(np.stack([shares[column] for column in group]), masses)
    return [
        _smoothed(sums, effective, {column: ranges[column] for column in group}, domain)
        for group, sums in zip(groups, halves, strict=True)
    ]


def _counted(shares: Array, masses: Array) -> Array:
    """Add up the masses (N,) in each cell, for places (k, N) given as shares of the ranges."""
    shape = [CELLS[len(shares)]] * len(shares)
    within = ((shares >= 0) & (shares < 1)).all(axis=0)
    cells = np.ravel_multi_index(tuple((shares[:, within] * shape[0]).astype(int)), shape)
    return np.bincount(cells, masses[within], math.prod(shape)).astype(float).reshape(shape)


def _smoothed(
    halves: Array, effective: float, ranges: Mapping[int, Range], domain: Domain
) -> Marginal:
    """Turn the masses of two halves (2, cells, ...) of so many effective draws into a marginal."""
    periodic, cells = [], halves.shape[1]
    for column, (low, high) in ranges.items():
        whole = domain.low[column], domain.high[column]
        periodic.append(domain.periodic[column] and (low, high) == whole)
        # A parameter is drawn with the density 1 / its width, which is no part of u.
        width = 1.0 if column < domain.dimension else whole[1] - whole[0]
        halves = halves * (width * cells / (high - low))
    if not halves.any():
        return Marginal(halves[0], periodic, 0.0)
    # A mirror image makes a column repeat, with no jump at its ends.
    mirrored = np.pad(halves, [(0, 0), *((0, 0 if p else cells) for p in periodic)], "symmetric")
    mean, noise = (fft.fftn(mirrored[0] + sign * mirrored[1]) / 2 for sign in (1, -1))
    chance = halves.size / mirrored.size / effective
    powers = (np.abs(waves / mean.flat[0]) ** 2 for waves in (mean, noise))
    gain = _gain(next(powers), next(powers) + CAUTION * chance)

    def within(waves: Array) -> Array:
        values: Array = fft.ifftn(waves).real[(slice(cells),) * len(ranges)]
        return values

    # What smoothing takes away shows against a narrower kernel, which takes a quarter as much.
    errors = np.hypot(within(gain * noise), within((gain**0.25 - gain) / 0.75 * mean))
    values = within(gain * mean).clip(min=0)
    return Marginal(values, periodic, float(errors.sum() / values.sum()))


def _gain(power: Array, noise: Array) -> Array:
    """Choose the kernel's transform, given each wave's power and how much of that is noise."""
    widths = (np.outer(np.geomspace(1, size, WIDTHS), fft.fftfreq(size)) for size in power.shape)
    kernels = [np.exp(-(scaled**4)) for scaled in widths]
    passed, signal = power, power - noise
    for kernel in kernels:
        passed = np.tensordot(passed, kernel**2, (0, 1))
        signal = np.tensordot(signal, kernel, (0, 1))
    # The squared error at each choice of widths, less a constant.
    best = np.unravel_index((passed - 2 * signal).argmin(), passed.shape)
    gain: Array = reduce(np.multiply.outer, (k[i] for k, i in zip(kernels, best, strict=True)))
    return gain
