"""Formulas as a graph in which equal subexpressions are one node.

Sharing keeps definitions that double (a1 = a0 + a0, ...) linear in size. Nothing that walks the
graph recurses, because a long sum is as deep as it is long.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol
from weakref import WeakValueDictionary
from zlib import crc32

import torch
from torch import Tensor

from solver.problem.formulas.operations import COMMUTATIVE, COMPARISONS, CONNECTIVES, OPERATIONS

# Up to this exponent, repeated squaring is quicker than `pow`.
MAX_PRODUCT_POWER = 16


class Lookup(Protocol):
    """A function given by data. It must be hashable."""

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Evaluate at arguments of shape (N,) or ()."""

    def derivative(self, argument: int) -> "Lookup":
        """Differentiate with respect to one argument."""


class Node:
    """An operation on other nodes, or a leaf. Make nodes with this module's functions only."""

    __slots__ = (
        "__weakref__",
        "arguments",
        "columns",
        "lookup",
        "operation",
        "rank",
        "uses_step",
        "uses_tables",
        "uses_time",
        "value",
    )

    def __init__(
        self, operation: str, arguments: tuple["Node", ...], value: float, lookup: Lookup | None
    ) -> None:
        self.operation = operation
        self.arguments = arguments
        self.value = value  # of a constant; or the index of a column
        self.lookup = lookup
        self.columns: int = 1 << int(value) if operation == "column" else 0  # a bit set
        self.uses_time: bool = operation == "time"
        self.uses_step: bool = operation == "step"
        self.uses_tables: bool = lookup is not None
        depth, fingerprint = 0, hash((crc32(operation.encode()), value))
        for argument in arguments:
            self.columns |= argument.columns
            self.uses_time |= argument.uses_time
            self.uses_step |= argument.uses_step
            self.uses_tables |= argument.uses_tables
            depth = max(depth, argument.rank[0] + 1)
            fingerprint = hash((fingerprint, argument.rank[1]))
        # Orders operands the same way in every process, so results repeat to the last bit.
        self.rank: tuple[int, int] = (depth, fingerprint)

    @property
    def constant(self) -> float | None:
        """The value, if it depends on nothing."""
        return self.value if self.operation == "constant" else None

    @property
    def is_condition(self) -> bool:
        """Whether it evaluates to booleans."""
        return self.operation in COMPARISONS or self.operation in CONNECTIVES


_LIVING: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()


def _node(
    operation: str, *arguments: Node, value: float = 0.0, lookup: Lookup | None = None
) -> Node:
    key = (operation, value, lookup, *map(id, arguments))
    node = _LIVING.get(key)
    if node is None:
        node = _LIVING[key] = Node(operation, arguments, value, lookup)
    return node


def constant(value: float) -> Node:
    """Make a number. Adding 0.0 leaves a single zero, without a sign."""
    return _node("constant", value=float(value) + 0.0)


def column(index: int) -> Node:
    """Make an axis or a parameter."""
    return _node("column", value=index)


ZERO, ONE, MINUS_ONE = constant(0), constant(1), constant(-1)
TIME, STEP = _node("time"), _node("step")


def as_number(node: Node) -> Node:
    """Turn a condition into 1 or 0."""
    return _node("where", node, ONE, ZERO) if node.is_condition else node


def as_condition(node: Node) -> Node:
    """Turn a number into the condition that it is not 0."""
    if node.is_condition:
        return node
    if node.operation == "where" and node.arguments[1:] == (ONE, ZERO):
        return node.arguments[0]
    return apply("ne", node, ZERO)


def look_up(lookup: Lookup, *arguments: Node) -> Node:
    """Call a table."""
    if all(argument.constant is not None for argument in arguments):
        values = torch.tensor([argument.value for argument in arguments], dtype=torch.float64)
        return constant(float(lookup(*values)))
    return _node("lookup", *map(as_number, arguments), lookup=lookup)


def apply(operation: str, *arguments: Node) -> Node:
    """Apply one of `OPERATIONS`, folding constants and dropping what has no effect."""
    if all(argument.operation == "constant" for argument in arguments):
        return constant(OPERATIONS[operation].scalar(*(a.value for a in arguments)))
    if operation in CONNECTIVES:
        arguments = tuple(map(as_condition, arguments))
    elif operation == "where":
        arguments = (as_condition(arguments[0]), *map(as_number, arguments[1:]))
    elif operation != "gate":
        arguments = tuple(map(as_number, arguments))
    if operation in COMMUTATIVE:
        # The deeper operand goes first, which keeps few temporaries alive. Constants go last.
        arguments = tuple(
            sorted(arguments, key=lambda a: (a.operation != "constant", a.rank), reverse=True)
        )
    rule = _SIMPLIFICATIONS.get(operation)
    return (rule and rule(*arguments)) or _node(operation, *arguments)


def _scaled(node: Node) -> tuple[Node, float]:
    """Split into a node and a constant factor."""
    if node.operation == "mul" and node.arguments[1].constant is not None:
        return node.arguments[0], node.arguments[1].value
    return (node.arguments[0], -1.0) if node.operation == "neg" else (node, 1.0)


def _add(a: Node, b: Node) -> Node | None:
    if b is ZERO:
        return a
    (left, p), (right, q) = _scaled(a), _scaled(b)
    return ZERO if left is right and p == -q else None


def _sub(a: Node, b: Node) -> Node | None:
    if b is ZERO:
        return a
    if a is ZERO:
        return apply("neg", b)
    return ZERO if a is b else None


def _neg(a: Node) -> Node | None:
    return apply("mul", a, MINUS_ONE) if _scaled(a)[0] is not a else None


def _mul(a: Node, b: Node) -> Node | None:
    if b.constant is None:
        return None
    if b is ZERO:
        return ZERO
    base, factor = _scaled(a)
    factor *= b.value
    if not 0 < abs(factor) < math.inf:
        return None
    if abs(factor) == 1:
        return base if factor > 0 else _node("neg", base)
    return _node("mul", base, constant(factor))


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


def ordered(roots: Iterable[Node]) -> list[Node]:
    """List every node under the roots once, each after its arguments."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((argument, False) for argument in reversed(node.arguments))
    return order


def rebuilt(node: Node, arguments: Iterable[Node]) -> Node:
    """Apply a node's operation to other arguments."""
    if node.lookup is not None:
        return look_up(node.lookup, *arguments)
    return apply(node.operation, *arguments) if node.arguments else node


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Replace some nodes, and simplify again."""
    new: dict[Node, Node] = {}
    for node in ordered([root]):
        new[node] = replacements.get(node) or rebuilt(node, (new[a] for a in node.arguments))
    return new[root]
