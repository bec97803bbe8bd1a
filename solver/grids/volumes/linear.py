"""Solvers of (diag(shift) - A) x = r: banded in one axis, sparse LU in two, multigrid in three."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csr_array, linalg

from solver import work
from solver.errors import SolveError
from solver.grids.volumes.mesh import Array

Solver = Callable[[Array], Array]

WIDEST_BAND = 8
# In three axes, multigrid is the quicker above this many cells.
MOST_DIRECT = 3000
# Pivots stay on the diagonal unless they are this much smaller than another in their column.
PIVOT_THRESHOLD, COUPLED_PIVOT_THRESHOLD = 0.01, 0.0
MOST_ITERATIONS = 200


class SingularError(SolveError):
    """The equations of a step or a steady state have no single solution."""

    def __init__(self) -> None:
        super().__init__(
            "The grid's equations have no single solution. Check the signs of 'equation.decay' "
            "and of the coefficients in 'boundary'."
        )


def shifted_solvers(
    matrix: csr_array, dimension: int, cells: int, accuracy: float
) -> Callable[[Array], Solver]:
    """Prepare a matrix of blocks of so many cells, for shifts that are given later.

    An iteration stops at the relative residual `accuracy`.
    """
    if banded := _as_band(matrix, WIDEST_BAND):
        return banded
    if dimension < 3 or cells <= MOST_DIRECT:
        return partial(_direct, matrix)
    return partial(_multigrid, matrix, _monotone(matrix), accuracy)


def coupled_solver(
    matrix: csr_array, shift: Array, dimension: int, cells: int, fields: int, accuracy: float
) -> Solver:
    """Return the solver for one shift, where each cell has so many `fields` in a row."""
    if fields == 1:
        return shifted_solvers(matrix, dimension, cells, accuracy)(shift)
    if banded := _as_band(matrix, WIDEST_BAND * fields):
        return banded(shift)
    if dimension < 3 or cells * fields <= MOST_DIRECT:
        # The fields' units differ, so the size of an entry says nothing of its worth as a pivot.
        return _direct(matrix, shift, COUPLED_PIVOT_THRESHOLD)
    shifted = csr_array(sparse.diags_array(shift) - matrix)
    return _iterated(shifted, _by_fields(shifted, fields), accuracy, fields)


def _as_band(matrix: csr_array, widest: int) -> Callable[[Array], Solver] | None:
    columns = matrix.indices
    offsets = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)) - columns
    below, above = int(offsets.max(initial=0)), int(-offsets.min(initial=0))
    if below + above > widest:
        return None
    band = np.zeros((2 * below + above + 1, matrix.shape[0]), order="F")
    band[below + above + offsets, columns] = -matrix.data
    return partial(_banded, band, below, above)


def _banded(band: Array, below: int, above: int, shift: Array) -> Solver:
    work.count("band factors", band.size)
    band = band.copy(order="F")
    band[below + above] += shift
    factors, pivots, failed = lapack.dgbtrf(band, below, above, overwrite_ab=True)
    if failed:
        raise SingularError

    def solve(right: Array) -> Array:
        work.count("band solve", band.size)
        found: Array = lapack.dgbtrs(factors, below, above, right, pivots)[0]
        return found

    return solve


def _direct(matrix: csr_array, shift: Array, threshold: float = PIVOT_THRESHOLD) -> Solver:
    try:
        factors = linalg.splu(
            (sparse.diags_array(shift) - matrix).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=threshold,
            # The factors of a grid have narrow blocks, for which wide panels only cost time.
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularError from error
    work.count("sparse factors", factors.nnz)

    def solve(right: Array) -> Array:
        work.count("sparse solve", factors.nnz)
        found: Array = factors.solve(right)
        return found

    return solve


def _monotone(matrix: csr_array) -> csr_array:
    """Add the least diffusion that leaves no coupling negative, as classical multigrid needs."""
    wrong = (sparse.diags_array(matrix.diagonal()) - matrix).maximum(0)
    added = wrong.maximum(wrong.T)
    return csr_array(matrix + added - sparse.diags_array(added.sum(axis=1)))


def _multigrid(matrix: csr_array, monotone: csr_array, accuracy: float, shift: Array) -> Solver:
    shifted, simple = (csr_array(sparse.diags_array(shift) - part) for part in (matrix, monotone))
    return _iterated(shifted, _cycle(simple, monotone.nnz), accuracy)


def _cycle(simple: csr_array, entries: int) -> Solver:
    import pyamg

    work.count("multigrid levels", entries)
    simple.indices, simple.indptr = simple.indices.astype(np.int32), simple.indptr.astype(np.int32)
    levels = pyamg.ruge_stuben_solver(
        simple,
        interpolation="direct",
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=300,
        coarse_solver="splu",
    )
    cycle = levels.aspreconditioner()

    def preconditioned(residual: Array) -> Array:
        work.count("multigrid cycle", entries)
        found: Array = cycle @ residual
        return found

    return preconditioned


def _by_fields(shifted: csr_array, fields: int) -> Solver:
    """Precondition by a cycle for each field, and then by the reactions within each cell."""
    owns = [-_monotone(-shifted[field::fields, field::fields]) for field in range(fields)]
    cycles = [_cycle(own, own.nnz) for own in owns]
    blocks = [
        [shifted[i::fields, j::fields].diagonal() for i in range(fields)] for j in range(fields)
    ]
    try:
        inverses = np.linalg.inv(np.transpose(blocks))
    except np.linalg.LinAlgError as error:
        raise SingularError from error

    def preconditioned(residual: Array) -> Array:
        found = np.stack([cycle(residual[f::fields]) for f, cycle in enumerate(cycles)], axis=1)
        left = (residual - shifted @ found.ravel()).reshape(-1, fields)
        return np.ravel(found + np.einsum("nij,nj->ni", inverses, left))

    return preconditioned


def _iterated(
    shifted: csr_array, preconditioned: Solver, accuracy: float, fields: int = 1
) -> Solver:
    def solve(right: Array) -> Array:
        start = preconditioned(right)
        sizes = np.abs(start).reshape(-1, fields).max(axis=0)
        size = np.tile(np.where(sizes > 0, sizes, sizes.max() or 1.0), len(start) // fields)
        units = size / size.max()
        # On the left, the cycle makes the residual measure the error in u, in any size of cell.
        operator = linalg.LinearOperator(
            shifted.shape, lambda x: preconditioned(shifted @ (x * units)) / units, dtype=np.float64
        )
        found, failed = linalg.gcrotmk(
            operator, start / size, rtol=accuracy, m=20, k=5, maxiter=MOST_ITERATIONS // 20
        )
        if failed:
            raise SingularError
        return np.asarray(found * size)

    return solve
