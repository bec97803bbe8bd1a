"""The solution at one time as values on uneven nodes, with Lagrange interpolation by pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from solver.grids.grid import GATHERED, STENCIL, NodalValues

# Parameters have few nodes, and u is smooth in them: their stencils are wider than the axes'.
PARAMETER_STENCIL = 6


def stencil(nodes: Tensor, places: Tensor, width: int = STENCIL) -> tuple[Tensor, Tensor]:
    """Return the indices and weights (width, N) that interpolate at places (N,).

    The nodes rise. One that is given twice ends a piece and starts the next, and no stencil
    reaches across it. A piece with few nodes gives its spare indices the weight 0.
    """
    width = min(width, len(nodes))
    inner = nodes[1:][nodes.diff() == 0]
    starts = torch.cat([nodes.new_zeros(1).long(), torch.searchsorted(nodes, inner) + 1])
    ends = torch.cat([starts[1:], starts.new_tensor([len(nodes)])])
    at = places.detach().contiguous()
    piece = torch.searchsorted(inner, at, right=True)
    first = torch.searchsorted(nodes, at, right=True) - width // 2
    first = torch.maximum(torch.minimum(first, ends[piece] - width), starts[piece])
    indices = first + torch.arange(width, device=nodes.device)[:, None]
    used = indices < ends[piece]
    indices = torch.where(used, indices, first)
    chosen, weights = nodes[indices], used.to(places.dtype)
    for k in range(width):
        gaps = chosen - chosen[k]
        other = used[k] & (gaps != 0)
        weights = weights * torch.where(other, (places - chosen[k]) / gaps.where(other, 1.0), 1.0)
    return indices, weights


def interpolated(
    values: Tensor, nodes: Sequence[Tensor], widths: Sequence[int], points: Tensor
) -> Tensor:
    """Interpolate values (..., n1, ..., nk) at points (N, k): (..., N)."""
    indices = torch.zeros_like(points[None, :, 0], dtype=torch.long)
    weights = torch.ones_like(points[None, :, 0])
    for column, (row, width) in enumerate(zip(nodes, widths, strict=True)):
        chosen, along = stencil(row, points[:, column], width)
        indices = (indices[:, None] * len(row) + chosen).flatten(0, 1)
        weights = (weights[:, None] * along).flatten(0, 1)
    return (values.flatten(-len(nodes))[..., indices] * weights).sum(dim=-2)


@dataclass(frozen=True, eq=False)
class GradedGrid(NodalValues):
    """Values on the product of the `nodes` of each axis and parameter."""

    nodes: tuple[Tensor, ...] = field(kw_only=True)

    @property
    def widths(self) -> list[int]:
        """The nodes that one value is interpolated from, along each column."""
        return [
            min(STENCIL if column < self.box.dimension else PARAMETER_STENCIL, len(row))
            for column, row in enumerate(self.nodes)
        ]

    def _rows(self) -> int:
        return max(2 * GATHERED // math.prod(self.widths), 1)

    def _interpolated(self, points: Tensor) -> Tensor:
        values = interpolated(self.values, self.nodes, self.widths, self.box.domain.wrap(points))
        return (self.offset + self.scale * values).clamp(*self.bounds)
