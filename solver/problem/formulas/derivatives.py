"""Symbolic differentiation. Jumps have derivative 0."""

import math
from collections.abc import Callable
from functools import partial, reduce

from solver.problem.formulas.graph import ONE, ZERO, Node, apply, constant, look_up, ordered

_add, _sub, _mul, _div, _neg = (partial(apply, o) for o in ("add", "sub", "mul", "div", "neg"))


def _bell(x: Node) -> Node:
    return _mul(constant(2 / math.sqrt(math.pi)), apply("exp", _neg(_mul(x, x))))


def _arc(x: Node) -> Node:
    return _div(ONE, apply("sqrt", _sub(ONE, _mul(x, x))))


def _radius_squared(y: Node, x: Node) -> Node:
    return _add(_mul(x, x), _mul(y, y))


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
    """Return the derivative of `root` with respect to a leaf."""
    rates: dict[Node, Node] = {}
    for node in ordered([root]):
        inner = [rates[argument] for argument in node.arguments]
        if all(rate is ZERO for rate in inner):
            rates[node] = ONE if node is variable else ZERO
        else:
            rates[node] = _rate(node, inner)
    return rates[root]


def _rate(node: Node, inner: list[Node]) -> Node:
    operation, arguments = node.operation, node.arguments
    if node.is_condition or operation in ("sign", "floor"):
        return ZERO
    if operation in ("add", "sub", "neg"):
        return apply(operation, *inner)
    if operation == "where":
        return apply("where", arguments[0], *inner[1:])
    if operation in ("min", "max"):
        first = apply("lt", *(arguments if operation == "min" else arguments[::-1]))
        return apply("where", first, *inner)
    terms = (_chain(_slope(node, i), rate) for i, rate in enumerate(inner) if rate is not ZERO)
    return reduce(_add, terms)


def _slope(node: Node, index: int) -> Node:
    if node.lookup is not None:
        return look_up(node.lookup.derivative(index), *node.arguments)
    return _SLOPES[node.operation][index](node, *node.arguments)


def _chain(slope: Node, rate: Node) -> Node:
    # In sqrt(max(x, 0)) the slope is infinite where the rate is 0: keep that product at 0.
    if rate.operation == "where" and ZERO in rate.arguments[1:]:
        condition, *branches = rate.arguments
        return apply("where", condition, *(b if b is ZERO else _mul(slope, b) for b in branches))
    return _mul(slope, rate)
