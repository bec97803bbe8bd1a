"""Symbolic gradients, by reverse accumulation."""

from functools import partial

import numpy as np

from solver.problem.formulas import arrays
from solver.problem.formulas.branches import needed_where
from solver.problem.formulas.derivatives import is_zero, scaled
from solver.problem.formulas.graph import ONE, ZERO, Node, apply, array, columns, filled, ordered

_add, _mul = partial(apply, "add"), partial(apply, "mul")


def gradient(root: Node, count: int, first: int = 0) -> Node:
    """Return the gradient of a scalar along `count` columns, in one sweep from the root down."""
    wanted = columns(first, count).columns
    weights, needed = {root: ONE}, needed_where([root])
    singles, total = [ZERO] * count, filled(ZERO, (count,))
    for node in reversed(ordered([root])):
        weight = weights.pop(node, ZERO)
        if is_zero(weight) or not node.columns & wanted:
            continue
        start = int(node.value) - first
        if node.operation == "column":
            singles[start] = weight
        elif node.operation == "columns":
            part = arrays.sliced(weight, max(-start, 0), min(node.size, count - start))
            total = _add(total, arrays.padded(part, max(start, 0), count))
        elif weight.operation != "where" or weight.arguments[0] is not needed[node]:
            # In a branch that is not taken a slope may be NaN, which a weight of 0 would not hide.
            weight = apply("where", needed[node], weight, ZERO)
        for index, argument in enumerate(node.arguments):
            if argument.columns & wanted:
                share = filled(_pulled_back(node, index, weight), argument.shape)
                weights[argument] = _add(weights.get(argument, ZERO), share)
    return _add(total, arrays.join(singles))


def _pulled_back(node: Node, index: int, weight: Node) -> Node:
    """Turn the gradient with respect to a node into that with respect to one argument."""
    operation, argument = node.operation, node.arguments[index]
    if operation == "sum":
        return weight
    if operation == "fill":
        return arrays.reduced("sum", weight)
    if operation in ("entry", "slice", "rows", "join"):
        return _rearranged_back(node, index, weight)
    if operation in ("transpose", "diag"):
        return (arrays.transposed if operation == "transpose" else arrays.diag)(weight)
    if operation == "matmul":
        return _pulled_through_product(*node.arguments, index=index, weight=weight)
    share = scaled(node, index, weight)
    if node.shape and not argument.shape:
        return arrays.reduced("sum", filled(share, node.shape))
    return share


def _rearranged_back(node: Node, index: int, weight: Node) -> Node:
    argument = node.arguments[index]
    if node.operation == "rows":
        return arrays.entry(weight, index)
    if node.operation == "join":
        start = sum(part.size for part in node.arguments[:index])
        if argument.shape:
            return arrays.sliced(weight, start, start + argument.size)
        return arrays.entry(weight, start)
    if len(argument.shape) == 2:
        return arrays.outer(array(np.arange(argument.shape[0]) == node.value), weight)
    return arrays.padded(weight, int(node.value), argument.size)


def _pulled_through_product(*factors: Node, index: int, weight: Node) -> Node:
    a, b = factors
    if not weight.shape:
        return _mul(factors[1 - index], weight)
    if index == 1:
        return arrays.matmul(arrays.transposed(a), weight)
    return (
        arrays.matmul(weight, arrays.transposed(b))
        if len(b.shape) == 2
        else arrays.outer(weight, b)
    )
