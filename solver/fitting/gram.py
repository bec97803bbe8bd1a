"""The Gram matrix of the natural gradient (section 3.5.1 of the paper), as a preconditioner."""

import torch
from torch import Tensor

from solver import work
from solver.fitting.sweep import Chunk, Sweep
from solver.networks.network import weight_count
from solver.problem import Problem
from solver.tensors import Random

# Rows of the lower triangle computed by one product. Fewer waste less above the diagonal, and
# more run at a higher rate.
BLOCK = 192
# Each diagonal entry is raised by this share of itself, which just covers its rounding error.
ROUNDING = {torch.float32: 1e-6, torch.float64: 1e-12}
MAX_FACTORINGS = 12
# The matrix and its factor then take about a gigabyte.
MAX_GRAM_WEIGHTS = 9000


def too_large_for_gram(problem: Problem) -> bool:
    """Tell whether the user's layers would make a Gram matrix that outgrows the memory."""
    return weight_count(problem, periodic_features=False) > MAX_GRAM_WEIGHTS


def gram(
    sweep: Sweep, flat: Tensor, chunks: list[Chunk], rng: Random, free: Tensor | None = None
) -> Tensor:
    """Return the lower triangle (P, P) of the loss's Gauss-Newton matrix, a chunk at a time.

    With several outputs each point gives one row, in a random direction: right on average.
    With `free`, the matrix is that of those weights alone.
    """
    size = len(flat if free is None else free)
    total = flat.new_zeros(size, size, dtype=sweep.dtype)
    jacobian = total.new_empty(len(flat), sweep.width)
    numbers = len(chunks) * jacobian.nbytes / 4
    work.count("jacobian", numbers)
    work.count("gram", numbers * size * (size / len(flat)))
    for chunk in chunks:
        seed = chunk.weights.sqrt().expand_as(chunk.targets)
        if chunk.along is not None:
            seed = chunk.along + seed * rng.normal(*seed.shape).sign().to(seed)
        sweep.jacobian(flat, chunk, seed, jacobian)
        add_products(total, jacobian if free is None else jacobian[free])
    return total


def add_products(total: Tensor, rows: Tensor) -> None:
    """Add the lower triangle of `rows @ rows.T` to a matrix (P, P), for rows (P, N)."""
    for start in range(0, len(rows), BLOCK):
        stop = start + BLOCK
        total[start:stop, :stop] += _product(rows[start:stop], rows[:stop])


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right.T`. oneDNN is the faster on CPUs that MKL is not tuned for."""
    on_onednn = left.is_cpu and left.dtype == torch.float32
    if on_onednn and torch.backends.mkldnn.is_available():  # type: ignore[no-untyped-call]
        result: Tensor = torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
        return result
    return left @ right.T


class Preconditioner:
    """The inverse of a damped Gram matrix, by its Cholesky factor. It overwrites the matrix."""

    def __init__(self, matrix: Tensor, damping: Tensor | float) -> None:
        diagonal = matrix.nan_to_num_(0.0, 0.0, 0.0).diagonal()
        # The small share of the mean is for units that no point activates.
        extra = damping + ROUNDING[matrix.dtype] * (diagonal + 1e-4 * diagonal.mean()) + 1e-30
        for _ in range(MAX_FACTORINGS):
            work.count("cholesky", len(matrix) * matrix.nbytes / 4)
            diagonal += extra.to(diagonal)
            self._factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return
            extra = extra * 4
        self._factor = torch.diag(diagonal.sqrt())

    def half(self, vector: Tensor) -> Tensor:
        """Apply the inverse of the factor to a vector (P,)."""
        column = vector.to(self._factor.dtype)[:, None]
        return torch.linalg.solve_triangular(self._factor, column, upper=False)[:, 0].double()  # type: ignore[no-any-return]

    def half_back(self, vector: Tensor) -> Tensor:
        """Apply the inverse of the factor's transpose to a vector (P,)."""
        column = vector.to(self._factor.dtype)[:, None]
        return torch.linalg.solve_triangular(self._factor.mT, column, upper=True)[:, 0].double()  # type: ignore[no-any-return]
