"""Cells as the product of a row of edges along each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Mesh:
    """`edges` rise along each axis. u may have a kink or a jump at those that are `breaks`."""

    edges: tuple[Array, ...]
    breaks: tuple[Array, ...]

    @staticmethod
    def even(low: Sequence[float], high: Sequence[float], shape: Sequence[int]) -> "Mesh":
        """Make equal cells, with no breaks."""
        edges = tuple(np.linspace(low[i], high[i], count + 1) for i, count in enumerate(shape))
        return Mesh(edges, tuple(np.empty(0) for _ in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def centres(self, axis: int) -> Array:
        """Return the middles of the cells along an axis."""
        return (self.edges[axis][1:] + self.edges[axis][:-1]) / 2

    def pieces(self, axis: int) -> Indices:
        """Return the indices of the edges at the ends and at the breaks."""
        edges = self.edges[axis]
        return np.concatenate([[0], np.searchsorted(edges, self.breaks[axis]), [len(edges) - 1]])

    def nodes(self, axis: int) -> Array:
        """Return where u is stored: the centres, and both ends of each piece between breaks."""
        ends = self.pieces(axis).repeat(2)[1:-1]
        return np.insert(self.centres(axis), ends, self.edges[axis][ends])

    def refined(self) -> "Mesh":
        """Halve every cell."""
        edges = (
            np.insert(row, np.arange(1, len(row)), self.centres(axis))
            for axis, row in enumerate(self.edges)
        )
        return Mesh(tuple(edges), self.breaks)

    def coarsened(self) -> "Mesh":
        """Join the cells in pairs, and keep the breaks."""
        edges = (
            np.unique(np.concatenate([row[::2], row[-1:], breaks]))
            for row, breaks in zip(self.edges, self.breaks, strict=True)
        )
        return Mesh(tuple(edges), self.breaks)


def product(rows: Sequence[Array]) -> Array:
    """Return every combination (N, len(rows)) of some coordinates, with the last fastest."""
    if not rows:
        return np.empty((1, 0))
    return np.stack(np.meshgrid(*rows, indexing="ij"), axis=-1).reshape(-1, len(rows))


def along(values: Array, axis: int, dimension: int) -> Array:
    """Shape a row so that it broadcasts along one of the last `dimension` axes of an array."""
    return values.reshape(-1, *[1] * (dimension - axis - 1))
