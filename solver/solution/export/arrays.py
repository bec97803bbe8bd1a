"""The operations on vectors and matrices, on a tape. An array's entries lie row by row."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from solver.problem.formulas.nodes import Node
from solver.solution.export.tape import LIKE_TORCH, Value, joined

_PAIRWISE = {"prod": "Mul", "least": "Min", "greatest": "Max"}


def array_operation(node: Node, arguments: Sequence[Value], zeros: Value) -> Value:
    """Record one of the formulas' `KERNELS`. `zeros` (..., 1) gives constants a row a point."""
    operation, own = node.operation, node.arguments[0]
    if operation == "matmul":
        return _matmul(node, arguments, zeros)
    parts = [a if n.columns else zeros + a for n, a in zip(node.arguments, arguments, strict=True)]
    if operation in ("join", "rows"):
        return joined(parts)
    if operation == "sum":
        return parts[0].sum()
    if operation in _PAIRWISE:
        return halved(_PAIRWISE[operation], parts[0], own.size)
    if operation == "diag":
        return _picked(
            joined([parts[0], zeros]), np.where(np.eye(own.size), _places(own), own.size)
        )
    if operation == "transpose":
        return _picked(parts[0], _places(own).T)
    # A fill repeats its scalar. An entry or a slice is a run of entries.
    first = int(node.value) * own.size // own.shape[0] if own.shape else 0
    return _picked(parts[0], first + np.arange(node.size) % own.size)


def _places(node: Node) -> NDArray[np.int64]:
    return np.arange(node.size).reshape(node.shape)


def _picked(value: Value, places: NDArray[np.int64]) -> Value:
    return value.columns(places.ravel().tolist())


def halved(operator: str, value: Value, size: int) -> Value:
    """Reduce entries in pairs."""
    while size > 1:
        half = size // 2
        pairs = value.columns(range(half)).then(operator, value.columns(range(half, 2 * half)))
        value = joined([pairs, value.columns([size - 1])]) if size % 2 else pairs
        size -= half
    return value


def _matmul(node: Node, arguments: Sequence[Value], zeros: Value) -> Value:
    (a, b), inner = node.arguments, node.arguments[1].shape[0]
    if a.data is not None and len(b.shape) == 1:
        return LIKE_TORCH["addmm"](0, zeros + arguments[1], a.data.reshape(-1, inner).T.copy())
    left, right = np.broadcast_arrays(
        _places(a).reshape(-1, inner, 1), _places(b).reshape(1, inner, -1)
    )
    first, second = (zeros + argument for argument in arguments)
    products = (_picked(first, left[:, j]) * _picked(second, right[:, j]) for j in range(inner))
    return reduce(Value.__add__, products)
