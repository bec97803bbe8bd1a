"""Bounds on the values of formulas, by interval arithmetic. One pair serves all entries."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from solver.problem.formulas.nodes import Node, ordered
from solver.problem.formulas.operations import OPERATIONS

Interval = tuple[float, float]

_ALL, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)
_RANGES = {"time": _POSITIVE, "sin": _UNIT, "cos": _UNIT, "cosh": (1.0, math.inf)}
_MONOTONE = frozenset({"neg", "exp", "tanh", "erf", "erfc", "atan", "sinh", "sign", "floor"})
_PICKING = frozenset({"fill", "entry", "slice", "join", "rows", "transpose", "least", "greatest"})


def intervals(root: Node, ranges: Sequence[Interval] = ()) -> dict[Node, Interval]:
    """Bound each node under a root where it is defined, given the ranges of the first columns."""
    found: dict[Node, Interval] = {}
    for node in ordered([root]):
        if (values := node.values) is not None:
            low, high = float(np.min(values)), float(np.max(values))
        elif node.operation in ("column", "columns"):
            own = ranges[int(node.value) :][: node.size]
            low, high = _hull(*own) if len(own) == node.size else _ALL
        else:
            low, high = _bounded(node, [found[argument] for argument in node.arguments])
        found[node] = (low, high) if low <= high else _ALL
    return found


def _bounded(node: Node, parts: list[Interval]) -> Interval:
    operation = node.operation
    if node.is_condition:
        return 0.0, 1.0
    if operation in _PICKING:
        return _hull(*parts)
    if operation in _MONOTONE:
        ends = [OPERATIONS[operation].scalar(end) for end in parts[0]]
        return min(ends), max(ends)
    if operation == "mul" and node.arguments[0] is node.arguments[1]:
        return _product(_size(parts[0]), _size(parts[0]))
    if operation in ("sum", "matmul"):
        count = node.arguments[0].size if operation == "sum" else node.arguments[1].shape[0]
        return _product(parts[0] if operation == "sum" else _product(*parts), (count, count))
    return _RULES[operation](*parts) if operation in _RULES else _RANGES.get(operation, _ALL)


def _hull(*parts: Interval) -> Interval:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _size(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _product(a: Interval, b: Interval) -> Interval:
    corners = [p * q if p and q else 0.0 for p in a for q in b]
    return min(corners), max(corners)


def _quotient(a: Interval, b: Interval) -> Interval:
    if b[0] < 0 or b[1] == 0:
        return _ALL
    return _product(a, (1 / b[1], 1 / b[0] if b[0] else math.inf))


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _product,
    "div": _quotient,
    "abs": _size,
    "sqrt": lambda a: (math.sqrt(max(a[0], 0)), math.sqrt(max(a[1], 0))),
    "pow": lambda a, b: _POSITIVE if a[0] >= 0 or (b[0] == b[1] and b[0] % 2 != 1) else _ALL,
    "prod": lambda a: _POSITIVE if a[0] >= 0 else _ALL,
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "where": lambda _, a, b: _hull(a, b),
}
