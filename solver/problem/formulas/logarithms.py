"""The logarithm of a density, written so that it stays finite where the density underflows."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from solver.problem.formulas import arrays
from solver.problem.formulas.algebra import split_factor
from solver.problem.formulas.formula import Formula
from solver.problem.formulas.graph import (
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    filled,
    ordered,
    rebuilt,
)
from solver.problem.formulas.intervals import intervals

# Stands in for the logarithm of 0 where that is subtracted from itself. It is finite in float32.
LOWEST = -1e30
# From here on, this many levels of Laplace's continued fraction give erfc to 1e-14
# (Abramowitz and Stegun, 7.1.14). Below, erfc is far from underflow in float32.
ERFC_TAIL, ERFC_LEVELS = 6.0, 12

_add, _sub, _mul, _div, _neg, _exp, _log, _abs = (
    partial(apply, name) for name in ("add", "sub", "mul", "div", "neg", "exp", "log", "abs")
)
# Sums without these lose nothing if they are taken as they are.
_STEEP = frozenset({"exp", "pow", "prod", "cosh", "erfc", "erf", "tanh"})
_REARRANGING = frozenset({"fill", "entry", "slice", "join"})


class _Signed(NamedTuple):
    """A value as sign * exp(log)."""

    log: Node
    sign: Node = ONE


def logarithm(formula: Formula) -> Formula:
    """Return a formula for the logarithm, which is -inf wherever the formula is not positive."""
    bounds = intervals(formula.node)
    found: dict[Node, _Signed] = {}
    steep: set[Node] = set()
    for node in ordered([formula.node]):
        if node.operation in _STEEP or not steep.isdisjoint(node.arguments):
            steep.add(node)
        signed = _rewritten(node, [found[a] for a in node.arguments]) if node in steep else None
        positive = bounds[node][0] >= 0
        log, sign = signed or (_log(node if positive else _abs(node)), apply("sign", node))
        found[node] = _Signed(
            filled(log, node.shape), filled(ONE if positive else sign, node.shape)
        )
    log, sign = found[formula.node]
    return Formula(apply("where", apply("lt", ZERO, sign), log, constant(-math.inf)))


def _rewritten(node: Node, parts: list[_Signed]) -> _Signed | None:
    operation, arguments = node.operation, node.arguments
    logs, signs = [part.log for part in parts], [part.sign for part in parts]
    if operation in _REARRANGING:
        return _Signed(rebuilt(node, logs), rebuilt(node, signs))
    if operation == "where":
        return _Signed(*(apply("where", arguments[0], *each[1:]) for each in (logs, signs)))
    if operation in ("add", "sub"):
        return _sigmoid(node) or _sum(
            parts[0], parts[1] if operation == "add" else _minus(parts[1])
        )
    if operation in ("min", "max", "least", "greatest"):
        unsigned = all(sign is filled(ONE, sign.shape) for sign in signs)
        return _Signed(rebuilt(node, logs)) if unsigned else None
    if operation == "matmul" and not node.shape:
        return _total(_product(*parts))
    if operation == "pow":
        return _Signed(_mul(arguments[1], logs[0]), apply("pow", signs[0], arguments[1]))
    if operation in _OF_ARGUMENT:
        return _Signed(_OF_ARGUMENT[operation](arguments[0]))
    return _OF_LOGARITHMS[operation](*parts) if operation in _OF_LOGARITHMS else None


def _minus(a: _Signed) -> _Signed:
    return _Signed(a.log, _neg(a.sign))


def _product(a: _Signed, b: _Signed) -> _Signed:
    return _Signed(_add(a.log, b.log), _mul(a.sign, b.sign))


def _sum(a: _Signed, b: _Signed) -> _Signed:
    top = apply("max", apply("max", a.log, b.log), constant(LOWEST))
    return _scaled_up(_add(_scaled_down(a, top), _scaled_down(b, top)), top)


def _total(vector: _Signed) -> _Signed:
    top = apply("max", arrays.reduced("greatest", vector.log), constant(LOWEST))
    return _scaled_up(arrays.reduced("sum", _scaled_down(vector, top)), top)


def _scaled_down(a: _Signed, top: Node) -> Node:
    return _mul(a.sign, _exp(_sub(a.log, top)))


def _scaled_up(value: Node, top: Node) -> _Signed:
    return _Signed(_add(top, _log(_abs(value))), apply("sign", value))


def _sigmoid(node: Node) -> _Signed | None:
    """Rewrite c (1 + erf(z)) and c (1 + tanh(z)), which would cancel to 0 for negative z."""
    level, other = sorted(node.arguments, key=lambda a: a.constant is None)
    step, factor = split_factor(other)
    if step.operation not in ("erf", "tanh") or abs(level.constant or 0) != abs(factor):
        return None
    flips = [
        -1 if node.operation == "sub" and a is node.arguments[1] else 1 for a in (level, other)
    ]
    size, factor = flips[0] * level.value, flips[1] * factor
    z = _mul(step.arguments[0], constant(-factor / size))
    log = _log_erfc(z) if step.operation == "erf" else _sub(_neg(z), _log_cosh(z))
    return _Signed(_add(log, constant(math.log(abs(size)))), ONE if size > 0 else MINUS_ONE)


def _log_cosh(z: Node) -> Node:
    return _sub(_sum(_Signed(z), _Signed(_neg(z))).log, constant(math.log(2)))


def _log_erfc(z: Node) -> Node:
    edge = constant(ERFC_TAIL)
    fraction = far = apply("max", z, edge)
    for level in range(ERFC_LEVELS, 0, -1):
        fraction = _add(far, _div(constant(level / 2), fraction))
    tail = _neg(_add(_mul(far, far), _log(_mul(fraction, constant(math.sqrt(math.pi))))))
    return apply("where", apply("lt", z, edge), _log(apply("erfc", apply("min", z, edge))), tail)


_OF_ARGUMENT: dict[str, Callable[[Node], Node]] = {
    "exp": lambda z: z,
    "cosh": _log_cosh,
    "erfc": _log_erfc,
}
_OF_LOGARITHMS: dict[str, Callable[..., _Signed]] = {
    "neg": _minus,
    "abs": lambda a: _Signed(a.log),
    "sqrt": lambda a: _Signed(_mul(a.log, constant(0.5)), a.sign),
    "mul": _product,
    "div": lambda a, b: _Signed(_sub(a.log, b.log), _mul(a.sign, b.sign)),
    "sum": _total,
    "prod": lambda a: _Signed(arrays.reduced("sum", a.log), arrays.reduced("prod", a.sign)),
}
