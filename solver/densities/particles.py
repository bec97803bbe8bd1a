"""A cloud of particles, and the frames that whiten it."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.cores import mapped
from solver.densities.density import Frame, unit_parameters
from solver.densities.paths import Paths
from solver.errors import SolveError
from solver.networks.polynomials import Polynomial, highest_degree, products, up_to
from solver.tensors import CHUNK, Random

# A particle that one step throws this many deviations past the others is lost to rounding or to a
# steep drift, and a copy of another takes its place. If more than this share is, the solve fails.
THROWN, MOST_LOST = 15.0, 0.02
# A frame's polynomial has at most this degree in the parameters, and needs so many groups a term.
MOST_DEGREE, GROUPS_PER_TERM = 6, 4


class Moments(NamedTuple):
    """Those of the chart's coordinates, in each of G groups of n particles."""

    frame: Frame  # that of Cholesky, for a mass of 1
    z: Tensor  # (G, e, n)


class Particles:
    """Points (G n, columns) in G groups. The particles of a group share their parameters."""

    def __init__(self, paths: Paths, points: Tensor, groups: int) -> None:
        self.paths, self.groups, self.points = paths, groups, points.T.contiguous().T

    def __len__(self) -> int:
        return len(self.points)

    @property
    def parameters(self) -> Tensor:
        """Those of each group: (G, p)."""
        return self.points[:: len(self) // self.groups, self.paths.dynamics.dimension :]

    @property
    def by_group(self) -> Tensor:
        """The points as (G, n, columns)."""
        return torch.unflatten(self.points, 0, (self.groups, -1))

    @cached_property
    def radial_spreads(self) -> Tensor:
        """Those with which the chart thickens this cloud."""
        return self.paths.chart.radial_spreads(self.points[:: max(len(self) // CHUNK, 1)])

    @cached_property
    def moments(self) -> Moments:
        """The whitening of each group."""
        chart, e = self.paths.chart, len(self.paths.chart.sources)
        work.count("particles", len(self) * e)
        # The same radii at every time keep the moments smooth.
        coordinates = chart.thickened(
            self.points, self.radial_spreads, Random(0, device=self.points.device)
        )
        rows = coordinates.T.reshape(e, self.groups, -1).transpose(0, 1)
        centre = rows.mean(dim=2)
        offsets = rows - centre[:, :, None]
        whitening = inverse_root(offsets @ offsets.mT / rows.shape[2])
        level = whitening.diagonal(dim1=1, dim2=2).log().sum(dim=1) - e / 2 * math.log(2 * math.pi)
        if not chart.plain:
            ratios = chart.unfolded(coordinates, self.radial_spreads)[1]
            level = level - ratios.view(self.groups, -1).mean(dim=1)
        return Moments(Frame(centre, whitening, level), whitening @ offsets)

    def group_of(self, rows: Tensor) -> Tensor:
        """Return the group of each of some particles."""
        return rows // (len(self) // self.groups)

    def picked(self, count: int, rng: Random) -> Tensor:
        """Return (count, columns) particles in random order. None comes twice unless all do."""
        rows = rng.permutation(len(self)).repeat(-(-count // len(self)))[:count]
        return self.points.T[:, rows].T

    def moved(self, t: float, h: float, rng: Random, most_lost: float = MOST_LOST) -> "Particles":
        """Take one step. Raises `SolveError` if it loses the particles."""
        normals = self._balanced_normals(rng)
        work.count("particles", 2 * normals.numel())
        parts = list(zip(torch.split(self.points, CHUNK), torch.split(normals, CHUNK), strict=True))
        points = torch.cat(mapped(partial(self._part_moved, t, h), parts), dim=1).T
        return Particles(self.paths, self._without_lost(points, t, most_lost), self.groups)

    def _part_moved(self, t: float, h: float, part: tuple[Tensor, Tensor]) -> Tensor:
        return self.paths.moved(t, h, *part)[0].T

    def _balanced_normals(self, rng: Random) -> Tensor:
        """Draw normals (N, m) with the exact mean and covariance, and no correlation with z.

        The moments then take no random walk, which the frames would otherwise follow.
        """
        z, m = self.moments.z, self.paths.dynamics.wiener
        groups, e, n = z.shape
        if self.paths.dynamics.noiseless:
            return z.new_zeros(m, len(self)).T
        normals = rng.normal(groups, m, n)
        if n > 4 * (e + m):
            normals -= normals.mean(dim=2, keepdim=True)
            normals.baddbmm_(normals @ z.mT, z, alpha=-1 / n)
            normals = inverse_root(normals @ normals.mT / n) @ normals
        return normals.transpose(0, 1).reshape(m, -1).T

    def _without_lost(self, points: Tensor, t: float, most_lost: float) -> Tensor:
        chart, (frame, z) = self.paths.chart, self.moments
        rows = chart.coordinates(points).T.reshape(z.shape[1], self.groups, -1).transpose(0, 1)
        jumps = frame.whitening @ (rows - frame.centre[:, :, None]) - z
        usual = jumps[:, :, :255].nanmedian(dim=2, keepdim=True).values
        lost = ~((jumps - usual).abs_().amax(dim=1) < THROWN)
        if float(lost.double().mean()) > most_lost:
            raise SolveError(
                f"After t = {t:.6g} the paths run away, or reach a place where 'drift' or 'noise' "
                "is not finite. Check these formulas, or end the solve sooner."
            )
        if lost.any():
            order = lost.int().argsort(dim=1, stable=True)
            groups, places = lost.nonzero().T
            others = order[groups, places % (~lost).sum(dim=1)[groups].clamp_min(1)]
            points[groups * lost.shape[1] + places] = points[groups * lost.shape[1] + others]
        return points


def inverse_root(covariances: Tensor) -> Tensor:
    """Return the inverses of the Cholesky factors of covariances (..., e, e)."""
    identity = torch.eye(covariances.shape[-1]).to(covariances)
    # A cloud that is flat to rounding must not end the solve: its error will tell.
    factors, failed = torch.linalg.cholesky_ex(covariances * (1 + 1e-14 * identity))
    if failed.any():
        raise SolveError(
            "The density has become thinner than floating-point numbers can resolve, or has "
            "spread past their range. End the solve sooner, or add 'noise' to every axis."
        )
    inverses: Tensor = torch.linalg.solve_triangular(factors, identity, upper=False)
    return inverses


def nearest_rotation(matrices: Tensor) -> Tensor:
    """Return the orthogonal factors of the polar decompositions of matrices (G, e, e)."""
    left, _, right = torch.linalg.svd(matrices)
    rotations: Tensor = left @ right
    return rotations


def fitted_frame(
    particles: Particles, taus: Sequence[float], frames: Sequence[Frame], degree: int
) -> Polynomial:
    """Fit the groups' frames at some times, from -1 to 1, by a polynomial of a degree in time.

    Its degree in the parameters is chosen by generalised cross-validation.
    """
    units = unit_parameters(particles.paths.chart.domain, particles.parameters)
    times, p = units.new_tensor(taus).repeat_interleave(len(units)), units.shape[1]
    s = torch.cat([times[:, None], units.repeat(len(taus), 1)], dim=1)
    values = torch.cat([frame.joined() for frame in frames])
    in_time = up_to(min(degree, len(taus) - 1), [0])

    def score(q: int) -> float:
        terms, last = up_to(q, range(p)), frames[-1]
        fit = Frame.of(Polynomial.fitted(terms, units, last.joined())(units))
        return fit.distance(last) / (1 - 2 * len(terms) / len(units))

    most = highest_degree(p, len(units) // GROUPS_PER_TERM, MOST_DEGREE) if p else 0
    best = min(range(most + 1), key=score) if most else 0
    return Polynomial.fitted(products(in_time, up_to(best, range(1, p + 1))), s, values)
