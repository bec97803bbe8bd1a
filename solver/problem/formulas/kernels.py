"""The operations that rearrange or reduce arrays, on tensors.

A vector is (n, N) and a matrix (n, m, N), with 1 for N where it is the same at all points.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from solver.problem.formulas.nodes import Node

# A product with a constant matrix does this many multiplications in the time of a plain one.
MATMUL_SPEEDUP = 16


def _widened(parts: Sequence[Tensor]) -> list[Tensor]:
    width = next((part.shape[-1] for part in parts if part.shape[-1] != 1), 1)
    return [part.expand(-1, width) for part in parts]


def _join(_: Node, *parts: Tensor) -> Tensor:
    return torch.cat(_widened([p if p.ndim == 2 else p.reshape(1, p.numel()) for p in parts]))


def _matmul(node: Node, a: Tensor, b: Tensor) -> Tensor:
    if node.arguments[0].operation == "diag" and b.ndim == 3:
        return a.diagonal().T[:, None] * b
    if node.arguments[1].operation == "diag":
        return a * b.diagonal().T
    if a.shape[-1] == 1:
        return a[..., 0] @ b if b.ndim == 2 else torch.tensordot(a[..., 0], b, dims=1)
    return (a * b).sum(dim=-2) if b.ndim == 2 else torch.einsum("ijp,jkp->ikp", a, b)


def _entries(array: Tensor) -> Tensor:
    return array.flatten(end_dim=-2)


# Each takes the node, and then the values of its arguments.
KERNELS: dict[str, Callable[..., Tensor]] = {
    "fill": lambda node, a: a.expand(*node.shape, a.numel()),
    "entry": lambda node, a: a[int(node.value)],
    "slice": lambda node, a: a.narrow(0, int(node.value), node.size),
    "join": _join,
    "rows": lambda _, *rows: torch.stack(_widened(rows)),
    "transpose": lambda _, a: a.transpose(0, 1),
    "diag": lambda _, a: torch.diag_embed(a.T, dim1=0, dim2=1),
    "matmul": _matmul,
    "sum": lambda _, a: _entries(a).sum(dim=0),
    "prod": lambda _, a: _entries(a).prod(dim=0),
    "least": lambda _, a: _entries(a).amin(dim=0),
    "greatest": lambda _, a: _entries(a).amax(dim=0),
}


def cost(node: Node) -> int:
    """Estimate the work of a node at one point, in operations on scalars."""
    if node.operation == "matmul" and all(a.operation != "diag" for a in node.arguments):
        a = node.arguments[0]
        products = node.size * a.shape[-1]
        return node.size + (products if a.columns else products // MATMUL_SPEEDUP)
    if node.operation in ("columns", "fill", "entry", "slice", "transpose"):
        return 1
    return max(part.size for part in (node, *node.arguments))
