"""Coordinates in which a density may be taken to fill all of space."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from solver.problem import Domain, Problem
from solver.tensors import Random

# The radius of a periodic axis's circle varies by this share of the particles' spread on it.
RADIAL_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates are the axes that are not periodic, then the others' cosines, then sines.

    A face that paths never reach is moved to infinity: an axis in `above` becomes log(x - low),
    one in `below` becomes -log(high - x), and one in both becomes their sum.
    """

    domain: Domain
    above: tuple[int, ...] = ()
    below: tuple[int, ...] = ()

    @staticmethod
    def of(problem: Problem) -> "Chart":
        """Take a finite face without a condition to be out of the paths' reach."""
        domain = problem.domain
        ends = (domain.low, domain.high)
        bare = [face for face, given in problem.faces.items() if given is None]
        above, below = (
            tuple(axis for axis, s in bare if s == side and math.isfinite(ends[side][axis]))
            for side in (0, 1)
        )
        return Chart(domain, above, below)

    @cached_property
    def angles(self) -> list[int]:
        """The periodic axes."""
        return [axis for axis in range(self.domain.dimension) if self.domain.periodic[axis]]

    @cached_property
    def lines(self) -> list[int]:
        """The other axes."""
        return [axis for axis in range(self.domain.dimension) if not self.domain.periodic[axis]]

    @property
    def sources(self) -> list[int]:
        """The axis of each coordinate."""
        return self.lines + 2 * self.angles

    @property
    def plain(self) -> bool:
        """Whether the coordinates are the axes themselves."""
        return not (self.above or self.below or self.angles)

    def coordinates(self, points: Tensor) -> Tensor:
        """Return the coordinates (N, e) of points (N, columns)."""
        if self.plain:
            return points[:, : self.domain.dimension]
        lines = [
            sum(sign * gap.log() for sign, gap in self._gaps(points, axis))
            if axis in self.above or axis in self.below
            else points[:, axis]
            for axis in self.lines
        ]
        phases = self._phases(points)
        return torch.stack([*lines, *(a.cos() for a in phases), *(a.sin() for a in phases)]).T  # type: ignore[list-item]

    def slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return each coordinate's first and second derivatives (N, e) along its axis."""
        first, second = [], []
        for axis in self.lines:
            gaps, zero = self._gaps(points, axis), torch.zeros_like(points[:, 0])
            first.append(sum((1 / gap for _, gap in gaps), zero) if gaps else zero + 1)
            second.append(sum((-sign / gap**2 for sign, gap in gaps), zero))
        for quarter in (0, 1):
            for axis, phase in zip(self.angles, self._phases(points), strict=True):
                turned, rate = phase - quarter * math.pi / 2, self._rate(axis)
                first.append(-rate * turned.sin())
                second.append(-(rate**2) * turned.cos())
        return torch.stack(first).T, torch.stack(second).T

    def log_stretch(self, points: Tensor) -> Tensor | float:
        """Return the log (N,) of the factor by which the logarithms stretch volumes."""
        axes = sorted({*self.above, *self.below})
        rates = [[1 / gap for _, gap in self._gaps(points, axis)] for axis in axes]
        return sum((torch.stack(each).sum(dim=0).log() for each in rates), 0.0)

    def contains(self, points: Tensor) -> Tensor:
        """Tell which points (N, columns) are within the faces: (N,)."""
        domain, lines = self.domain, points[:, self.lines]
        low, high = lines.new_tensor([domain.low, domain.high])[:, self.lines]
        return torch.all((lines >= low) & (lines <= high), dim=1)

    def radial_spreads(self, points: Tensor) -> Tensor:
        """Choose how much the radius of each circle varies, for particles (N, columns)."""
        cosines, sines = self._circles(self.coordinates(points))
        return (
            RADIAL_SHARE * (cosines.var(dim=0) + sines.var(dim=0)).sqrt()
            if self.angles
            else cosines[0]
        )

    def thickened(self, points: Tensor, spreads: Tensor, rng: Random) -> Tensor:
        """Return coordinates (N, e) at random radii, so that they fill a volume."""
        coordinates = self.coordinates(points)
        if not self.angles:
            return coordinates
        radii = (1 + spreads * rng.normal(len(points), len(self.angles))).abs()
        return coordinates * torch.cat([torch.ones_like(points[:, self.lines]), radii, radii], 1)

    def unfolded(self, coordinates: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """Undo `thickened`. Returns axes (N, d), and log(density of coordinates / u): (N,)."""
        if self.plain:
            return coordinates, torch.zeros_like(coordinates[:, 0])
        domain, axes = self.domain, coordinates.new_empty(len(coordinates), self.domain.dimension)
        for axis, line in zip(self.lines, coordinates.T, strict=False):
            low, high = domain.low[axis], domain.high[axis]
            if axis in self.above:
                both = axis in self.below
                axes[:, axis] = low + ((high - low) * line.sigmoid() if both else line.exp())
            else:
                axes[:, axis] = high - (-line).exp() if axis in self.below else line
        cosines, sines = self._circles(coordinates)
        rates = axes.new_tensor([self._rate(axis) for axis in self.angles])
        lows = axes.new_tensor([domain.low[axis] for axis in self.angles])
        axes[:, self.angles] = lows + sines.atan2(cosines).remainder(2 * math.pi) / rates
        radii = cosines.hypot(sines)
        near, far = (-(((radii + sign) / spreads) ** 2) / 2 for sign in (-1, 1))
        radial = near.logaddexp(far) - (math.sqrt(2 * math.pi) * spreads * radii * rates).log()
        return axes, radial.sum(dim=1) - self.log_stretch(axes)

    def _circles(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        first, count = len(self.lines), len(self.angles)
        return coordinates[:, first : first + count], coordinates[:, first + count :]

    def _gaps(self, points: Tensor, axis: int) -> list[tuple[int, Tensor]]:
        """Return the distances to the faces that are moved away, each with its logarithm's sign."""
        low, high, x = self.domain.low[axis], self.domain.high[axis], points[:, axis]
        gaps = [(1, x - low)] * (axis in self.above) + [(-1, high - x)] * (axis in self.below)
        return [(sign, gap.clamp_min(1e-150)) for sign, gap in gaps]

    def _rate(self, axis: int) -> float:
        return 2 * math.pi / (self.domain.high[axis] - self.domain.low[axis])

    def _phases(self, points: Tensor) -> list[Tensor]:
        return [
            (points[:, axis] - self.domain.low[axis]) * self._rate(axis) for axis in self.angles
        ]
