"""Collocation points: some uniform, the rest where the solution has structure.

This is the paper's adaptive sampling (section 3.5.2), with the density of the points known. Their
weights then give unbiased integrals, however much the points cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.networks.box import Box
from solver.sampling.mixture import Mixture
from solver.tensors import TINY, Field, Random

# Candidates for each point that is kept, when a guide chooses among them.
CANDIDATES = 3
PARTICLES = 1536
REFOCUS_POINTS = 8192
# Structure that fills less of the domain than this gets a mixture of its own.
CONCENTRATED = 0.1


@dataclass(frozen=True, eq=False)
class Sample:
    """Points (N, columns) with weights (N,) that sum to 1.

    `weights` average over the domain, and `near_features` over its narrow features, if any.
    """

    points: Tensor
    weights: Tensor
    near_features: Tensor | None = None


class Sampler:
    """Draws samples of a domain. Two clouds of particles tell it where uniform points are too few.

    `features` mark narrow features of the data, and only move with the flow. `hotspots` mark
    the structure of the solution, and `refocus` draws them anew.
    """

    def __init__(self, box: Box, features: Tensor | None = None) -> None:
        self.box = box
        self.features = features
        self.hotspots: Tensor | None = None
        self.concentration = 1.0
        """The share of the domain that the structure fills."""
        self._mixtures: dict[str, Mixture] | None = None

    def move(self, carry: Callable[[Tensor], Tensor]) -> None:
        """Move the particles. `carry` may drop some."""
        self.features, self.hotspots = (
            moved if cloud is not None and len(moved := carry(cloud)) > PARTICLES // 32 else None
            for cloud in (self.features, self.hotspots)
        )
        self._mixtures = None

    def mark(self, features: Tensor, rng: Random) -> None:
        """Add particles to the features."""
        both = features if self.features is None else torch.cat([self.features, features])
        self.features, self._mixtures = both[rng.permutation(len(both))[: 2 * PARTICLES]], None

    def refocus(self, guide: Field, rng: Random) -> None:
        """Draw the hotspots in proportion to a guide, a function that is large at structure."""
        for _ in range(4):
            sample = self._candidates(REFOCUS_POINTS, rng)
            structure = guide(sample.points)
            mass = sample.weights * structure
            if not mass.sum() > 0:
                return
            self.concentration = float(mass.sum() ** 2 / (mass @ structure))
            self.hotspots = None
            if self.concentration < CONCENTRATED:
                # Capped, so that a few lucky points do not take every particle.
                capped = mass.clamp_max(mass.topk(64).values[-1].clamp_min(1e-30 * mass.max()))
                self.hotspots = sample.points[rng.choice(capped, PARTICLES)]
            self._mixtures = None
            if self.hotspots is None or mass.sum() ** 2 > 400 * (mass @ mass):
                return

    def draw(self, count: int, guide: Field | None, rng: Random) -> Sample:
        """Draw `count` points in random order, about half of them in proportion to a guide."""
        if guide is None and self.features is None and self.hotspots is None:
            return self.uniform(count, rng)
        sample = self._candidates(CANDIDATES * count, rng)
        liking = sample.weights
        if guide is not None:
            mass = sample.weights * guide(sample.points)
            liking = liking + mass / mass.sum().clamp_min(TINY)
        if sample.near_features is not None:
            liking = liking + sample.near_features / 2
        rows, chance = rng.thin(liking, count)
        near = (
            None if sample.near_features is None else _shares(sample.near_features[rows] / chance)
        )
        return Sample(sample.points[rows], _shares(sample.weights[rows] / chance), near)

    def uniform(self, count: int, rng: Random) -> Sample:
        """Draw scrambled Sobol points."""
        points = self.box.domain.sample(count, rng.seed(), rng.device)
        return Sample(points, torch.full_like(points[:, 0], 1 / count))

    def _candidates(self, count: int, rng: Random) -> Sample:
        """Draw half uniformly and half from the mixtures, weighted by the density of the whole."""
        box, domain = self.box, self.box.domain
        if self._mixtures is None:
            self._mixtures = {
                name: Mixture.fitted(box, box.wrap(box.to_unit(cloud)), rng)
                for name, cloud in (("features", self.features), ("hotspots", self.hotspots))
                if cloud is not None
            }
        if not self._mixtures:
            return self.uniform(count, rng)
        even, each = (count + 1) // 2, count // len(self._mixtures) // 2 + 1
        drawn = box.from_unit(torch.cat([m.draw(each, rng) for m in self._mixtures.values()]))
        points = torch.cat([self.uniform(even, rng).points, drawn[domain.contains(drawn)]])
        unit, volume = box.to_unit(points), domain.fill * 2.0 ** points.shape[1]
        densities = {name: mixture.density(unit) for name, mixture in self._mixtures.items()}
        weights = 1 / (even + each * volume * torch.stack(list(densities.values())).sum(dim=0))
        near = _shares(weights * densities["features"]) if "features" in densities else None
        return Sample(points, _shares(weights), near)


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum().clamp_min(TINY)
