"""Integrals of a solution over its domain, by adaptive importance sampling."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver.problem import Formula, Problem
from solver.problem.box import Box
from solver.problem.formulas import graph
from solver.sampling.sampler import CONCENTRATED, PARTICLES, Sampler
from solver.solution.evaluation import CHUNK, Solution
from solver.solution.peaks import SURVEY_POINTS, feature_points
from solver.tensors import Random, chunked

# The points come in at least this many independent batches, whose scatter gives the errors.
BATCHES = 16
# A mass within this many standard errors of zero has no centre.
SIGNIFICANT = 4
# Numbers in the largest array of a formula, for the points that it takes at a time.
FORMULA_NUMBERS = 1 << 18


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array, and the standard error that sampling leaves in it."""

    value: Tensor
    error: Tensor


@dataclass(frozen=True, eq=False)
class Expectation(Estimate):
    """The mean of a formula. It rests on about so many `points`: few, for a rare event."""

    points: float


class Terms(NamedTuple):
    """A batch of points (N, columns), and what each adds (N,) to three integrals."""

    points: Tensor
    mass: Tensor
    enclosed: Tensor
    weight: Tensor  # of the density that moments are taken of


@dataclass(frozen=True, eq=False)
class Integrals:
    """`mean` (d,) and `covariance` (d, d) are NaN where there is no mass to have them."""

    mass: Estimate
    enclosed_volume: Estimate
    mean: Estimate
    covariance: Estimate
    marginals: dict[str, tuple[Tensor, Estimate]]
    """For an axis, the edges of its bins and the mass in each over its width."""
    expectations: dict[str, Expectation]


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
    of: Mapping[str, Formula] = field(default_factory=dict)
    """Formulas to average, with the weight that the mean has."""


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

    def batch(self, count: int) -> Terms:
        """Return fresh points, and their terms of each of `_densities`."""
        sample = self.candidates(count, self._rng)
        volumes = sample.weights * self.box.domain.volume
        mass, enclosed, weight = (volumes * density for density in self._densities(sample.points))
        return Terms(self._whole(sample.points), mass, enclosed, weight)

    def _whole(self, points: Tensor) -> Tensor:
        whole = self._given.repeat(len(points), 1)
        whole[:, self._free] = points
        return whole

    def _densities(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return u, whether it is below the level, and the one that moments are taken of.

        Each is weighted by the true volume.
        """
        whole = self._whole(points)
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
    domain = solution.problem.domain.of_interest
    integrand = _Integrand(solution, wanted, Random(wanted.seed))
    ends = dict(zip(domain.names, zip(domain.low, domain.high, strict=True), strict=True))
    ranges = {name: ends[name] for name in wanted.marginals}
    return summed(solution.problem, solution.time, integrand.batch, CHUNK, ranges, wanted)


def summed(
    problem: Problem,
    time: float,
    batch: Callable[[int], Terms],
    batch_size: int,
    ranges: Mapping[str, tuple[float, float]],
    wanted: Quadrature,
) -> Integrals:
    """Add up independent batches of at most a size. Each of `ranges` gets a marginal."""
    names, d = problem.domain.names, problem.domain.dimension
    edges = {
        names.index(name): torch.linspace(*ends, wanted.bins + 1, dtype=torch.float64)
        for name, ends in ranges.items()
    }
    batches = max(BATCHES, math.ceil(wanted.samples / batch_size))
    # Moments are summed about a point near their mean, or a narrow peak's would cancel.
    origin: Tensor | None = None
    rows = []
    for _ in range(batches):
        points, mass, enclosed, weight = batch(max(wanted.samples // batches, 2))
        origin = points[weight.abs().argmax(), :d] if origin is None else origin
        offsets = points[:, :d] - origin
        moments = (weight.sum(), weight @ offsets, (offsets.T * weight) @ offsets)
        formulas = _formula_sums(wanted.of.values(), time, points, weight)
        binned = (_binned(points[:, axis], mass, lines) for axis, lines in edges.items())
        rows.append((mass.sum(), enclosed.sum(), weight.abs().sum(), *moments, formulas, *binned))
    sums = map(torch.stack, zip(*rows, strict=True))
    masses, volumes, sizes, total, first, second, formulas, *bins = sums

    overall = _jackknife(lambda value: value, total)
    noise = max(SIGNIFICANT * overall.error, problem.settings.tolerance * sizes.mean())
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
            names[axis]: (lines, _jackknife(lambda value: value, densities))
            for (axis, lines), densities in zip(edges.items(), bins, strict=True)
        },
        expectations={
            name: _expectation(total, own)
            for name, own in zip(wanted.of, formulas.unbind(dim=1), strict=True)
        },
    )


def _formula_sums(formulas: Iterable[Formula], t: float, points: Tensor, weight: Tensor) -> Tensor:
    """For each formula, sum its terms, their sizes and their squares: (formulas, 3)."""
    sums = [weight.new_zeros(0, 3)]
    for formula in formulas:
        widest = max(node.size for node in graph.ordered([formula.computed]))
        values = chunked(partial(formula, t), points, max(FORMULA_NUMBERS // widest, 1))
        terms = (weight * values).where(weight != 0, 0.0)
        sums.append(torch.stack([terms.sum(), terms.abs().sum(), terms.square().sum()])[None])
    return torch.cat(sums)


def _expectation(total: Tensor, sums: Tensor) -> Expectation:
    found, (_, size, square) = _jackknife(torch.div, sums[:, 0], total), sums.sum(dim=0)
    return Expectation(found.value, found.error, float(size**2 / square) if square else 0.0)


def _binned(coordinates: Tensor, mass: Tensor, edges: Tensor) -> Tensor:
    bins = torch.bucketize(coordinates.contiguous(), edges[1:-1])
    within = (coordinates >= edges[0]) & (coordinates <= edges[-1])
    return torch.bincount(bins, mass * within, len(edges) - 1) / edges.diff()


def _jackknife(statistic: Callable[..., Tensor], *sums: Tensor) -> Estimate:
    """Apply a function to the means of some sums (batches, ...), then leave out each batch."""
    count = len(sums[0])
    others = [(batches.sum(dim=0) - batches) / (count - 1) for batches in sums]
    without = torch.stack([statistic(*means) for means in zip(*others, strict=True)])
    error = (without.var(dim=0, correction=0) * (count - 1)).sqrt()
    return Estimate(statistic(*(batches.mean(dim=0) for batches in sums)), error)
