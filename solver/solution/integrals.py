"""Integrals of a solution over its domain, by adaptive importance sampling."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.problem.box import Box
from solver.sampling.sampler import CONCENTRATED, PARTICLES, Sampler
from solver.solution.evaluation import CHUNK, Solution
from solver.solution.peaks import SURVEY_POINTS, feature_points
from solver.tensors import Random

# The points come in at least this many independent batches, whose scatter gives the errors.
BATCHES = 16
# A mass within this many standard errors of zero has no centre.
SIGNIFICANT = 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array, and the standard error that sampling leaves in it."""

    value: Tensor
    error: Tensor


@dataclass(frozen=True, eq=False)
class Integrals:
    """`mean` (d,) and `covariance` (d, d) are NaN where there is no mass to have them."""

    mass: Estimate
    enclosed_volume: Estimate
    mean: Estimate
    covariance: Estimate
    marginals: dict[str, tuple[Tensor, Estimate]]
    """For an axis, the edges of its bins and the mass in each over its width."""


@dataclass(frozen=True)
class Quadrature:
    """What to integrate. Parameters that are not given are averaged over their ranges."""

    parameters: Mapping[str, float]
    marginals: Sequence[str]
    bins: int
    samples: int
    level: float = 0.0
    """The enclosed volume is where u is below this."""
    background: float = 0.0
    """This is taken from u first."""
    seed: int = 0


class _Integrand(Sampler):
    """Samples the box of the axes and free parameters, with nothing outside the domain.

    Sampling the domain itself would leave the error of its volume out of the errors.
    """

    def __init__(self, solution: Solution, wanted: Quadrature, rng: Random) -> None:
        domain = solution.problem.domain.of_interest
        self._solution, self._wanted, self._rng = solution, wanted, rng
        self._free = [i for i, name in enumerate(domain.names) if name not in wanted.parameters]
        given = [wanted.parameters.get(name, 0.0) for name in domain.names]
        self._given = torch.tensor(given, dtype=torch.float64)
        super().__init__(Box(domain.restricted(self._free)))

        if (features := feature_points(solution, rng)) is not None:
            self.mark(self._near_given(features), rng)
        if domain.fill < CONCENTRATED:
            self.mark(domain.sample(PARTICLES, rng.seed())[:, self._free], rng)
        usual = self._densities(self.uniform(SURVEY_POINTS, rng).points)[2].median()
        self.refocus(lambda points: (self._densities(points)[2] - usual).abs(), rng)

    def batch(self, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the axes (N, d) of fresh points, and their terms (N,) of each of `_densities`."""
        sample = self.candidates(count, self._rng)
        volumes = sample.weights * self.box.domain.volume
        mass, enclosed, weight = (volumes * density for density in self._densities(sample.points))
        return sample.points[:, : self.box.dimension], mass, enclosed, weight

    def _densities(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return u, whether it is below the level, and the one that moments are taken of.

        Each is weighted by the true volume.
        """
        whole = self._given.repeat(len(points), 1)
        whole[:, self._free] = points
        values = self._solution.where_defined(whole)
        volumes = self._solution.problem.domain.jacobian(0.0, whole)
        excess = (values - self._wanted.background).nan_to_num(0.0) * volumes
        enclosed = (values < self._wanted.level) * volumes
        return excess, enclosed, enclosed if self._solution.problem.level_set else excess

    def _near_given(self, particles: Tensor) -> Tensor:
        """Keep the particles whose parameters are most like the given ones."""
        gaps = (particles - self._given) / self._solution.transport.box.half
        gaps[:, self._free] = 0
        count = max(len(particles) // 4, 2) if self._wanted.parameters else len(particles)
        return particles[gaps.norm(dim=1).argsort()[:count]][:, self._free]


def integrated(solution: Solution, wanted: Quadrature) -> Integrals:
    """Integrate over the region of interest. A level set's moments are those of its inside."""
    domain, d = solution.problem.domain.of_interest, solution.problem.domain.dimension
    integrand = _Integrand(solution, wanted, Random(wanted.seed))
    edges = {
        axis: torch.linspace(
            domain.low[axis], domain.high[axis], wanted.bins + 1, dtype=torch.float64
        )
        for axis in map(domain.names.index, wanted.marginals)
    }
    batches = max(BATCHES, math.ceil(wanted.samples / CHUNK))
    # Moments are summed about a point near their mean, or a narrow peak's would cancel.
    origin: Tensor | None = None
    rows = []
    for _ in range(batches):
        points, mass, enclosed, weight = integrand.batch(max(wanted.samples // batches, 2))
        origin = points[weight.abs().argmax()] if origin is None else origin
        offsets = points - origin
        moments = (weight.sum(), weight @ offsets, (offsets.T * weight) @ offsets)
        binned = (_binned(points[:, axis], mass, lines) for axis, lines in edges.items())
        rows.append((mass.sum(), enclosed.sum(), weight.abs().sum(), *moments, *binned))
    masses, volumes, sizes, total, first, second, *bins = map(torch.stack, zip(*rows, strict=True))

    overall = _jackknife(lambda value: value, total)
    noise = max(SIGNIFICANT * overall.error, solution.problem.settings.tolerance * sizes.mean())
    if not overall.value.abs() > noise:
        total = total * torch.nan

    def covariance(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return second / total - first.view(d, 1) * first / total**2

    return Integrals(
        mass=_jackknife(lambda value: value, masses),
        enclosed_volume=_jackknife(lambda value: value, volumes),
        mean=_jackknife(lambda total, first: origin + first / total, total, first),
        covariance=_jackknife(covariance, total, first, second),
        marginals={
            domain.names[axis]: (lines, _jackknife(lambda value: value, densities))
            for (axis, lines), densities in zip(edges.items(), bins, strict=True)
        },
    )


def _binned(coordinates: Tensor, mass: Tensor, edges: Tensor) -> Tensor:
    bins = torch.bucketize(coordinates.contiguous(), edges[1:-1])
    return torch.bincount(bins, mass, len(edges) - 1) / edges.diff()


def _jackknife(statistic: Callable[..., Tensor], *sums: Tensor) -> Estimate:
    """Apply a function to the means of some sums (batches, ...), then leave out each batch."""
    count = len(sums[0])
    others = [(batches.sum(dim=0) - batches) / (count - 1) for batches in sums]
    without = torch.stack([statistic(*means) for means in zip(*others, strict=True)])
    error = (without.var(dim=0, correction=0) * (count - 1)).sqrt()
    return Estimate(statistic(*(batches.mean(dim=0) for batches in sums)), error)
