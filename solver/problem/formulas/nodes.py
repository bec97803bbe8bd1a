"""The nodes of formulas: scalars, vectors and matrices. Equal subexpressions are one node."""

import math
from collections.abc import Iterable
from typing import Protocol
from weakref import WeakValueDictionary
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from solver.errors import NslError
from solver.problem.formulas.operations import COMPARISONS, CONNECTIVES

Array = NDArray[np.float64]
Shape = tuple[int, ...]


class ShapeError(NslError):
    """An operation on shapes that do not go together."""

    def __init__(self, what: str, mend: str) -> None:
        super().__init__(what)
        self.what, self.mend = what, mend


class Lookup(Protocol):
    """A function given by data. It must be hashable."""

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Evaluate at arguments of shape (N,) or ()."""

    def derivative(self, argument: int) -> "Lookup":
        """Differentiate with respect to one argument."""


class Node:
    """An operation on other nodes, or a leaf. Make nodes with this package's functions only."""

    __slots__ = (
        "__weakref__",
        "arguments",
        "columns",
        "data",
        "lookup",
        "operation",
        "rank",
        "shape",
        "uses_step",
        "uses_tables",
        "uses_time",
        "value",
    )

    def __init__(
        self,
        operation: str,
        arguments: tuple["Node", ...],
        value: float,
        lookup: Lookup | None,
        shape: Shape,
        data: Array | None,
    ) -> None:
        self.operation = operation
        self.arguments = arguments
        self.value = value  # of a constant; or the index of a column or an entry, or of the first
        self.lookup = lookup
        self.shape = shape  # at one point: (), (n,) or (n, m)
        self.data = data  # of a constant array
        width = self.size if operation in ("column", "columns") else 0
        self.columns: int = ((1 << width) - 1) << int(value) if width else 0  # a bit set
        self.uses_time: bool = operation == "time"
        self.uses_step: bool = operation == "step"
        self.uses_tables: bool = lookup is not None
        depth, fingerprint = 0, hash((crc32(operation.encode()), value))
        if shape:
            fingerprint = hash((fingerprint, shape, 0 if data is None else crc32(data.tobytes())))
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
        """The value, if it is a scalar that depends on nothing."""
        return self.value if self.operation == "constant" else None

    @property
    def values(self) -> Array | None:
        """The entries, in any shape, if it depends on nothing."""
        same = unfilled(self).constant
        return self.data if same is None else np.full(self.shape, same)

    @property
    def is_fixed(self) -> bool:
        """Whether it depends on nothing."""
        return unfilled(self).operation in ("constant", "array")

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_condition(self) -> bool:
        """Whether it evaluates to booleans."""
        return self.operation in COMPARISONS or self.operation in CONNECTIVES


_LIVING: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()


def make(
    operation: str,
    *arguments: Node,
    value: float = 0.0,
    lookup: Lookup | None = None,
    shape: Shape | None = None,
    data: Array | None = None,
) -> Node:
    """Find or make a node, simplifying nothing. By default it acts entry by entry."""
    shape = common_shape(arguments) if shape is None else shape
    content = None if data is None else data.tobytes()
    key = (operation, value, lookup, shape, content, *map(id, arguments))
    node = _LIVING.get(key)
    if node is None:
        node = _LIVING[key] = Node(operation, arguments, value, lookup, shape, data)
    return node


def common_shape(nodes: Iterable[Node]) -> Shape:
    """Return the shape of an operation that acts entry by entry. A scalar goes with anything."""
    shape: Shape = ()
    for node in nodes:
        if shape and node.shape and node.shape != shape:
            raise ShapeError(
                f"{described(shape).capitalize()} meets {described(node.shape)}",
                "Operations act entry by entry, so give equal shapes, or a scalar. "
                "For a matrix product write '@'.",
            )
        shape = shape or node.shape
    return shape


def described(shape: Shape) -> str:
    """Name a shape in a message."""
    if len(shape) == 2:
        return f"a {shape[0]} x {shape[1]} matrix"
    return f"a vector of {shape[0]}" if shape else "a scalar"


def constant(value: float) -> Node:
    """Make a number. Adding 0.0 leaves a single zero, without a sign."""
    return make("constant", value=float(value) + 0.0)


def column(index: int) -> Node:
    """Make an axis or a parameter."""
    return make("column", value=index)


ZERO, ONE, MINUS_ONE = constant(0), constant(1), constant(-1)
TIME, STEP = make("time"), make("step")


def columns(first: int, count: int) -> Node:
    """Make a vector of neighbouring columns."""
    return make("columns", value=first, shape=(count,))


def array(values: ArrayLike) -> Node:
    """Make a constant of any shape. One whose entries are all equal is a filled scalar."""
    data = np.asarray(np.asarray(values, dtype=np.float64) + 0.0, order="C")
    if not data.shape or (data == data.flat[0]).all():
        return filled(constant(data.flat[0]), data.shape)
    return make("array", shape=data.shape, data=data)


def filled(node: Node, shape: Shape) -> Node:
    """Give a scalar a shape, by repeating it. An array stays as it is."""
    return node if node.shape or not shape else make("fill", as_number(node), shape=shape)


def unfilled(node: Node) -> Node:
    """Return the scalar that an array repeats, or else the node itself."""
    return node.arguments[0] if node.operation == "fill" else node


def as_number(node: Node) -> Node:
    """Turn a condition into 1 or 0."""
    return make("where", node, ONE, ZERO) if node.is_condition else node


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
