"""Makes the nodes that rearrange or reduce vectors and matrices. Indices count from 0 here."""

from collections.abc import Sequence

import numpy as np
import torch

from solver.problem.formulas.algebra import apply
from solver.problem.formulas.kernels import KERNELS
from solver.problem.formulas.nodes import (
    ZERO,
    Node,
    Shape,
    ShapeError,
    array,
    as_number,
    column,
    columns,
    constant,
    described,
    filled,
    make,
    unfilled,
)

# A product of matrices is taken apart in at most this many steps, which bounds the work.
MAX_FACTORS = 16


def _made(operation: str, shape: Shape, *arguments: Node, value: int = 0) -> Node:
    """Make a node, or its value if the arguments are constant."""
    node = make(operation, *map(as_number, arguments), value=value, shape=shape)
    if not all(argument.is_fixed for argument in arguments):
        return node
    tensors = (torch.from_numpy(np.asarray(a.values))[..., None] for a in arguments)
    return array(KERNELS[operation](node, *tensors)[..., 0].numpy())


def entry(node: Node, index: int) -> Node:
    """Return an entry of a vector, or a row of a matrix."""
    if node.operation == "fill":
        return filled(unfilled(node), node.shape[1:])
    if node.operation == "columns":
        return column(int(node.value) + index)
    if node.operation == "slice":
        return entry(node.arguments[0], int(node.value) + index)
    if node.operation == "rows":
        return node.arguments[index]
    if node.operation == "join":
        for part in node.arguments:
            if index < part.size:
                return entry(part, index) if part.shape else part
            index -= part.size
    if node.data is not None:
        return array(node.data[index])
    return _made("entry", node.shape[1:], node, value=index)


def sliced(vector: Node, start: int, stop: int) -> Node:
    """Return the entries from `start` up to `stop`, of which there is at least one."""
    if stop - start == vector.size:
        return vector
    if vector.operation == "fill":
        return filled(unfilled(vector), (stop - start,))
    offset = int(vector.value)
    if vector.operation == "columns":
        return columns(offset + start, stop - start)
    if vector.operation == "slice":
        return sliced(vector.arguments[0], offset + start, offset + stop)
    if vector.operation != "join":
        return _made("slice", (stop - start,), vector, value=start)
    parts = []
    for part in vector.arguments:
        if start < part.size and stop > 0:
            parts.append(sliced(part, max(start, 0), min(stop, part.size)))
        start, stop = start - part.size, stop - part.size
    return join(parts)


def join(parts: Sequence[Node]) -> Node:
    """Put scalars and vectors end to end."""
    runs: list[Node] = []
    for part in map(as_number, parts):
        for piece in part.arguments if part.operation == "join" else (part,):
            if runs and (merged := _merged(runs[-1], piece)):
                runs[-1] = merged
            else:
                runs.append(piece)
    shape = (sum(run.size for run in runs),)
    return filled(runs[0], shape) if len(runs) == 1 else make("join", *runs, shape=shape)


def _merged(a: Node, b: Node) -> Node | None:
    """Return two neighbours in a vector as one node, if there is one."""
    size, start = a.size + b.size, a.value
    if unfilled(a) is unfilled(b) and not unfilled(a).shape:
        return filled(unfilled(a), (size,))
    if a.is_fixed and b.is_fixed:
        return array(np.append(np.asarray(a.values), np.asarray(b.values)))
    if start + a.size != b.value or a.arguments != b.arguments:
        return None
    operations = {a.operation, b.operation}
    if operations <= {"column", "columns"}:
        return columns(int(start), size)
    if operations <= {"entry", "slice"} and len(a.arguments[0].shape) == 1:
        return sliced(a.arguments[0], int(start), int(start) + size)
    return None


def padded(node: Node, start: int, size: int) -> Node:
    """Put a scalar or a vector at `start` in a vector of zeros."""
    after = size - start - node.size
    parts = (filled(ZERO, (start,)), node, filled(ZERO, (after,)))
    return join([part for part in parts if part.size])


