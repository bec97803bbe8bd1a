"""Writes a formula with arrays out in scalars, for the code that reads a graph entry by entry."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver.problem.formulas.graph import (
    ZERO,
    Node,
    apply,
    column,
    constant,
    ordered,
    rebuilt,
)
from solver.problem.formulas.kernels import KERNELS

Entries = NDArray[Any]

# Writing out this many constants takes as long as one operation.
ENTRIES_PER_OPERATION = 16
_PAIRWISE = {"sum": "add", "prod": "mul", "least": "min", "greatest": "max"}


def has_arrays(root: Node) -> bool:
    """Tell whether any part of a formula is a vector or a matrix."""
    return any(node.shape for node in ordered([root]))


def expanded_size(root: Node) -> int:
    """Estimate the number of operations that `expanded` makes."""
    size = 0
    for node in ordered([root]):
        if node.data is not None:
            size += node.size // ENTRIES_PER_OPERATION
        elif node.operation == "matmul":
            a = node.arguments[0]
            terms = a.size if a.data is None else int(np.count_nonzero(a.data))
            size += 2 * terms * node.arguments[1].size // a.shape[-1]
        elif node.operation in _PAIRWISE:
            size += node.arguments[0].size
        elif node.arguments and node.operation not in KERNELS:
            size += node.size
    return size


def expanded(root: Node) -> list[Node]:
    """Return the entries of a formula, row by row, as formulas in which no array is left."""
    if not has_arrays(root):
        return [root]
    found: dict[Node, Entries] = {}
    for node in ordered([root]):
        entries = _entries(node, [found[argument] for argument in node.arguments])
        found[node] = np.broadcast_to(np.asarray(entries, dtype=object), node.shape)
    return list(found[root].flat)


def _each(function: Callable[..., Node], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arguments), 1)(*arguments)


def _entries(node: Node, parts: list[Entries]) -> Any:
    if node.data is not None:
        return _each(constant, node.data)
    if node.operation == "columns":
        return [column(int(node.value) + index) for index in range(node.size)]
    if node.operation in _PAIRWISE:
        return reduce(partial(apply, _PAIRWISE[node.operation]), parts[0].flat)
    if node.operation in KERNELS:
        return _REARRANGED[node.operation](node, *parts)
    return _each(lambda *arguments: rebuilt(node, arguments), *parts) if parts else node


def _matmul(node: Node, a: Entries, b: Entries) -> Entries:
    products = [[_dot(row, other) for other in np.atleast_2d(b.T)] for row in np.atleast_2d(a)]
    return np.array(products).reshape(node.shape)


def _dot(a: Entries, b: Entries) -> Node:
    products = (apply("mul", p, q) for p, q in zip(a, b, strict=True) if ZERO not in (p, q))
    return reduce(partial(apply, "add"), products, ZERO)


_REARRANGED: dict[str, Callable[..., Any]] = {
    "fill": lambda _, a: a,
    "entry": lambda node, a: a[int(node.value)],
    "slice": lambda node, a: a[int(node.value) :][: node.size],
    "join": lambda _, *parts: np.hstack(parts),
    "rows": lambda _, *rows: np.stack(rows),
    "transpose": lambda _, a: a.T,
    "diag": lambda _, a: np.where(np.eye(len(a), dtype=bool), a, np.array(ZERO)),
    "matmul": _matmul,
}
