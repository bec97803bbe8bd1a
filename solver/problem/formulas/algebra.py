"""Operations that act entry by entry, with the simplifications that keep a graph small."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from solver.problem.formulas.nodes import (
    MINUS_ONE,
    ONE,
    ZERO,
    Lookup,
    Node,
    array,
    as_number,
    common_shape,
    constant,
    filled,
    make,
    unfilled,
)
from solver.problem.formulas.operations import COMMUTATIVE, CONNECTIVES, OPERATIONS, SELECTING

# Up to this exponent, repeated squaring is quicker than `pow`.
MAX_PRODUCT_POWER = 16


def as_condition(node: Node) -> Node:
    """Turn a number into the condition that it is not 0: a scalar, if its entries are alike."""
    node = unfilled(node)
    if node.is_condition:
        return node
    if node.operation == "where" and node.arguments[1:] == (ONE, ZERO):
        return node.arguments[0]
    return unfilled(apply("ne", node, ZERO))


def look_up(lookup: Lookup, *arguments: Node) -> Node:
    """Call a table, entry by entry."""
    shape, arguments = common_shape(arguments), tuple(map(unfilled, arguments))
    if all(argument.is_fixed for argument in arguments):
        return filled(array(lookup(*map(_as_tensor, arguments)).cpu().numpy()), shape)
    return filled(make("lookup", *map(as_number, arguments), lookup=lookup), shape)


def apply(operation: str, *arguments: Node) -> Node:
    """Apply one of `OPERATIONS` entry by entry, folding constants and dropping what is idle."""
    shape = common_shape(arguments)
    if not shape:
        return _simplified(operation, arguments)
    arguments = tuple(map(unfilled, arguments))
    if any(a.shape for a in arguments) and all(a.is_fixed for a in arguments):
        tensors = [*map(_as_tensor, arguments)]
        if operation in SELECTING:
            tensors[0] = tensors[0] != 0
        return filled(array(OPERATIONS[operation].on_tensors(*tensors).numpy()), shape)
    return filled(_simplified(operation, arguments), shape)


def _as_tensor(node: Node) -> Tensor:
    return torch.from_numpy(np.asarray(node.values))


def _simplified(operation: str, arguments: tuple[Node, ...]) -> Node:
    if all(argument.operation == "constant" for argument in arguments):
        return constant(OPERATIONS[operation].scalar(*(a.value for a in arguments)))
    if operation in CONNECTIVES:
        arguments = tuple(map(as_condition, arguments))
    elif operation == "where":
        arguments = (as_condition(arguments[0]), *map(as_number, arguments[1:]))
    elif operation == "gate":
        arguments = (as_condition(arguments[0]), arguments[1])
    else:
        arguments = tuple(map(as_number, arguments))
    if operation in COMMUTATIVE:
        # The deeper operand goes first, which keeps few temporaries alive. Constants go last.
        arguments = tuple(
            sorted(arguments, key=lambda a: (a.operation != "constant", a.rank), reverse=True)
        )
    rule = _SIMPLIFICATIONS.get(operation)
    return (rule and rule(*arguments)) or make(operation, *arguments)


def split_factor(node: Node) -> tuple[Node, float]:
    """Split into a node and a constant factor."""
    if node.operation == "mul" and node.arguments[1].constant is not None:
        return node.arguments[0], node.arguments[1].value
    return (node.arguments[0], -1.0) if node.operation == "neg" else (node, 1.0)


def _add(a: Node, b: Node) -> Node | None:
    if b is ZERO:
        return a
    (left, p), (right, q) = split_factor(a), split_factor(b)
    return ZERO if left is right and p == -q else None


def _sub(a: Node, b: Node) -> Node | None:
    if b is ZERO:
        return a
    if a is ZERO:
        return apply("neg", b)
    return ZERO if a is b else None


def _neg(a: Node) -> Node | None:
    return apply("mul", a, MINUS_ONE) if split_factor(a)[0] is not a else None


def _mul(a: Node, b: Node) -> Node | None:
    if b.constant is None:
        return None
    if b is ZERO:
        return ZERO
    base, factor = split_factor(a)
    factor *= b.value
    if not 0 < abs(factor) < math.inf:
        return None
    if abs(factor) == 1:
        return base if factor > 0 else make("neg", base)
    return make("mul", base, constant(factor))


def _div(a: Node, b: Node) -> Node | None:
    return a if b is ONE or a is ZERO else None


def _pow(base: Node, exponent: Node) -> Node | None:
    power = exponent.constant
    if power == 0.5:
        return apply("sqrt", base)
    if power is None or not power.is_integer() or abs(power) > MAX_PRODUCT_POWER:
        return None
    result = ONE
    for bit in f"{int(abs(power)):b}":
        result = apply("mul", result, result)
        if bit == "1":
            result = apply("mul", result, base)
    return apply("div", ONE, result) if power < 0 else result


def _where(condition: Node, a: Node, b: Node) -> Node | None:
    if a is b or condition is ONE:
        return a
    return b if condition is ZERO else None


def _and(a: Node, b: Node) -> Node | None:
    return ZERO if b is ZERO else a if b is ONE or a is b else None


def _or(a: Node, b: Node) -> Node | None:
    return ONE if b is ONE else a if b is ZERO or a is b else None


_SIMPLIFICATIONS: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "neg": _neg,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "where": _where,
    "and": _and,
    "or": _or,
}
