"""Symbolic differentiation. Jumps have derivative 0."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from solver.problem.formulas import arrays
from solver.problem.formulas.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    array,
    columns,
    constant,
    filled,
    look_up,
    ordered,
    rebuilt,
    unfilled,
)
from solver.problem.formulas.kernels import KERNELS

_add, _sub, _mul, _div, _neg = (partial(apply, o) for o in ("add", "sub", "mul", "div", "neg"))


def _bell(x: Node) -> Node:
    return _mul(constant(2 / math.sqrt(math.pi)), apply("exp", _neg(_mul(x, x))))


def _arc(x: Node) -> Node:
    return _div(ONE, apply("sqrt", _sub(ONE, _mul(x, x))))


def _radius_squared(y: Node, x: Node) -> Node:
    return _add(_mul(x, x), _mul(y, y))


def _product_of_others(product: Node, vector: Node) -> Node:
    vanishes = apply("eq", vector, ZERO)
    rest = arrays.reduced("prod", apply("where", vanishes, ONE, vector))
    alone = apply("eq", arrays.reduced("sum", vanishes), ONE)
    return apply("where", vanishes, _mul(rest, alone), _div(product, vector))


NONLINEAR_REDUCTIONS = frozenset({"prod", "least", "greatest"})
# For each operation f, its slope with respect to each argument, given f and the arguments.
_SLOPES: dict[str, tuple[Callable[..., Node], ...]] = {
    "mul": (lambda f, a, b: b, lambda f, a, b: a),
    "div": (lambda f, a, b: _div(ONE, b), lambda f, a, b: _neg(_div(f, b))),
    "pow": (
        lambda f, a, b: _mul(b, apply("pow", a, _sub(b, ONE))),
        lambda f, a, b: apply("where", apply("eq", a, ZERO), ZERO, _mul(f, apply("log", a))),
    ),
    "mod": (lambda f, a, b: ONE, lambda f, a, b: _neg(apply("floor", _div(a, b)))),
    "atan2": (
        lambda f, y, x: _div(x, _radius_squared(y, x)),
        lambda f, y, x: _neg(_div(y, _radius_squared(y, x))),
    ),
    "prod": (_product_of_others,),
    "sin": (lambda f, x: apply("cos", x),),
    "cos": (lambda f, x: _neg(apply("sin", x)),),
    "tan": (lambda f, x: _add(ONE, _mul(f, f)),),
    "asin": (lambda f, x: _arc(x),),
    "acos": (lambda f, x: _neg(_arc(x)),),
    "atan": (lambda f, x: _div(ONE, _add(ONE, _mul(x, x))),),
    "sinh": (lambda f, x: apply("cosh", x),),
    "cosh": (lambda f, x: apply("sinh", x),),
    "tanh": (lambda f, x: _sub(ONE, _mul(f, f)),),
    "exp": (lambda f, x: f,),
    "log": (lambda f, x: _div(ONE, x),),
    "sqrt": (lambda f, x: _div(constant(0.5), f),),
    "abs": (lambda f, x: apply("sign", x),),
    "erf": (lambda f, x: _bell(x),),
    "erfc": (lambda f, x: _neg(_bell(x)),),
}


def differentiate(root: Node, variable: Node) -> Node:
    """Return the derivative of `root` with respect to a scalar leaf."""
    if variable.operation == "column":
        return along(root, ONE, int(variable.value))
    return _carried(root, lambda leaf: ONE if leaf is variable else ZERO)


def along(root: Node, direction: Node, first: int = 0) -> Node:
    """Return the derivative of `root` as the columns from `first` on move at `direction`."""

    def seed(leaf: Node) -> Node:
        start = int(leaf.value) - first
        low, high = max(start, 0), min(start + leaf.size, direction.size)
        if not leaf.columns or low >= high:
            return ZERO
        if not leaf.shape:
            return arrays.entry(direction, low) if direction.shape else direction
        moving = arrays.sliced(direction, low, high) if direction.shape else direction
        return arrays.padded(moving, low - start, leaf.size)

    return _carried(root, seed)


def _carried(root: Node, seed: Callable[[Node], Node]) -> Node:
    """Carry the rates of the leaves up to the root."""
    rates: dict[Node, Node] = {}
    for node in ordered([root]):
        inner = [rates[argument] for argument in node.arguments]
        moves = not all(map(is_zero, inner))
        rate = _rate(node, inner) if moves else ZERO if inner else seed(node)
        rates[node] = filled(rate, node.shape)
    return rates[root]


def is_zero(node: Node) -> bool:
    """Tell whether every entry is the constant 0."""
    return unfilled(node) is ZERO


def is_flat(node: Node) -> bool:
    """Tell whether a node only ever jumps."""
    return node.is_condition or node.operation in ("sign", "floor")


def _rate(node: Node, inner: list[Node]) -> Node:
    operation, arguments = node.operation, node.arguments
    if is_flat(node):
        return ZERO
    if operation in ("add", "sub", "neg"):
        return apply(operation, *inner)
    if operation == "where":
        return apply("where", arguments[0], *inner[1:])
    if operation in ("min", "max"):
        return apply("where", _takes_first(node), *inner)
    if operation == "matmul":
        return _add(arrays.matmul(inner[0], arguments[1]), arrays.matmul(arguments[0], inner[1]))
    if operation in NONLINEAR_REDUCTIONS:
        return arrays.reduced("sum", scaled(node, 0, inner[0]))
    if operation in KERNELS:
        return rebuilt(node, inner)
    return reduce(_add, (scaled(node, i, r) for i, r in enumerate(inner) if not is_zero(r)))


def _takes_first(node: Node) -> Node:
    return apply("lt", *(node.arguments if node.operation == "min" else node.arguments[::-1]))


def scaled(node: Node, index: int, rate: Node) -> Node:
    """Multiply a rate, entry by entry, by the slope of a node with respect to one argument."""
    operation, arguments = node.operation, node.arguments
    if is_flat(node) or (operation == "where" and index == 0):
        return ZERO
    if operation in ("add", "sub", "neg"):
        return _neg(rate) if operation == "neg" or (operation, index) == ("sub", 1) else rate
    if operation in ("where", "min", "max"):
        condition = arguments[0] if operation == "where" else _takes_first(node)
        is_last = index == len(arguments) - 1
        return apply("where", condition, *((ZERO, rate) if is_last else (rate, ZERO)))
    if operation in ("least", "greatest"):
        # Entries that tie share the slope.
        chosen = apply("eq", arguments[0], node)
        return apply("where", chosen, _div(rate, arrays.reduced("sum", chosen)), ZERO)
    return _chain(_slope(node, index), rate)


def _slope(node: Node, index: int) -> Node:
    if node.lookup is not None:
        return look_up(node.lookup.derivative(index), *node.arguments)
    return _SLOPES[node.operation][index](node, *node.arguments)


def _chain(slope: Node, rate: Node) -> Node:
    # In sqrt(max(x, 0)) the slope is infinite where the rate is 0: keep that product at 0.
    if rate.operation == "where" and ZERO in rate.arguments[1:]:
        condition, *branches = rate.arguments
        return apply("where", condition, *(b if b is ZERO else _mul(slope, b) for b in branches))
    if rate.data is not None and not rate.data.all():
        return apply("where", rate, _mul(slope, rate), ZERO)
    return _mul(slope, rate)


def gradient(root: Node, count: int, first: int = 0) -> Node:
    """Return the gradient of a scalar along `count` columns, in one sweep from the root down."""
    wanted = columns(first, count).columns
    weights = {root: ONE}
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
