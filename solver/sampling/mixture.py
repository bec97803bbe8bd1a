"""A mixture of Gaussians in unit coordinates: points that cluster, with a known density."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from solver import work
from solver.problem.box import Box
from solver.tensors import Random, chunked

COMPONENTS = 8
EM_ITERATIONS = 4
# Wider than the particles, so that their outskirts are drawn too.
INFLATION = 1.15


@dataclass(frozen=True, eq=False)
class Mixture:
    """A component reaches half a period along a periodic axis, and is cut off there."""

    box: Box
    shares: Tensor  # (K,)
    means: Tensor  # (K, columns)
    factors: Tensor  # (K, columns, columns), of Cholesky

    @staticmethod
    def fitted(box: Box, particles: Tensor, rng: Random) -> "Mixture":
        """Fit particles (N, columns) by k-means++ and a few steps of expectation-maximisation."""
        columns = particles.shape[1]
        count = max(1, min(COMPONENTS, len(particles) // (20 * columns)))
        means = particles[rng.choice(torch.ones_like(particles[:, 0]), 1)]
        distances = box.wrap(particles - means).square().sum(dim=1)[None]
        for _ in range(count - 1):
            new = particles[rng.choice(distances.amin(dim=0), 1)]
            means = torch.cat([means, new])
            distances = torch.cat([distances, box.wrap(particles - new).square().sum(dim=1)[None]])
        belonging = torch.nn.functional.one_hot(distances.argmin(dim=0), count).T.double()
        for _ in range(EM_ITERATIONS):
            masses = belonging.sum(dim=1)
            kept = masses > 0.5
            belonging = belonging[kept] / masses[kept, None]
            means, masses = means[kept], masses[kept]
            offsets = box.wrap(particles - means[:, None])
            shift = belonging[:, None] @ offsets
            means, offsets = box.wrap(means + shift[:, 0]), offsets - shift
            covariances = (offsets * belonging[..., None]).mT @ offsets
            # A component with few particles must not collapse onto them.
            floor = covariances.diagonal(dim1=1, dim2=2) * (columns / masses[:, None]) + 1e-20
            factors = torch.linalg.cholesky(covariances + torch.diag_embed(floor))
            mixture = Mixture(box, masses / masses.sum(), means, factors)
            belonging = mixture._log_densities(particles).softmax(dim=0)
        return Mixture(box, mixture.shares, means, factors * INFLATION)

    def draw(self, count: int, rng: Random) -> Tensor:
        """Make `count` draws, and return those that are not cut off."""
        which = rng.choice(self.shares, count)
        offsets = rng.normal(count, self.means.shape[1])
        for component, factor in enumerate(self.factors):
            chosen = which == component
            offsets[chosen] = offsets[chosen] @ factor.T
        kept = ~((offsets.abs() >= 1) & self.box.periodic).any(dim=1)
        return self.box.wrap(self.means[which] + offsets)[kept]

    def density(self, unit: Tensor) -> Tensor:
        """Return the density (N,) of draws at points (N, columns)."""
        return chunked(lambda part: self._log_densities(part).exp().sum(dim=0), unit, 2048)

    def _log_densities(self, unit: Tensor) -> Tensor:
        work.count("mixture", unit.numel() * len(self.means))
        offsets = self.box.wrap(unit - self.means[:, None])
        distances = (offsets @ torch.linalg.inv(self.factors).mT).square_().sum(dim=2)
        sizes = self.factors.diagonal(dim1=1, dim2=2).log().sum(dim=1)
        peaks = self.shares.log() - sizes - unit.shape[1] / 2 * math.log(2 * math.pi)
        # The floor keeps `exp` off its slow path for results that underflow.
        densities: Tensor = (peaks[:, None] - distances / 2).clamp_min(-600)
        return densities
