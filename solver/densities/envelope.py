"""A mixture of Gaussians that bounds a network far from the particles."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from solver.densities.density import Density, Frame
from solver.sampling.gaussians import Gaussians
from solver.tensors import Random

COMPONENTS = 24
# The components' variances grow by this over the root of their dimension. One more, with this share
# and this width, covers the tails.
WIDENING, TAIL_SHARE, TAIL_WIDTH = 0.45, 0.01, 2.0
# The bound lies this far above the share of the particles that is within it.
MARGIN, WITHIN = 1.0, 0.999


def enveloped(density: Density, times: Tensor, points: Tensor, rng: Random) -> Density:
    """Give a density the envelope of particles (N, columns) at their times (N,)."""
    mixture = mixture_of(density, times, points, COMPONENTS, rng)
    factor = math.sqrt(1 + WIDENING / math.sqrt(len(density.chart.sources)))
    return replace(density, envelope=mixture.widened(factor, TAIL_SHARE, TAIL_WIDTH))


def mixture_of(
    density: Density, times: Tensor, points: Tensor, most: int, rng: Random
) -> Gaussians:
    """Fit at most so many Gaussians to the s and z of particles."""
    s = density.variables(times, points[:, density.chart.domain.dimension :])
    z = Frame.of(density.frame(s)).whitened(
        density.chart.thickened(points, density.radial_spreads, rng)
    )
    if density.stage or density.stop == density.start:
        s = torch.cat([0.3 * rng.normal(len(s), 1), s[:, 1:]], dim=1)
    return Gaussians.fitted(torch.cat([s, z], dim=1), most, rng)


def margin_for(excesses: Tensor, within: float = WITHIN) -> float:
    """Return a density's margin, given log u less the level and the envelope at particles (N,)."""
    finite = excesses[excesses.isfinite()]
    return float(finite.kthvalue(math.ceil(within * len(finite))).values) + MARGIN
