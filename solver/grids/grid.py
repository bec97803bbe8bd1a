"""The solution at one time as values on a regular grid, with cubic Lagrange interpolation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from solver import work
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import Domain
from solver.problem.box import Box
from solver.tensors import CHUNK, chunked, with_gradient

STENCIL = 4
# Values gathered at a time, so that they and their indices stay in the processor's cache.
GATHERED = 1 << 18
# Nodes between two looks at the clock, and fewer where they gather more values than this.
BLOCK, BLOCK_VALUES = 1 << 16, 1 << 26
# In widths of the box. A formula such as log(x) need not be finite on a face itself.
INSET = 1e-12
# What Gregory's rule adds to the weights of the nodes at an end.
GREGORY = (-5 / 8, 1 / 6, -1 / 24)

Shape = tuple[int, ...]
"""The nodes along each column. A column along which u cannot vary has one."""

_NO_LAYERS = Mlp((), ())


@dataclass(frozen=True)
class Line:
    """The nodes along one column, from end to end.

    On a periodic one they are half a cell from the seam, across which a formula may jump.
    """

    low: float
    high: float
    periodic: bool
    count: int

    @staticmethod
    def of(domain: Domain, column: int, count: int) -> "Line":
        """Spread so many nodes along a column of a domain."""
        return Line(domain.low[column], domain.high[column], domain.periodic[column], count)

    @property
    def cells(self) -> int:
        """The number of intervals between nodes."""
        return max(self.count - (not self.periodic), 1)

    @property
    def spacing(self) -> float:
        """The distance between neighbouring nodes."""
        return (self.high - self.low) / self.cells

    def places(self, indices: Tensor) -> Tensor:
        """Return the coordinates of nodes, just inside the box."""
        inset = INSET * (self.high - self.low)
        places = self.low + self.spacing * (indices.double() + self.periodic / 2)
        return places.clamp_(self.low + inset, self.high - inset)

    def stencil(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and weights (4, ...) that interpolate at some coordinates.

        The stencil is centred on the cell, and one-sided in a cell at an end.
        """
        work.count("stencil", places.numel())
        position = (places - self.low) / self.spacing - self.periodic / 2
        if not self.periodic:
            position = position.clamp(-1, self.count)
        first = position.detach().nan_to_num(0.0).floor() - 1
        if not self.periodic:
            first = first.clamp(0, self.count - STENCIL)
        a = position - first
        b, c, d = a - 1, a - 2, a - 3
        near, far = a * b, c * d
        weights = torch.stack([b * far / -6, a * far / 2, near * d / -2, near * c / 6])
        indices = torch.stack([first + offset for offset in range(STENCIL)])
        if self.periodic:
            indices -= self.count * (indices / self.count).floor_()
        return indices.long(), weights


def lines_of(domain: Domain, shape: Shape) -> list[Line]:
    """Return the lines of a grid."""
    return [Line.of(domain, column, count) for column, count in enumerate(shape)]


def node_points(lines: Sequence[Line], rows: Tensor) -> Tensor:
    """Return the points (N, columns) of nodes, which are numbered with the last column fastest."""
    columns = []
    for line in reversed(lines):
        above = rows // line.count
        columns.append(line.places(rows - above * line.count))
        rows = above
    return torch.stack(columns[::-1], dim=1)


def on_nodes(
    values: Callable[[Tensor], Tensor], rows: Tensor, watch: Callable[[], None], cost: int = 1
) -> Tensor:
    """Find the values of some nodes a block at a time, if each gathers `cost` others."""
    size = min(BLOCK, max(BLOCK_VALUES // cost, 16))
    found = torch.empty_like(rows, dtype=torch.float64)
    for first in range(0, len(rows), size):
        watch()
        found[first : first + size] = chunked(values, rows[first : first + size], BLOCK // 4)
    return found


@dataclass(frozen=True, eq=False)
class NodalValues(Network):
    """u = offset + scale * an interpolant of `values`, kept within `bounds`.

    It goes wherever a network does: the table takes the place of the layers.
    """

    head: Mlp = _NO_LAYERS
    values: Tensor = field(kw_only=True)

    @classmethod
    def holding(
        cls, box: Box, u: Tensor, dtype: torch.dtype, bounds: tuple[float, float], **more: Any
    ) -> Self:
        """Scale the nodes' values to size 1, so that float32 rounds their variation alone."""
        low, high = map(float, u.aminmax())
        offset, scale = (low + high) / 2, (high - low) / 2 or 1.0
        values = (u - offset).div_(scale).to(dtype).contiguous()
        return cls(box, offset=offset, scale=scale, bounds=bounds, values=values, **more)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.values.numel()

    @property
    def shape(self) -> Shape:
        """The nodes along each column."""
        return tuple(self.values.shape)

    def at_nodes(self) -> Tensor:
        """Return u at every node in float64, without the bounds."""
        return self.values.to(torch.float64, copy=True).mul_(self.scale).add_(self.offset)

    def __call__(self, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Evaluate at points (N, columns) in the user's units: (N,). Sums are always in float64."""
        rows = self._rows()
        if not (points.requires_grad and torch.is_grad_enabled()):
            return chunked(self._interpolated, points, rows)
        # A graph through every point's stencil would hold 4^columns numbers for each.
        values, slopes = with_gradient(self._interpolated, points, min(rows, CHUNK))
        return values + ((points - points.detach()) * slopes).sum(dim=1)

    def _rows(self) -> int:
        """Return how many points to interpolate at a time."""
        raise NotImplementedError

    def _interpolated(self, points: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Grid(NodalValues):
    """Values on even nodes."""

    def mean(self) -> float:
        """Return the mean of u over the box, by Gregory's rule of fourth order."""
        values = self.at_nodes().clamp_(*self.bounds)
        for line in reversed(lines_of(self.box.domain, self.shape)):
            weights = values.new_ones(line.count)
            if not line.periodic and line.count > 1:
                ends = values.new_tensor(GREGORY)
                weights[: len(ends)] += ends
                weights[-len(ends) :] += ends.flip(0)
            values = values @ weights / line.cells
        return float(values)

    def _rows(self) -> int:
        return max(GATHERED // stencil_size(self.shape), 1)

    def _interpolated(self, points: Tensor) -> Tensor:
        nodes, weights = torch.zeros_like(points[None, :, 0], dtype=torch.long), []
        for column, line in enumerate(lines_of(self.box.domain, self.shape)):
            if line.count > 1:
                indices, along = line.stencil(points[:, column])
                nodes = ((nodes * line.count)[None] + indices[:, None]).flatten(0, 1)
                weights.append(along)
        work.count("gather", nodes.numel())
        values = self.values.view(-1).index_select(0, nodes.view(-1)).view(nodes.shape)
        for along in reversed(weights):
            parts = values.view(STENCIL, len(values) // STENCIL, len(points))
            values = parts[0] * along[0]
            for part, weight in zip(parts[1:], along[1:], strict=True):
                values.addcmul_(part, weight)
        return (self.offset + self.scale * values[0].double()).clamp(*self.bounds)


def stencil_size(shape: Shape) -> int:
    """Return how many nodes one value is interpolated from."""
    return math.prod(STENCIL for count in shape if count > 1)
