"""Sparse matrices that take the cells' values to differences, face values and gradients."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from solver.grids.volumes.cells import Cells
from solver.grids.volumes.mesh import Array, Indices

Slopes = Callable[[], list[csr_array]]
"""Gives the cells' gradients. They are dear, and most problems need none."""

# A cell whose neighbours span a direction this much less than another has no slope along it.
FLAT = 1e-4


def gather(columns: Sequence[Indices], weights: Sequence[Array | float], width: int) -> csr_array:
    """Make the matrix whose row i is the sum of weights[k][i] * u[columns[k][i]]."""
    rows = len(columns[0])
    data = np.empty((rows, len(columns)))
    for k, weight in enumerate(weights):
        data[:, k] = weight
    starts = len(columns) * np.arange(rows + 1)
    return csr_array((data.ravel(), np.stack(columns, axis=1).ravel(), starts), shape=(rows, width))


def tiled(matrix: csr_array, copies: int) -> csr_array:
    """Repeat a matrix along the diagonal."""
    if copies == 1:
        return matrix
    shifts, (rows, width) = np.arange(copies)[:, None], matrix.shape
    columns = (matrix.indices + width * shifts).ravel()
    starts = np.append(matrix.indptr[:-1] + matrix.nnz * shifts, matrix.nnz * copies)
    shape = (rows * copies, width * copies)
    return csr_array((np.tile(matrix.data, copies), columns, starts), shape=shape)


def slope_between(cells: Cells, axis: int, start: Indices, stop: Indices) -> csr_array:
    """Return du/dx from some cells to their neighbours along an axis."""
    weights = 2 / (cells.size[start, axis] + cells.size[stop, axis])
    return gather([start, stop], [-weights, weights], cells.count)


def upwind(cells: Cells, axis: int, forward: bool, slopes: Slopes) -> csr_array:
    """Return u on the faces across an axis, for a flow along it or against it.

    It is the value of the parabola with the means of two cells upstream and one downstream, which
    is third order. Where the boundary leaves no such cells, u is linear in the first upstream.
    """
    faces = cells.faces[axis]
    near, next_ = (faces.lower, faces.upper) if forward else (faces.upper, faces.lower)
    far = cells.neighbours(axis, -1 if forward else 1)[near]
    far, deep = np.where(far >= 0, far, near), far >= 0
    whole = ~(cells.cut[far] | cells.cut[near] | cells.cut[next_])
    a, b, c = (cells.size[row, axis] for row in (far, near, next_))
    ahead = whole * b / (b + c) * np.where(deep, (a + b) / (a + b + c), 1.0)
    behind = whole * deep * b * c / ((a + b) * (a + b + c))
    values = gather([far, near, next_], [-behind, 1 + behind - ahead, ahead], cells.count)
    if whole.all():
        return values
    ways = (faces.from_lower if forward else faces.from_upper) * ~whole[:, None]
    return extended(values, near, ways, slopes())


def extended(values: csr_array, cells: Indices, ways: Array, slopes: list[csr_array]) -> csr_array:
    """Add to each row what u gains over a way (rows, d), at the gradient of one of the cells."""
    for way, slope in zip(ways.T, slopes, strict=True):
        values = values + diags_array(way) @ slope[cells]
    return csr_array(values)


def gradients(cells: Cells) -> list[csr_array]:
    """Return du/dx in each cell along each axis, in coordinates, by least squares."""
    lower = np.concatenate([faces.lower for faces in cells.faces])
    upper = np.concatenate([faces.upper for faces in cells.faces])
    ways = np.concatenate([faces.from_lower - faces.from_upper for faces in cells.faces])
    own, other = np.concatenate([lower, upper]), np.concatenate([upper, lower])
    ways = np.concatenate([ways, -ways]) / cells.size[own]
    weighted = ways / np.square(ways).sum(axis=1, keepdims=True)
    axes = range(cells.dimension)
    sums = [
        [np.bincount(own, weighted[:, i] * ways[:, j], cells.count) for i in axes] for j in axes
    ]
    moments = np.transpose(sums).astype(float)
    inverses = np.empty_like(moments)
    regular = np.linalg.det(moments) > 0.1
    inverses[regular] = np.linalg.inv(moments[regular])
    inverses[~regular] = np.linalg.pinv(moments[~regular], rcond=FLAT, hermitian=True)
    slopes = np.einsum("nij,nj->ni", inverses[own], weighted) / cells.size[own]
    at, shape = (np.tile(own, 2), np.concatenate([other, own])), (cells.count, cells.count)
    found = [csr_array((np.concatenate([slope, -slope]), at), shape=shape) for slope in slopes.T]
    for matrix in found:
        matrix.eliminate_zeros()
    return found
