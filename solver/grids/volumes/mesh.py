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

    @staticmethod
    def of_nodes(rows: Sequence[Array]) -> "Mesh":
        """Return the mesh that has these `nodes` along each axis."""
        edges, breaks = [], []
        for nodes in rows:
            repeats = np.flatnonzero(np.diff(nodes) == 0) + 1
            parts = [nodes[:1]]
            for piece in np.split(nodes, repeats):
                # Each edge is the one before, mirrored in the centre between them.
                signs = (-1.0) ** np.arange(len(piece) - 3)
                widths = 2 * signs * np.cumsum(signs * np.diff(piece[:-2]))
                parts += [piece[1:-2] + widths / 2, piece[-1:]]
            edges.append(np.concatenate(parts))
            breaks.append(nodes[repeats])
        return Mesh(tuple(edges), tuple(breaks))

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

    def on(self, breaks: Sequence[Array]) -> "Mesh":
        """Stretch the cells a little, so that the edge nearest to each break lies on it."""
        edges, kept = [], []
        for row, wanted in zip(self.edges, breaks, strict=True):
            numbers = np.arange(len(row))
            nearest, first = np.unique(np.interp(wanted, row, numbers).round(), return_index=True)
            inner = (nearest > 0) & (nearest < numbers[-1])
            kept.append(wanted[first[inner]])
            fixed = [0, *nearest[inner], numbers[-1]], [row[0], *kept[-1], row[-1]]
            edges.append(np.interp(numbers, *fixed))
        return Mesh(tuple(edges), tuple(kept))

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
