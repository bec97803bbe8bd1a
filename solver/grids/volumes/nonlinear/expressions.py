"""Formulas that the assembly builds with Python's operators, and runs on numpy's arrays.

Newton's method runs them thousands of times on short rows, where each of torch's calls would cost
several times as much.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import torch

from solver import work
from solver.grids.volumes.mesh import Array
from solver.problem.formulas import graph
from solver.problem.formulas.graph import Node
from solver.problem.formulas.operations import OPERATIONS

_SAME_NAME = "sin cos tan sinh cosh tanh exp log sqrt abs sign floor where"
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


@dataclass(frozen=True)
class Expression:
    """A node with arithmetic."""

    node: Node

    def __add__(self, other: "Operand") -> "Expression":
        return call("add", self, other)

    def __radd__(self, other: float) -> "Expression":
        return call("add", other, self)

    def __sub__(self, other: "Operand") -> "Expression":
        return call("sub", self, other)

    def __mul__(self, other: "Operand") -> "Expression":
        return call("mul", self, other)

    def __rmul__(self, other: float) -> "Expression":
        return call("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Expression":
        return call("div", self, other)

    def __neg__(self) -> "Expression":
        return call("neg", self)


Operand = Expression | float
NOTHING = Expression(graph.ZERO)


def call(operation: str, *arguments: Operand) -> Expression:
    """Apply one of the formulas' operations."""
    nodes = (a.node if isinstance(a, Expression) else graph.constant(a) for a in arguments)
    return Expression(graph.apply(operation, *nodes))


def greatest(values: Sequence[Expression]) -> Expression:
    """Return the largest of some values."""
    return reduce(partial(call, "max"), dict.fromkeys(values))


def mean(values: Sequence[Expression]) -> Expression:
    """Return the mean of some values. It costs nothing if they are the same."""
    return values[0] if len(set(values)) == 1 else sum(values, NOTHING) * (1 / len(values))


_Step = tuple[Callable[..., Any], tuple[int, ...], int]


class Kernel:
    """Evaluates some nodes again and again. What only the `fixed` columns change is kept."""

    def __init__(self, roots: Sequence[Node], fixed: int) -> None:
        """`fixed` is a set of columns, as bits."""
        constants, self._columns, self._steps, self._results = _compiled(tuple(roots), fixed)
        self._registers: list[Any] = list(constants)

    def fix(self, columns: Mapping[int, Array]) -> None:
        """Give the values of the fixed columns."""
        self._run(columns, self._steps[0])

    def __call__(self, columns: Mapping[int, Array]) -> list[Array]:
        """Return each root's values, given those of the other columns. They broadcast."""
        self._run(columns, self._steps[1])
        return [self._registers[place] for place in self._results]

    def _run(self, columns: Mapping[int, Array], steps: list[_Step]) -> None:
        registers, size = self._registers, 0
        for column, values in columns.items():
            if column in self._columns:
                registers[self._columns[column]], size = values, values.size
        for function, sources, target in steps:
            if len(sources) == 2:  # nearly all are, and this saves building a list
                registers[target] = function(registers[sources[0]], registers[sources[1]])
            else:
                registers[target] = function(*[registers[source] for source in sources])
        work.count("kernel", size * len(steps), len(steps))


@lru_cache(maxsize=256)
def _compiled(
    roots: tuple[Node, ...], fixed: int
) -> tuple[list[Array | None], dict[int, int], tuple[list[_Step], list[_Step]], list[int]]:
    """Return the first registers, the columns' places, the two lists of steps, and the results."""
    places = {node: place for place, node in enumerate(graph.ordered(roots))}
    steps: tuple[list[_Step], list[_Step]] = ([], [])
    for node, place in places.items():
        if node.arguments:
            function = _IN_NUMPY.get(node.operation) or partial(
                _in_torch, node.lookup or OPERATIONS[node.operation].on_tensors
            )
            sources = tuple(places[argument] for argument in node.arguments)
            steps[bool(node.columns & ~fixed)].append((function, sources, place))
    columns = {int(n.value): place for n, place in places.items() if n.operation == "column"}
    # numpy would convert a float to an array at every call.
    constants = [None if node.constant is None else np.array(node.constant) for node in places]
    results = [places[root] for root in roots]
    return constants, columns, (steps[0], _recycled(steps[1], results)), results


def _recycled(steps: list[_Step], results: list[int]) -> list[_Step]:
    """Reuse the registers of values that are no longer needed, so the rest stay in the cache."""
    last_use = {source: index for index, step in enumerate(steps) for source in step[1]}
    moved: dict[int, int] = {}
    free: list[int] = []
    found: list[_Step] = []
    for index, (function, sources, target) in enumerate(steps):
        free += [moved[s] for s in set(sources) if s in moved and last_use[s] == index]
        if target not in results:
            moved[target] = free.pop() if free else target
        found.append((function, tuple(moved.get(s, s) for s in sources), moved.get(target, target)))
    return found


def _in_torch(function: Callable[..., torch.Tensor], *arguments: Array | float) -> Array:
    arrays = np.broadcast_arrays(*arguments)
    found = function(*(torch.from_numpy(array.flatten()) for array in arrays))
    values: Array = found.expand(arrays[0].size).numpy().reshape(arrays[0].shape)
    return values
