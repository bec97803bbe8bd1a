"""The diagonal and the trace of a Jacobian, at about the cost of the vector formula itself.

A Jacobian is carried from the columns up to the root as a sum of terms of two kinds. One is
L diag(g) C, with constant matrices L and C, which shifts, lists and constant matrices only
rearrange. The other is an outer product, which a scalar such as a norm leaves in a vector.
A formula that fits neither is differentiated along each column in turn.
"""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from solver.problem.formulas import arrays
from solver.problem.formulas.algebra import apply
from solver.problem.formulas.derivatives import NONLINEAR_REDUCTIONS, along, is_zero, scaled
from solver.problem.formulas.kernels import KERNELS
from solver.problem.formulas.nodes import (
    ONE,
    ZERO,
    Array,
    Node,
    array,
    columns,
    filled,
    ordered,
    unfilled,
)

# With more terms than this for each column, differentiating column by column is cheaper.
MAX_TERMS_PER_COLUMN = 16
# A selection of more separate runs of entries than this is a product with a matrix.
MAX_RUNS = 4

_add = partial(apply, "add")


class _Scaling(NamedTuple):
    """left @ diag(scale) @ right. A scalar node counts as a vector of one entry."""

    left: Array
    scale: Node
    right: Array


class _Outer(NamedTuple):
    """The outer product of a vector of the node's size and one with an entry a column."""

    left: Node
    right: Node


_Term = _Scaling | _Outer


class _UnstructuredError(Exception):
    """The Jacobian is no short sum of terms."""


def divergence(vector: Node) -> Node:
    """Return the divergence of a vector of d entries along the first d columns."""
    try:
        terms = _terms(vector, vector.size)
    except _UnstructuredError:
        return arrays.reduced("sum", _by_columns(vector, np.eye(vector.size)))
    traces = [arrays.matmul(*term) for term in terms if isinstance(term, _Outer)]
    weighted = [
        (weights, term.scale)
        for term in terms
        if isinstance(term, _Scaling)
        and (weights := np.einsum("ir,ri->r", term.left, term.right)).any()
    ]
    # The entries of a list leave many scalars, which one product adds up.
    if len(singles := [each for each in weighted if each[1].size == 1]) > MAX_RUNS:
        together = np.hstack([w for w, _ in singles]), arrays.join([s for _, s in singles])
        weighted = [together, *(each for each in weighted if each[1].size > 1)]
    traces += [_only(_times(weights[None], scale)) for weights, scale in weighted]
    return reduce(_add, traces, ZERO)


def own_slopes(vector: Node, directions: Array) -> Node:
    """Return the derivative of each entry k along column k of `directions` (d, entries)."""
    try:
        terms = _terms(vector, len(directions))
    except _UnstructuredError:
        return _by_columns(vector, directions)
    diagonals = (
        apply("mul", term.left, _times(directions.T, term.right))
        if isinstance(term, _Outer)
        else _times(term.left * (term.right @ directions).T, term.scale)
        for term in terms
    )
    return reduce(_add, diagonals, filled(ZERO, vector.shape))


def _by_columns(vector: Node, directions: Array) -> Node:
    entries = (arrays.entry(vector, index) for index in range(vector.size))
    return arrays.join([along(f, array(way)) for f, way in zip(entries, directions.T, strict=True)])


def _terms(root: Node, count: int) -> list[_Term]:
    axes = columns(0, count).columns
    found: dict[Node, list[_Term]] = {}
    for node in ordered([root]):
        if not node.columns & axes:
            found[node] = []
        elif len(node.shape) == 2:
            raise _UnstructuredError
        elif not node.arguments:
            found[node] = [_constant(np.eye(node.size, count, int(node.value)))]
        else:
            found[node] = _collected(
                term
                for index, argument in enumerate(node.arguments)
                for term in _through(node, index, found[argument])
            )
            if len(found[node]) > MAX_TERMS_PER_COLUMN * count:
                raise _UnstructuredError
    return found[root]


def _constant(jacobian: Array) -> _Scaling:
    size = len(jacobian)
    return _Scaling(np.eye(size), filled(ONE, (size,)), jacobian)


def _through(node: Node, index: int, terms: list[_Term]) -> Iterator[_Term]:
    """Carry the terms of an argument's Jacobian into that of the node."""
    if not terms:
        return
    size = node.arguments[index].size
    if node.operation in NONLINEAR_REDUCTIONS:
        yield from (_mapped(np.ones((1, size)), _sloped(node, index, term)) for term in terms)
    elif node.operation in KERNELS:
        matrix = _matrix_of(node, index)
        yield from (_mapped(matrix, term) for term in terms)
    elif size == node.size:
        yield from (_sloped(node, index, term) for term in terms)
    else:
        yield from (_sloped(node, index, _mapped(np.ones((node.size, 1)), t)) for t in terms)


