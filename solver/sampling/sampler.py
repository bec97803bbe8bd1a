"""Collocation points: some uniform, the rest where the solution has structure.

This is the paper's adaptive sampling (section 3.5.2), with the density of the points known. Their
weights then give unbiased integrals, however much the points cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.problem.box import Box
from solver.sampling.mixture import Mixture
from solver.tensors import TINY, Field, Random

# Candidates for each point that is kept, when an importance function chooses among them.
CANDIDATES = 3
PARTICLES, BISECTIONS = 1536, 20
# One training point in this many is moved towards the corners.
CORNERS = 24
REFOCUS_POINTS = 8192
# Structure that fills less of the domain than this gets a mixture of its own.
CONCENTRATED = 0.1
# A cloud is drawn again from its own neighbourhood until about this many points have a say.
SETTLED, MAX_REFOCUSINGS = 150, 4
# Peaks are drawn in proportion to this power of the height, with at least so many columns.
PEAK_POWER, PEAK_COLUMNS, PEAK_CONCENTRATED = 6, 3, 0.003
_CLOUDS, _FEATURES = ("jumps", "features", "steep_points", "peaks"), ("features", "peaks")


@dataclass(frozen=True, eq=False)
class Sample:
    """Points (N, columns) with weights (N,) that sum to 1.

    `weights` average over the domain, and `near_features` over its narrow features, if any.
    """

    points: Tensor
    weights: Tensor
    near_features: Tensor | None = None


class Sampler:
    """Draws samples of a domain. Clouds of particles tell it where uniform points are too few.

    `features` mark narrow features of the data and `jumps` their discontinuities: these only move
    with the flow. `steep_points` mark the structure of the solution and `peaks` its highest parts:
    these are drawn anew.
    """

    def __init__(self, box: Box, features: Tensor | None = None) -> None:
        self.box = box
        self.concentration = 1.0
        """The share of the domain that the structure fills."""
        self._clouds: dict[str, Tensor] = {}
        self._mixtures: dict[str, Mixture] = {}
        self._put("features", features)

    @property
    def features(self) -> Tensor | None:
        """Particles (N, columns) on the narrow features, if there are any."""
        return self._clouds.get("features")

    @property
    def steep_points(self) -> Tensor | None:
        """Particles (N, columns) on the structure, if it is concentrated."""
        return self._clouds.get("steep_points")

    @property
    def focused(self) -> bool:
        """Whether there are any particles."""
        return bool(self._clouds)

    def move(self, carry: Callable[[Tensor], Tensor]) -> None:
        """Move the particles. `carry` may drop some."""
        for name, cloud in list(self._clouds.items()):
            moved = carry(cloud)
            self._put(name, moved if len(moved) > PARTICLES // 32 else None)

    def mark(self, features: Tensor, rng: Random) -> None:
        """Add particles to the features."""
        both = features if self.features is None else torch.cat([self.features, features])
        self._put("features", both[rng.permutation(len(both))[: 2 * PARTICLES]])

    def mark_jumps(self, field: Field, rng: Random) -> None:
        """Put particles at every distance from a field's jumps, which bisection finds."""
        box, ends = self.box, self.uniform(REFOCUS_POINTS, rng).points
        others = (ends + 0.02 * box.half * rng.normal(*ends.shape)).clamp(box.low, box.high)
        changes = (field(ends) - field(others)).nan_to_num(0.0).abs() * box.domain.contains(others)
        rows = rng.choice(changes**4, PARTICLES)
        ends, others = ends[rows], others[rows]
        for _ in range(BISECTIONS):
            middle = (ends + others) / 2
            values = field(middle)
            first = ((values - field(ends)).abs() > (values - field(others)).abs())[:, None]
            ends, others = torch.where(first, ends, middle), torch.where(first, middle, others)
        distances = 10 ** (-2.5 - 3 * rng.uniform(PARTICLES, 1))
        self._put("jumps", ends + distances * box.half * rng.normal(*ends.shape))

    def refocus(self, importance: Field, rng: Random, field: Field | None = None) -> None:
        """Draw the steep points in proportion to a function that is large at structure.

        In many dimensions a peak's top has almost none of its volume. With the `field` itself,
        that gets particles too.
        """
        for _ in range(MAX_REFOCUSINGS):
            sample = self.candidates(REFOCUS_POINTS, rng)
            structure = importance(sample.points)
            mass = sample.weights * structure
            if not mass.sum() > 0:
                return
            self.concentration = float(mass.sum() ** 2 / (mass @ structure))
            settled = self._redraw("steep_points", sample, structure, CONCENTRATED, rng)
            if field is not None and len(self.box.low) >= PEAK_COLUMNS:
                values = field(sample.points)
                height = (values - sample.weights @ values).abs()
                height = (height / height.max().clamp_min(TINY)) ** PEAK_POWER
                settled &= self._redraw("peaks", sample, height, PEAK_CONCENTRATED, rng)
            if settled:
                return

    def _redraw(self, name: str, sample: Sample, density: Tensor, most: float, rng: Random) -> bool:
        """Draw a cloud from a density (N,), unless that fills more than `most` of the domain.

        Tells whether enough points had a say.
        """
        mass = sample.weights * density
        if not mass.sum() ** 2 < most * (mass @ density):
            self._put(name, None)
            return True
        # Capped, so that a few lucky points do not take every particle.
        capped = mass.clamp_max(mass.topk(64).values[-1].clamp_min(1e-30 * mass.max()))
        self._put(name, sample.points[rng.choice(capped, PARTICLES)])
        return bool(mass.sum() ** 2 > SETTLED * (mass @ mass))

    def _put(self, name: str, cloud: Tensor | None) -> None:
        self._mixtures.pop(name, None)
        self._clouds.pop(name, None)
        if cloud is not None:
            self._clouds[name] = cloud

    def draw(self, count: int, importance: Field | None, rng: Random) -> Sample:
        """Draw `count` points in random order, about half of them by an importance function."""
        if importance is None and not self._clouds:
            return self.uniform(count, rng)
        sample = self.candidates(CANDIDATES * count, rng)
        proposal = sample.weights
        if importance is not None:
            proposal = proposal + _shares(sample.weights * importance(sample.points))
        if "jumps" in self._mixtures:
            density = self._mixtures["jumps"].density(self.box.to_unit(sample.points))
            proposal = proposal + _shares(sample.weights * density) / 2
        if sample.near_features is not None:
            proposal = proposal + sample.near_features / 2
        rows, chance = rng.thin(proposal, count)
        near = (
            None if sample.near_features is None else _shares(sample.near_features[rows] / chance)
        )
        return Sample(sample.points[rows], _shares(sample.weights[rows] / chance), near)

    def with_corner_points(self, sample: Sample, rng: Random) -> Sample:
        """Move a few points of a training sample towards the box's corners, with little weight.

        A network grows wild first in the corners, which hold too little volume to be drawn.
        """
        count = len(sample.points) // CORNERS
        unit = 2 * rng.uniform(count, sample.points.shape[1]) - 1
        corners = self.box.from_unit(unit.sign() * unit.abs() ** 0.2)
        corners = corners[self.box.domain.contains(corners)]
        points, weights = sample.points.clone(), sample.weights.clone()
        points[: len(corners)], weights[: len(corners)] = corners, 0.1 * weights.mean()
        near = sample.near_features
        near = near if near is None else torch.cat([0 * near[: len(corners)], near[len(corners) :]])
        return Sample(points, _shares(weights), near)

    def uniform(self, count: int, rng: Random) -> Sample:
        """Draw scrambled Sobol points."""
        points = self.box.domain.sample(count, rng.seed(), rng.device)
        return Sample(points, torch.full_like(points[:, 0], 1 / count))

    def candidates(self, count: int, rng: Random) -> Sample:
        """Draw half uniformly and half from the mixtures, weighted by the density of the whole."""
        box, domain = self.box, self.box.domain
        for name in sorted(self._clouds.keys() - self._mixtures.keys(), key=_CLOUDS.index):
            self._mixtures[name] = Mixture.fitted(
                box, box.wrap(box.to_unit(self._clouds[name])), rng
            )
        if not self._mixtures:
            return self.uniform(count, rng)
        even, each = (count + 1) // 2, count // len(self._mixtures) // 2 + 1
        drawn = box.from_unit(torch.cat([m.draw(each, rng) for m in self._mixtures.values()]))
        points = torch.cat([self.uniform(even, rng).points, drawn[domain.contains(drawn)]])
        unit, volume = box.to_unit(points), domain.fill * 2.0 ** points.shape[1]
        densities = {name: mixture.density(unit) for name, mixture in self._mixtures.items()}
        weights = 1 / (even + each * volume * torch.stack(list(densities.values())).sum(dim=0))
        narrow = [density for name, density in densities.items() if name in _FEATURES]
        near = _shares(weights * torch.stack(narrow).sum(dim=0)) if narrow else None
        return Sample(points, _shares(weights), near)


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum().clamp_min(TINY)
