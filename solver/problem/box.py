"""Unit coordinates, in which the box of axes and parameters is [-1, 1] in every column."""

import torch
from torch import Tensor

from solver.problem.domain import Domain

# A stage may put a point of a face just outside it. Its gradient must survive that.
OVERHANG = 1e-4


class Box:
    """A domain's box as tensors on one device."""

    def __init__(self, domain: Domain, device: torch.device | str = "cpu") -> None:
        self.domain = domain
        self.dimension = domain.dimension
        self.low = torch.tensor(domain.low, dtype=torch.float64, device=device)
        self.high = torch.tensor(domain.high, dtype=torch.float64, device=device)
        self.periodic = torch.tensor(domain.periodic, device=device)
        self.centre, self.half = (self.low + self.high) / 2, (self.high - self.low) / 2
        self._one_half = self.low.new_tensor(0.5)
        self._wraps = any(domain.periodic)
        self._period = 2 * self.periodic.double()

    def to_unit(self, points: Tensor) -> Tensor:
        """Convert points (N, columns) from the user's units."""
        return (points - self.centre).div_(self.half)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Convert points (N, columns) to the user's units."""
        return torch.addcmul(self.centre, unit, self.half)

    def lines(self, through: Tensor, column: int, along: Tensor) -> Tensor:
        """Return points (N * n, columns): each of N, with a column at n unit coordinates."""
        points = through.repeat_interleave(len(along), dim=0)
        points[:, column] = self.centre[column] + self.half[column] * along.repeat(len(through))
        return points

    def wrap(self, unit: Tensor) -> Tensor:
        """Bring periodic coordinates to [-1, 1). On a difference, this finds the nearest image."""
        if not self._wraps:
            return unit
        turns = torch.add(self._one_half, unit.detach(), alpha=0.5).floor_()
        return torch.addcmul(unit, turns, self._period, value=-1)

    def moved(self, unit: Tensor, displacement: Tensor) -> Tensor:
        """Move the axes by a displacement (N, dimension), and keep the points in the box."""
        if spare := len(self.half) - self.dimension:
            displacement = torch.nn.functional.pad(displacement, (0, spare))
        moved = self.wrap(unit + displacement)
        return moved if all(self.domain.periodic) else moved.clamp(-1 - OVERHANG, 1 + OVERHANG)
