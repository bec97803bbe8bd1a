"""A check that shares nothing with the fit: does the network hold its mass where particles are?

It sees only gross errors, but it sees them even where the equation's residual misleads.
"""

import torch
from torch import Tensor

from solver.densities.density import Density
from solver.densities.mass import Mass
from solver.densities.particles import Particles

# Each whitened coordinate, and the distance from the centre, is cut into so many equal shares.
BINS = 6
# Particles that share no parameters are split into so many groups, whose scatter gives the noise.
GROUPS = 32
# A share may differ by so many standard errors, and by this part of itself for the paths' strides.
STANDARD_ERRORS, STRIDE_BIAS = 4.0, 0.04


def counted_error(density: Density, time: float, particles: Particles, mass: Mass) -> float:
    """Return the least L1 error that explains the counts of particles and of weighted draws."""
    if not mass.reliable:
        return 0.0
    counted, drawn = (_places(density, time, points) for points in (particles.points, mass.points))
    levels = torch.arange(1, BINS).to(counted) / BINS
    edges = counted.quantile(levels, dim=1).T.contiguous()
    groups = particles.groups if particles.groups > 1 else GROUPS
    true = _shares(counted, edges, torch.ones_like(counted[0]), groups)
    held = _shares(drawn, edges, mass.weights / mass.ratio, len(mass.ratios))
    variances = (true.var(dim=0) / groups).clamp_min(1 / (BINS * len(particles)))
    noise = (variances + held.var(dim=0) / len(held)).sqrt()
    gaps = (true.mean(dim=0) - held.mean(dim=0)).abs()
    clear = gaps > STANDARD_ERRORS * noise + STRIDE_BIAS * particles.paths.refinement / BINS
    # The mass that some bins have too much, the others lack.
    excess = (held.mean(dim=0) - true.mean(dim=0)) * clear
    return 2 * float(torch.maximum(excess.relu().sum(dim=1), (-excess).relu().sum(dim=1)).max())


def _places(density: Density, time: float, points: Tensor) -> Tensor:
    """Return z and |z| as rows (e + 1, N)."""
    z = density.whitened(points, time)[2].nan_to_num(0.0).T
    return torch.cat([z, z.norm(dim=0, keepdim=True)])


def _shares(places: Tensor, edges: Tensor, weights: Tensor, groups: int) -> Tensor:
    """Return the mean weight (groups, e + 1, BINS) of each group in each bin."""
    each = len(weights) // groups
    bins = torch.searchsorted(edges, places[:, : groups * each].contiguous())
    bins = bins.view(len(edges), groups, each).transpose(0, 1)
    added = weights[: groups * each].view(groups, 1, each).expand_as(bins) / each
    return weights.new_zeros(groups, len(edges), BINS).scatter_add_(2, bins, added)
