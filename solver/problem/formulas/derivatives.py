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
        if not leaf.columns:
            return ZERO
        start = int(leaf.value) - first
        low, high = max(start, 0), min(start + leaf.size, direction.size)
        if low >= high:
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
    if slope.columns and (rate.operation == "join" or rate.data is not None):
        parts = rate.arguments or (rate,)
        moving = [np.ones(p.size) if p.values is None else p.values != 0 for p in parts]
        mask = array(np.hstack(moving) if rate.arguments else moving[0])
        return apply("where", mask, _mul(slope, rate), ZERO)
    return _mul(slope, rate)
