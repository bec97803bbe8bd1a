"""Structure that a formula with arrays shows, and that saves a solver work."""

import numpy as np

from solver.problem.formulas import arrays
from solver.problem.formulas.algebra import split_factor
from solver.problem.formulas.nodes import ONE, ZERO, Array, Node, columns, ordered

_LINEAR = frozenset(
    ["add", "sub", "neg", "fill", "entry", "slice", "join", "rows", "transpose", "diag", "sum"]
)


def is_affine(root: Node, count: int) -> bool:
    """Tell whether a formula is written as an affine function of the first `count` columns."""
    axes = columns(0, count).columns
    for node in ordered([root]):
        varies = [bool(argument.columns & axes) for argument in node.arguments]
        if not any(varies) or node.operation in _LINEAR:
            continue
        is_product = node.operation in ("mul", "matmul") and not all(varies)
        is_quotient = node.operation == "div" and not varies[1]
        if not (is_product or is_quotient or (node.operation == "where" and not varies[0])):
            return False
    return True


def scaled_columns(matrix: Node) -> tuple[Array | None, Node] | None:
    """Write a matrix as M diag(g) with a constant M, if it is so. None for M is the identity."""
    if matrix.operation == "diag":
        return None, matrix.arguments[0]
    if matrix.operation == "matmul":
        left, right = matrix.arguments
        if left.values is not None and right.operation == "diag":
            return left.values, right.arguments[0]
    if matrix.operation == "mul":
        for fixed, scalar in (matrix.arguments, matrix.arguments[::-1]):
            if fixed.values is not None and not scalar.shape:
                return fixed.values, arrays.join([scalar] * matrix.shape[1])
    return _scaled_entries(_entries(matrix)) if matrix.operation == "rows" else None


def scaled_rows(matrix: Node) -> tuple[Array, Node] | None:
    """Write a matrix as diag(g) M with a constant M, if it is so. Return M and g."""
    if matrix.operation == "matmul":
        left, right = matrix.arguments
        if left.operation == "diag" and right.values is not None:
            return right.values, left.arguments[0]
    if matrix.operation != "rows":
        return None
    found = _scaled_entries([*map(list, zip(*_entries(matrix), strict=True))])
    return found and (found[0].T, found[1])


def _entries(matrix: Node) -> list[list[Node]]:
    return [[arrays.entry(row, place) for place in range(row.size)] for row in matrix.arguments]


def _scaled_entries(entries: list[list[Node]]) -> tuple[Array, Node] | None:
    factors, scales = np.zeros((len(entries), len(entries[0]))), [ZERO] * len(entries[0])
    for row, place in np.ndindex(*factors.shape):
        entry = entries[row][place]
        scale, factor = split_factor(entry) if entry.constant is None else (ONE, entry.value)
        if factor and scales[place] not in (ZERO, scale):
            return None
        if factor:
            factors[row, place], scales[place] = factor, scale
    return factors, arrays.join(scales)
