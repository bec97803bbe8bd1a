"""The points and times at which formulas are tried."""

from dataclasses import dataclass

import torch
from torch import Tensor

from solver.problem.domain import Domain
from solver.problem.wording import MAX_LISTED
from solver.tensors import bisected

# Enough to see a fault in a thousandth of the domain, at a few milliseconds a formula.
INTERIOR_POINTS = 2048
FACE_POINTS = 1024  # on all the faces together
CORNER_POINTS = 256
WALL_POINTS = 256
# Brings a point to the wall to the last bit of a float64.
BISECTIONS = 54
SEED = 0


@dataclass(frozen=True)
class Probe:
    """Points (N, columns), each with a time (N,)."""

    times: Tensor
    points: Tensor

    @staticmethod
    def spread(points: Tensor, end: float) -> "Probe":
        """Give the points times from 0 to `end`, with a good share at exactly either end."""
        generator = torch.Generator().manual_seed(SEED)
        unit = torch.rand(len(points), generator=generator, dtype=torch.float64)
        return Probe((1.2 * unit - 0.1).clamp(0, 1) * end, points)

    @staticmethod
    def join(*probes: "Probe") -> "Probe":
        """Put probes together."""
        return Probe(torch.cat([p.times for p in probes]), torch.cat([p.points for p in probes]))

    def describe(self, row: int, domain: Domain, columns: frozenset[int], timed: bool) -> str:
        """Return " at x = 0.5, t = 1", naming only the given columns."""
        parts = [f"{domain.names[i]} = {float(self.points[row, i]):.6g}" for i in sorted(columns)]
        parts[MAX_LISTED:] = ["..."] * (len(parts) > MAX_LISTED)
        parts += [f"t = {float(self.times[row]):.6g}"] * timed
        return " at " + ", ".join(parts) if parts else ""


class Probes:
    """Probes of each part of a domain. A part that `inside` cuts away has no points."""

    def __init__(self, domain: Domain, end: float) -> None:
        self._domain, self._end = domain, end
        points = domain.sample(INTERIOR_POINTS, SEED)
        self.interior = Probe.spread(points, end)
        # Sample the faces from the box as well: a face may show where few inner points are.
        count = FACE_POINTS // (4 * domain.dimension)
        seeds = torch.cat([points[:count], domain.sample_box(count, SEED + 1)])
        self.faces = {
            (axis, side): self._kept(seeds.index_fill(1, torch.tensor([axis]), bounds[axis]))
            for axis in range(domain.dimension)
            for side, bounds in enumerate((domain.low, domain.high))
        }
        self.wall = Probe.spread(_wall_points(domain, points), end)
        corners = self._kept(_corners(domain))
        self.closure = Probe.join(self.interior, *self.faces.values(), self.wall, corners)

    def _kept(self, points: Tensor) -> Probe:
        return Probe.spread(points[self._domain.contains(points)], self._end)


def _corners(domain: Domain) -> Tensor:
    """Return corners of the box of axes and parameters: all of them, if there are few."""
    points = domain.sample_box(CORNER_POINTS, SEED)
    low, high = points.new_tensor(domain.low), points.new_tensor(domain.high)
    return torch.where(points - low < high - points, low, high)


def _wall_points(domain: Domain, interior: Tensor) -> Tensor:
    """Bisect between points in and out of the domain, and return the ends that are in it."""
    if (inside := domain.inside) is None:
        return interior[:0]
    # Only the corners may be outside, if the wall just clips them.
    candidates = torch.cat([domain.sample_box(8 * INTERIOR_POINTS, SEED + 2), _corners(domain)])
    outer = candidates[inside(0.0, candidates) <= 0]
    if not len(outer):
        return interior[:0]
    inner, outer = interior[:WALL_POINTS], outer[torch.arange(WALL_POINTS) % len(outer)]
    return bisected(lambda points: inside(0.0, points)[:, None] > 0, outer, inner, BISECTIONS)[1]