def _matrix_of(node: Node, index: int) -> Array:
    """Return the constant matrix by which a linear operation maps one of its arguments."""
    size = node.arguments[index].size
    if node.operation in ("sum", "fill"):
        return np.ones((node.size, size))
    if node.operation in ("entry", "slice"):
        return np.eye(node.size, size, int(node.value))
    if node.operation == "join":
        return np.eye(node.size, size, -sum(part.size for part in node.arguments[:index]))
    if (factor := node.arguments[0].values) is None:
        raise _UnstructuredError
    return factor.reshape(node.size, size)


def _mapped(matrix: Array, term: _Term) -> _Term:
    if isinstance(term, _Outer):
        return _Outer(_times(matrix, term.left), term.right)
    return _Scaling(matrix @ term.left, term.scale, term.right)


def _sloped(node: Node, index: int, term: _Term) -> _Term:
    """Multiply each row of a term by the node's slope in that entry."""

    def times_slope(vector: Node) -> Node:
        rate = _only(vector) if vector.size == 1 else vector
        return filled(scaled(node, index, rate), vector.shape)

    if isinstance(term, _Outer):
        return _Outer(times_slope(term.left), term.right)
    left, scale, right = term
    slope = times_slope(filled(ONE, left.shape[:1]))
    if (fixed := slope.values) is not None:
        return _Scaling(fixed[:, None] * left, scale, right)
    if (np.count_nonzero(left, axis=1) <= 1).all():
        picked = right[np.abs(left).argmax(axis=1)] * left.any(axis=1, keepdims=True)
        return _Scaling(np.eye(len(left)), times_slope(_times(left, scale)), picked)
    if not unfilled(slope).shape:
        return _Scaling(left, times_slope(scale), right)
    row, place = np.unravel_index(np.abs(left).argmax(), left.shape)
    factors = left[:, place] / left[row, place]
    if not np.allclose(np.outer(factors, left[row]), left, rtol=1e-14, atol=0):
        raise _UnstructuredError
    return _Outer(times_slope(array(factors)), _times(right.T * left[row], scale))


def _collected(terms: Iterable[_Term]) -> list[_Term]:
    """Drop the parts of terms that are 0, and add up the terms that are alike."""
    constants: list[Array] = []
    scalings: dict[tuple[bytes, bytes], _Scaling] = {}
    outers: dict[Node, Node] = {}
    for term in terms:
        if isinstance(term, _Outer):
            outers[term.right] = _add(outers.get(term.right, ZERO), term.left)
        elif (fixed := term.scale.values) is not None:
            constants.append(term.left * fixed @ term.right)
        elif (used := term.left.any(axis=0) & term.right.any(axis=1)).any():
            left, right = term.left[:, used], term.right[used]
            scale = _times(np.eye(term.scale.size)[used], term.scale)
            key = (left + 0.0).tobytes(), (right + 0.0).tobytes()
            if key in scalings:
                scale = _add(scalings[key].scale, scale)
            scalings[key] = _Scaling(left, scale, right)
    return [
        *([_constant(np.sum(constants, axis=0))] if constants else []),
        *scalings.values(),
        *(_Outer(left, right) for right, left in outers.items() if not is_zero(left)),
    ]


def _only(vector: Node) -> Node:
    return arrays.entry(vector, 0)


def _times(matrix: Array, vector: Node) -> Node:
    """Return matrix @ vector, as slices where the matrix only picks and scales entries."""
    counts = np.count_nonzero(matrix, axis=1)
    picks = np.where(counts, np.abs(matrix).argmax(axis=1), -1)
    continues = np.where(picks[:-1] < 0, picks[1:] < 0, np.diff(picks) == 1)
    runs = np.split(picks, np.flatnonzero(~continues) + 1)
    if vector.size == 1:
        return apply("mul", array(matrix[:, 0]), _only(vector))
    if counts.max() > 1 or len(runs) > MAX_RUNS:
        return arrays.matmul(array(matrix), vector)
    parts = [
        filled(ZERO, run.shape) if run[0] < 0 else _run(vector, int(run[0]), len(run))
        for run in runs
    ]
    return apply("mul", arrays.join(parts), array(np.where(counts, matrix.sum(axis=1), 1.0)))


def _run(vector: Node, start: int, count: int) -> Node:
    return (
        arrays.entry(vector, start) if count == 1 else arrays.sliced(vector, start, start + count)
    )
