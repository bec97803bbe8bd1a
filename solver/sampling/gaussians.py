"""Mixtures of Gaussians in open space, one for each of several groups of points."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from solver import work
from solver.sampling.normals import sobol_normals
from solver.tensors import Random

# Numbers in the whitened offsets of one chunk of points, which then stay in the cache.
CHUNK_NUMBERS = 1 << 17
EM_ITERATIONS = 14
# A component needs this many points for each column.
POINTS_PER_COLUMN = 30


@dataclass(frozen=True, eq=False)
class Gaussians:
    """G mixtures of C components in k columns. The groups may share their `factors`."""

    log_shares: Tensor  # (G, C)
    means: Tensor  # (G, C, k)
    factors: Tensor  # (G or 1, C, k, k), of Cholesky

    @staticmethod
    def fitted(points: Tensor, most: int, rng: Random) -> "Gaussians":
        """Fit one mixture to whitened points (N, k), by expectation-maximisation."""
        count, k = points.shape
        size = max(1, min(most, count // (POINTS_PER_COLUMN * k)))
        centres = points[rng.permutation(count)[:size]]
        belonging = torch.cdist(points, centres).mul_(-3).softmax(dim=1)
        padded = torch.nn.functional.pad(points, (0, 1), value=1.0)
        squares = (padded[:, :, None] * padded[:, None]).flatten(1)
        for _ in range(EM_ITERATIONS):
            moments = (belonging.T @ squares).view(size, k + 1, k + 1)
            masses = moments[:, k, k] + 1e-9
            means = moments[:, k, :k] / masses[:, None]
            spreads = moments[:, :k, :k] / masses[:, None, None] - means[:, None] * means[..., None]
            # A component with few points borrows from the others, and so cannot collapse.
            typical = torch.tensordot(masses / count, spreads, 1)
            borrowed = ((k + 1) / (masses + k + 1)).square()[:, None, None]
            spreads = spreads.lerp(typical, borrowed) + 1e-12 * torch.eye(k).to(points)
            factors = torch.linalg.cholesky(spreads)
            mixture = Gaussians((masses / count).log()[None], means[None], factors[None])
            belonging = mixture._terms(points[None])[0].softmax(dim=1)
        return mixture

    def widened(self, factor: float, share: float, width: float) -> "Gaussians":
        """Widen the components, and add a round one at the origin, with a share and a width."""
        k, pad = self.means.shape[2], torch.nn.functional.pad
        round_one = (width * torch.eye(k).to(self.means)).expand(len(self.factors), 1, k, k)
        return Gaussians(
            pad(self.log_shares + math.log1p(-share), (0, 1), value=math.log(share)),
            pad(self.means, (0, 0, 0, 1)),
            torch.cat([self.factors * factor, round_one], dim=1),
        )

    def given(self, first: Tensor) -> "Gaussians":
        """Condition one mixture on each of G values (G, v) of its first columns."""
        v, (factors,), (means,) = first.shape[1], self.factors, self.means
        offsets = (first[:, None] - means[:, :v])[..., None]
        whitened = torch.linalg.inv(factors[:, :v, :v]) @ offsets
        sizes = factors[:, :v, :v].diagonal(dim1=1, dim2=2).log().sum(dim=1)
        shares = self.log_shares - sizes - whitened.square().sum(dim=(2, 3)) / 2
        moved = means[:, v:] + (factors[:, v:, :v] @ whitened)[..., 0]
        return Gaussians(shares.log_softmax(dim=1), moved, factors[None, :, v:, v:])

    def draw(self, count: int, rng: Random) -> Tensor:
        """Draw (G, count, k) evenly spread points. The groups' draws are independent."""
        groups, size, k = self.means.shape
        whole = 1 << (count - 1).bit_length()
        numbers = sobol_normals(groups, whole, k + 1, rng.seed()).view(k + 1, groups, whole)
        normals = numbers[..., :count].permute(1, 2, 0).to(self.means)
        marks = torch.special.ndtr(normals[..., 0]).contiguous()
        which = torch.searchsorted(self.log_shares.exp().cumsum(dim=1), marks).clamp_max(size - 1)
        points = self.means.gather(1, which[..., None].expand(-1, -1, k))
        work.count("mixture", 4 * points.numel(), size)
        for component, factor in enumerate(self.factors.unbind(dim=1)):
            chosen = which == component
            if len(factor) == 1:
                points[chosen] += normals[chosen][:, 1:] @ factor[0].T
            else:
                points += chosen[..., None] * (normals[..., 1:] @ factor.mT)
        return points

    def log(self, points: Tensor) -> Tensor:
        """Return the log density (G, n) of each group's mixture at its points (G, n, k)."""
        rows = max(CHUNK_NUMBERS // self.means.numel(), 16)
        parts = [self._terms(part).logsumexp(dim=2) for part in torch.split(points, rows, 1)]
        return torch.cat(parts, dim=1)

    @cached_property
    def whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        """U (G or 1, k, C k), c (G, 1, C k) and the log peaks (G, 1, C).

        The whitened offsets of a point x from all components are x U - c.
        """
        inverses, k = torch.linalg.inv(self.factors), self.means.shape[2]
        sizes = self.factors.diagonal(dim1=2, dim2=3).log().sum(dim=2)
        peaks = self.log_shares - sizes - k / 2 * math.log(2 * math.pi)
        shifts = (inverses @ self.means[..., None]).flatten(1)
        return inverses.flatten(1, 2).mT, shifts[:, None], peaks[:, None]

    def _terms(self, points: Tensor) -> Tensor:
        """Return each component's log density (G, n, C)."""
        work.count("whitening", points.numel() * self.means.shape[1])
        turns, shifts, peaks = self.whitening
        offsets = torch.unflatten(points @ turns - shifts, 2, self.means.shape[1:])
        return peaks - offsets.square() @ offsets.new_full(offsets.shape[3:], 0.5)
