"""The stochastic dynamics dX = b dt + sigma dW of the forms `fokker-planck` and `backward`."""

from functools import cached_property, partial, reduce
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from solver.problem.formulas import arrays, graph
from solver.problem.formulas.derivatives import along, is_zero
from solver.problem.formulas.formula import ArrayFormula, ArrayFormulas
from solver.problem.formulas.graph import Node, apply
from solver.problem.formulas.jacobians import divergence, own_slopes
from solver.problem.formulas.nodes import Array
from solver.problem.formulas.structure import is_affine, scaled_columns, scaled_rows

_HALF = graph.constant(0.5)


class Dynamics:
    """Drift and noise, in Ito's sense. Each method takes `t` and points (N, columns).

    Results are quickest to work on as they come, with the points running fastest in memory. Points
    and normals are quickest in that layout too: as the transposes of contiguous tensors.
    """

    def __init__(self, drift: Node, noise: Node, correlation: Array | None) -> None:
        """Take b (d,), sigma (d,) if it is diagonal or else (d, m), and the correlation (m, m)."""
        if len(noise.shape) == 2 and correlation is None:
            noise, correlation = _simplified(noise)
        self.drift_formula, self.noise_formula = ArrayFormula(drift), ArrayFormula(noise)
        self.correlation = correlation
        self.dimension, self.wiener = drift.size, noise.shape[-1]
        self.noise_shape: Literal["diagonal", "matrix"] = (
            "matrix" if len(noise.shape) == 2 else "diagonal"
        )
        self.noiseless = is_zero(noise)
        # Whether the noise depends on no axis. It may depend on time and on parameters.
        self.additive = not noise.columns & graph.columns(0, self.dimension).columns
        self.uses_time = drift.uses_time or noise.uses_time

    @cached_property
    def affine(self) -> bool:
        """Whether the drift is A x + c, where A and c may depend on time and on parameters."""
        return is_affine(self.drift_formula.node, self.dimension)

    @cached_property
    def correlation_root(self) -> Tensor | None:
        """R (m, m) in float64, whose R R^T is the correlation. None if the dW are independent."""
        if self.correlation is None:
            return None
        try:
            return torch.from_numpy(np.linalg.cholesky(self.correlation))
        except np.linalg.LinAlgError:
            variances, directions = np.linalg.eigh(self.correlation)
            return torch.from_numpy(directions * np.sqrt(variances.clip(min=0)))

    def drift(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Return b: (N, d)."""
        return self.drift_formula(t, points)

    def noise(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Return sigma: (N, d) or (N, d, m), with 1 for N if it is the same at all points."""
        return self.noise_formula.compact(t, points)

    def factor(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Return sigma R: (N, d, m), with 1 for N if it is the same at all points."""
        noise, root = self.noise(t, points), self.correlation_root
        if self.noise_shape == "matrix":
            return noise if root is None else noise @ root.to(noise)
        return torch.diag_embed(noise) if root is None else noise[:, :, None] * root.to(noise)

    def spread(self, t: float | Tensor, points: Tensor, normals: Tensor) -> Tensor:
        """Return sigma R normals, for independent normals (N, m): a new tensor (N, d)."""
        before, scale, after = self._stages
        rows = normals.T if before is None else before.to(normals) @ normals.T
        if scale is None:
            return rows.T
        values = scale.compact(t, points).movedim(0, -1)
        rows = values * rows if values.ndim == 2 else (values * rows).sum(dim=1)
        return (rows if after is None else after.to(rows) @ rows).T

    def conservative(
        self, t: float | Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return b (N, d), q (N, d) and div(b - q) (N,), where q is div(A)/2, or None if that is 0.

        With A = sigma rho sigma^T, the density obeys du/dt = -div((b - q) u) + div(A grad(u))/2.
        """
        drift, expansion, *correction = self._conservative(t, points)
        return drift, correction[0] if correction else None, expansion

    @cached_property
    def _conservative(self) -> ArrayFormulas:
        drift, correction = self.drift_formula.node, self.correction
        expansion = apply("sub", divergence(drift), divergence(correction))
        return ArrayFormulas([drift, expansion, *[correction] * (not is_zero(correction))])

    @cached_property
    def _scaled_columns(self) -> tuple[Array | None, Node] | None:
        """The M and g of sigma = M diag(g), if it has that form. M is constant, or None for 1."""
        noise = self.noise_formula.node
        return (None, noise) if self.noise_shape == "diagonal" else scaled_columns(noise)

    @cached_property
    def _stages(self) -> tuple[Tensor | None, ArrayFormula | None, Tensor | None]:
        """Split sigma R into a constant matrix, a formula and a constant matrix, from the right."""
        root = self.correlation_root
        if self.noise_formula.values is not None and self.noise_shape == "matrix":
            noise = torch.tensor(self.noise_formula.values, device="cpu")
            return noise if root is None else noise @ root, None, None
        matrix, scale = self._scaled_columns or (None, self.noise_formula.node)
        return root, ArrayFormula(scale), None if matrix is None else torch.tensor(matrix)

    @cached_property
    def correction(self) -> Node:
        """q = div(A)/2."""
        d, noise, root = self.dimension, self.noise_formula.node, self.correlation_root
        if self.additive:
            return graph.filled(graph.ZERO, (d,))
        if self._scaled_columns is not None:
            given, scale = self._scaled_columns
            matrix = np.eye(d) if given is None else given
            if root is None:
                slopes = own_slopes(apply("mul", scale, scale), matrix)
                return arrays.matmul(graph.array(matrix / 2), slopes)
            noise = arrays.matmul(graph.array(matrix), arrays.diag(scale))
        # A sums f f^T over the columns f of sigma R, and div(f f^T) = f.grad(f) + f div(f).
        ways = np.eye(self.wiener) if root is None else root.numpy().T
        fields = (arrays.matmul(noise, graph.array(way)) for way in ways)
        terms = (apply("add", along(f, f), apply("mul", f, divergence(f))) for f in fields)
        return apply("mul", reduce(partial(apply, "add"), terms), _HALF)


def _simplified(noise: Node) -> tuple[Node, Array | None]:
    """Turn a matrix into a diagonal and a correlation that give the same paths, if that is cheaper.

    So it is with diag(g) M, which is how correlated prices are often written.
    """
    if noise.operation == "diag":
        return noise.arguments[0], None
    if noise.is_fixed or scaled_columns(noise) or not (found := scaled_rows(noise)):
        return noise, None
    matrix, scale = found
    lengths = np.linalg.norm(matrix, axis=1)
    directions = matrix / np.where(lengths > 0, lengths, 1.0)[:, None]
    correlation = np.where(np.eye(len(matrix)), 1.0, directions @ directions.T)
    return apply("mul", scale, graph.array(lengths)), correlation