def shifted(vector: Node, offset: int, fill: Node | None = None) -> Node:
    """Return the vector whose entry i is entry i + offset: cyclic, or `fill` past the ends."""
    size = vector.size
    offset = offset % size if fill is None else max(-size, min(size, offset))
    if offset == 0:
        return vector
    outside = sliced(vector, 0, offset) if fill is None else filled(fill, (abs(offset),))
    if abs(offset) == size:
        return outside
    kept = sliced(vector, max(offset, 0), size + min(offset, 0))
    return join([kept, outside] if offset > 0 else [outside, kept])


def rows(vectors: Sequence[Node]) -> Node:
    """Make a matrix of vectors of one size."""
    return _made("rows", (len(vectors), vectors[0].size), *vectors)


def transposed(matrix: Node) -> Node:
    """Swap rows and columns."""
    if matrix.operation == "fill":
        return filled(unfilled(matrix), matrix.shape[::-1])
    if matrix.operation in ("transpose", "diag"):
        return matrix if matrix.operation == "diag" else matrix.arguments[0]
    return _made("transpose", matrix.shape[::-1], matrix)


def diag(node: Node) -> Node:
    """Return the matrix with a vector on its diagonal, or the diagonal of a square matrix."""
    if len(node.shape) == 1:
        return _made("diag", node.shape * 2, node)
    if node.operation == "diag":
        return node.arguments[0]
    return join([entry(entry(node, index), index) for index in range(node.shape[0])])


def outer(a: Node, b: Node) -> Node:
    """Return the matrix of the products of two vectors' entries."""
    return matmul(transposed(rows([a])), rows([b]))


def reduced(operation: str, node: Node) -> Node:
    """Return the "sum", "prod", "least" or "greatest" of all entries."""
    if node.shape == (1,):
        return entry(node, 0)
    if (same := unfilled(node)).shape:
        return _made(operation, (), node)
    repeat = {"sum": "mul", "prod": "pow"}.get(operation)
    return apply(repeat, same, constant(node.size)) if repeat else same


def matmul(a: Node, b: Node) -> Node:
    """Multiply vectors and matrices."""
    if not (a.shape and b.shape) or a.shape[-1] != b.shape[0]:
        mend = "The left one needs as many columns as the right one has rows."
        raise ShapeError(
            f"'@' cannot multiply {described(a.shape)} by {described(b.shape)}",
            mend if a.shape and b.shape else "To multiply by a scalar, write '*'.",
        )
    shape = a.shape[:-1] + b.shape[1:]
    if unfilled(a) is ZERO or unfilled(b) is ZERO:
        return filled(ZERO, shape)
    if not shape:
        return _dot(a, b) if a.is_fixed else _dot(b, a)
    if len(a.shape) == 1:
        return matmul(transposed(b), a)
    if len(shape) == 2:
        return _made("matmul", shape, a, b)
    # A vector goes through each factor in turn, so that no matrix is formed at each point.
    factors = [a]
    for _ in range(MAX_FACTORS):
        if not factors:
            return b
        if (last := factors.pop()).operation == "matmul":
            factors += last.arguments
        else:
            b = _applied(last, b)
    for factor in reversed(factors):
        b = _applied(factor, b)
    return b


def _dot(a: Node, b: Node) -> Node:
    if a.data is None:
        return reduced("sum", apply("mul", a, b))
    return _made("matmul", (), a, b)


def _applied(matrix: Node, vector: Node) -> Node:
    if matrix.operation == "diag":
        return apply("mul", matrix.arguments[0], vector)
    data = matrix.data
    if data is not None and np.array_equal(data, np.diag(data.diagonal())):
        return apply("mul", array(data.diagonal()), vector)
    return _made("matmul", matrix.shape[:1], matrix, vector)


def rebuilt(node: Node, arguments: Sequence[Node]) -> Node:
    """Apply the operation of a node, which is one of `KERNELS`, to other arguments."""
    first, start = arguments[0], int(node.value)
    match node.operation:
        case "fill":
            return filled(first, node.shape)
        case "entry":
            return entry(first, start)
        case "slice":
            return sliced(first, start, start + node.size)
        case "join":
            return join(arguments)
        case "rows":
            return rows(arguments)
        case "transpose":
            return transposed(first)
        case "diag":
            return diag(first)
        case "matmul":
            return matmul(*arguments)
    return reduced(node.operation, first)
