"""From the cells' means to u at the mesh's nodes, between which it can be interpolated."""

from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array

from solver.grids.graded import stencil
from solver.grids.grid import STENCIL
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.coefficients import Sampled
from solver.grids.volumes.mesh import Array, Mask, Mesh, product
from solver.grids.volumes.stencils import extended, gather, gradients
from solver.problem import Formula, Problem
from solver.problem.coupling import uses_state

# Cells beyond the wall continue u from the nearest with this share inside, for up to so many cells.
TRUSTED_SHARE, CONTINUED = 0.25, 3


def applied(matrix: csr_array, values: Array, axis: int) -> Array:
    """Multiply values (D, n1, ..., nd) by a matrix along one of the d axes."""
    moved = values.swapaxes(0, axis + 1)
    result: Array = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
    return result.swapaxes(0, axis + 1)


def interpolation(nodes: Array, places: Array, width: int = STENCIL) -> csr_array:
    """Return the matrix that takes values at nodes to values at places."""
    indices, weights = stencil(torch.from_numpy(nodes), torch.from_numpy(places), width)
    return gather(list(indices.numpy()), list(weights.numpy()), len(nodes))


class Reader:
    """Reads the vectors of one batch of draws."""

    def __init__(self, problem: Problem, cells: Cells, draws: Array) -> None:
        self._problem, self._cells, self._draws = problem, cells, draws
        mesh, axes = cells.mesh, range(cells.dimension)
        self._rules = [_point_values(mesh, axis) for axis in axes]
        self._fixed: list[tuple[int, int, Mask, list[Sampled]]] = []
        for (axis, end), condition in problem.faces.items():
            held = condition is not None and condition.kind == "dirichlet"
            if condition and held and not uses_state(problem, condition.value):
                rows = [mesh.nodes(other) for other in axes]
                rows[axis] = rows[axis][[-end]]
                places = product(rows)
                # Diffusion that depends on the state holds a face, and such a flow may not.
                spread, velocity = problem.diffusivity(axis, axis), problem.velocity[axis]
                spread = Formula.of(1.0) if uses_state(problem, spread) else spread
                velocity = Formula.of(0.0) if uses_state(problem, velocity) else velocity
                formulas = condition.value, spread, velocity
                sampled = [Sampled(formula, places, draws) for formula in formulas]
                self._fixed.append((axis, end, cells.contains(places), sampled))

    def __call__(self, u: Array, t: float | None) -> Array:
        """Return u (D, nodes...) from the means (D * N,). At a time, Dirichlet faces hold."""
        values = u.reshape(len(self._draws), -1)
        if self._cells.domain.inside is not None:
            values = (self._continuation @ values.T).T
        values = values.reshape(-1, *self._cells.mesh.shape)
        for axis, rule in enumerate(self._rules):
            values = applied(rule, values, axis)
        if t is None:
            return values
        for axis, end, inside, (value, spread, velocity) in self._fixed:
            face, given = np.moveaxis(values, axis + 1, 0)[-end], value(t)
            acts = (
                inside & np.isfinite(given) & ((spread(t) > 0) | ((1 - 2 * end) * velocity(t) > 0))
            )
            np.copyto(face, given.reshape(face.shape), where=acts.reshape(face.shape))
        return values

    @cached_property
    def _continuation(self) -> csr_array:
        """Take the means to values at the centres of all the mesh's cells, beyond the wall too."""
        from scipy import ndimage

        cells, mesh = self._cells, self._cells.mesh
        trusted = (cells.numbers >= 0) & (cells.shares[cells.numbers] > TRUSTED_SHARE)
        trusted = trusted if trusted.any() else cells.numbers >= 0
        nearest = ndimage.distance_transform_edt(
            ~trusted, return_distances=False, return_indices=True
        )
        sources = cells.numbers[tuple(nearest)].ravel()
        ways = product([mesh.centres(a) for a in range(cells.dimension)]) - cells.centroids[sources]
        ways = ways.clip(-CONTINUED * cells.size[sources], CONTINUED * cells.size[sources])
        ways[(sources == cells.numbers.ravel()) & ~cells.cut[sources]] = 0
        return extended(gather([sources], [1.0], cells.count), sources, ways, gradients(cells))


def _point_values(mesh: Mesh, axis: int) -> csr_array:
    """Return the values at the nodes of parabolas that have the means of three cells of a piece."""
    ends, nodes, widths = mesh.pieces(axis), mesh.nodes(axis), np.diff(mesh.edges[axis])
    piece = np.arange(len(ends) - 1).repeat(np.diff(ends) + 2)
    start, stop = ends[piece], ends[piece + 1]
    own = (np.arange(len(nodes)) - 2 * piece - 1).clip(start, stop - 1)
    cells = np.maximum(np.minimum(own - 1, stop - 3), start)[:, None] + np.arange(3)
    used = cells < stop[:, None]
    cells = np.where(used, cells, own[:, None])
    offsets = (mesh.centres(axis)[cells] - nodes[:, None]) / widths[own, None]
    squares = offsets**2 + (widths[cells] / widths[own, None]) ** 2 / 12
    moments = np.stack([np.ones_like(offsets), offsets, squares], axis=1)
    # A piece of fewer cells gets a lower degree.
    moments = np.where(used[:, None] & used[:, :, None], moments, np.eye(3))
    weights = np.linalg.solve(moments, np.array([1.0, 0.0, 0.0]))
    return gather(list(cells.T), list(weights.T), len(widths))
