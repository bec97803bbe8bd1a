"""The geometry of a mesh in a domain: its cells, the faces between them, and the boundary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver import work
from solver.errors import SolveError
from solver.grids.volumes.coefficients import INSET, Averaged, evaluated
from solver.grids.volumes.cutting import crossing, parts_inside
from solver.grids.volumes.mesh import Array, Indices, Mask, Mesh, product
from solver.problem import Domain, Formula

# A cell with less than this share of it inside is left out.
LEAST_SHARE = 1e-10
NO_DRAWS = np.empty((1, 0))


@dataclass(frozen=True)
class Faces:
    """The faces across one axis, each between a `lower` and an `upper` cell."""

    lower: Indices
    upper: Indices
    places: Array
    areas: Array
    from_lower: Array
    """The way (F, d), in coordinates, from the lower cell's centroid to the face's."""
    from_upper: Array


@dataclass(frozen=True)
class Patches:
    """Pieces of one side of the boundary, each on one cell. Lengths and normals are true ones."""

    side: tuple[int, int] | None
    """A face of the box as (axis, end), or None for the wall."""
    cells: Indices
    places: Array
    areas: Array
    normals: Array
    distances: Array
    """From the cell's centroid, along the normal."""


class Cells:
    """The cells of a mesh that reach into the domain, numbered with the last axis fastest."""

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        self.domain, self.mesh, self.dimension = domain, mesh, domain.dimension
        low = product([edges[:-1] for edges in mesh.edges])
        size = product([np.diff(edges) for edges in mesh.edges])
        shares, centroids = np.ones(len(low)), np.full_like(low, 0.5)
        cut = np.zeros(len(low), dtype=bool)
        if domain.inside is not None:
            whole, cut = self._classified()
            shares = whole.astype(float)
            if cut.any():
                axes = range(self.dimension)
                shares[cut], centroids[cut] = parts_inside(self.contains, low[cut], size[cut], axes)
        kept = shares > LEAST_SHARE
        self.count = int(kept.sum())
        if not self.count:
            raise SolveError("No cell of the grid is in the domain. Fit the axes' ranges to it.")
        self.numbers: Indices = np.where(kept, kept.cumsum() - 1, -1).reshape(mesh.shape)
        """Each cell's number, or -1 if it is left out."""
        self.low, self.size, self.shares, self.cut = low[kept], size[kept], shares[kept], cut[kept]
        self.centroids: Array = self.low + centroids[kept] * self.size
        self.extents: Array = self.shares * self.size.prod(axis=1)
        """The volumes in coordinates, by which errors are weighed."""
        self.faces: list[Faces] = []
        self.patches: list[Patches] = []
        self._join()
        work.count("cells", mesh.size * self.dimension)
        work.count("cut cells", int(cut.sum()) * self.dimension, int(cut.any()))

    def contains(self, places: Array) -> Mask:
        """Tell which places (N, d) `inside` keeps."""
        return evaluated(self.domain.inside or Formula.of(1.0), 0.0, places) > 0

    def scales(self, places: Array) -> Array:
        """Return the true length (N, d) of a step of 1 along each axis."""
        if self.domain.coordinates != "geographic":
            return np.ones_like(places)
        return np.stack([evaluated(f, 0.0, places) for f in self.domain.scale_factors], axis=1)

    def means(self, formula: Formula, draws: Array) -> Averaged:
        """Average a formula over the cells, in coordinates. A cut cell has it at its centroid."""
        low = np.where(self.cut[:, None], self.centroids, self.low)
        return Averaged(formula, low, low + self.size * ~self.cut[:, None], draws)

    @cached_property
    def volumes(self) -> Array:
        """The true volumes (N,)."""
        volumes: Array = self.extents * self.means(self.domain.jacobian, NO_DRAWS)(0.0)[0]
        return volumes

    @cached_property
    def asked(self) -> Array:
        """The share (N,) of each cell that is in the region of interest."""
        region, axes = self.domain.of_interest, slice(self.dimension)
        below = (np.subtract(region.low[axes], self.low) / self.size).clip(0, 1)
        above = (np.subtract(self.low + self.size, region.high[axes]) / self.size).clip(0, 1)
        shares: Array = (1 - below - above).clip(0, 1).prod(axis=1)
        return shares if self.domain.interest else np.ones(self.count)

    def neighbours(self, axis: int, offset: int) -> Indices:
        """Return, for each cell, the number of the one so far along an axis, or -1."""
        shifted = np.roll(self.numbers, -offset, axis=axis)
        if not self.domain.periodic[axis]:
            beyond = slice(-offset, None) if offset > 0 else slice(-offset)
            np.moveaxis(shifted, axis, 0)[beyond] = -1
        return shifted[self.numbers >= 0]

    def _classified(self) -> tuple[Mask, Mask]:
        """Tell which cells have all their corners inside, and which have only some."""
        rows = [
            (edges[:-1, None] + np.diff(edges)[:, None] * [INSET, 1 - INSET]).ravel()
            for edges in self.mesh.edges
        ]
        signs = self.contains(product(rows)).reshape([n for m in self.mesh.shape for n in (m, 2)])
        corners = tuple(range(1, 2 * self.dimension, 2))
        whole = np.ravel(signs.all(axis=corners))
        return whole, np.ravel(signs.any(axis=corners)) & ~whole

    def _openings(self, axis: int, end: int) -> tuple[Array, Array]:
        """Return the open share (N,) of a face of each cell, and its centroid (N, d)."""
        shares, centroids = np.ones(self.count), np.full_like(self.low, 0.5)
        if self.cut.any():
            low, size = self.low[self.cut], self.size[self.cut]
            low[:, axis] += size[:, axis] * (1 - INSET if end else INSET)
            free = [other for other in range(self.dimension) if other != axis]
            shares[self.cut], centroids[self.cut] = parts_inside(self.contains, low, size, free)
        centroids[:, axis] = end
        return shares, self.low + centroids * self.size

    def _areas(self, axis: int, cells: Indices, places: Array) -> Array:
        """Return the true areas of the cells' whole faces across an axis."""
        flat = np.delete(self.size[cells], axis, axis=1).prod(axis=1)
        metric = evaluated(self.domain.jacobian, 0.0, places) / self.scales(places)[:, axis]
        areas: Array = flat * metric
        return areas

    def _join(self) -> None:
        """Find the faces and the patches. A cut cell's wall is what its open faces leave over."""
        walls = np.zeros_like(self.low)
        for axis in range(self.dimension):
            (below, at_low), (above, at_high) = (self._openings(axis, end) for end in (0, 1))
            onward = self.neighbours(axis, 1)
            shared = np.where(onward >= 0, np.minimum(above, below[onward]), 0.0)
            lower = np.flatnonzero(shared > 0)
            upper, places = onward[lower], at_high[lower]
            beside = places.copy()
            beside[:, axis] = self.low[upper, axis]
            areas = shared[lower] * self._areas(axis, lower, places)
            ways = places - self.centroids[lower], beside - self.centroids[upper]
            self.faces.append(Faces(lower, upper, places, areas, *ways))
            backward = np.zeros(self.count)
            backward[upper] = shared[lower]
            walls[:, axis] = self._close(axis, 0, below, backward, at_low)
            walls[:, axis] -= self._close(axis, 1, above, shared, at_high)
        if self.cut.any():
            self._add_oblique(walls)

    def _close(self, axis: int, end: int, own: Array, shared: Array, places: Array) -> Array:
        """Make patches of the faces that lead nowhere. Return the share of each that is open."""
        edges = self.mesh.edges[axis]
        outer = (self.low[:, axis] == edges[-2 if end else 0]) & (not self.domain.periodic[axis])
        places = places.copy()
        places[outer, axis] = edges[-1 if end else 0]
        for side, chosen in (((axis, end), outer), (None, ~outer & ~self.cut)):
            cells = np.flatnonzero(chosen & (own > shared))
            if len(cells) and (side is None or self.domain.has_area(side)):
                at = places[cells]
                areas = (own - shared)[cells] * self._areas(axis, cells, at)
                normals = np.zeros_like(at)
                normals[:, axis] = 2 * end - 1
                distances = (np.abs(at - self.centroids[cells]) * self.scales(at))[:, axis]
                self.patches.append(Patches(side, cells, at, areas, normals, distances))
        return np.where(outer, own, shared)

    def _add_oblique(self, walls: Array) -> None:
        """Add the walls of the cut cells, from their outward areas (N, d) in whole faces."""
        cells = np.flatnonzero(self.cut & walls.any(axis=1))
        start = self.centroids[cells]
        whole = np.stack([self._areas(a, cells, start) for a in range(self.dimension)], axis=1)
        vectors, scales = walls[cells] * whole, self.scales(start)
        areas = np.linalg.norm(vectors, axis=1)
        normals = vectors / areas[:, None]
        reach = (np.abs(normals) * self.size[cells] * scales).sum(axis=1)
        way = reach[:, None] * normals / scales
        shares = crossing(self.contains, start, start + way)
        low, high = self.domain.low[: self.dimension], self.domain.high[: self.dimension]
        places = np.clip(start + shares[:, None] * way, low, high)
        # Beside a corner of the wall a centroid may be on the wall, or beyond it.
        least = 0.25 * np.minimum(self.volumes[cells] / areas, reach * self.shares[cells])
        distances = np.maximum(shares * reach, least)
        self.patches.append(Patches(None, cells, places, areas, normals, distances))
