"""The functions of vectors and matrices that users may call. Their indices count from 1."""

from collections.abc import Callable
from functools import partial

import numpy as np

from solver.problem.formulas import arrays
from solver.problem.formulas.graph import Node, apply, array, constant
from solver.problem.formulas.nodes import ShapeError, described

# A computed index, such as 0.1*30, may miss its whole number by this much.
ROUNDING = 1e-9


def _whole(node: Node, what: str) -> int:
    value = node.constant
    if value is None or not np.isfinite(value) or abs(value - round(value)) > ROUNDING:
        raise ShapeError(f"{what} is not a constant whole number", "Give one, such as 1.")
    return round(value)


def indexed(node: Node, index: Node) -> Node:
    """Return node[index]: an entry of a vector, or a row of a matrix."""
    if not node.shape:
        raise ShapeError("A scalar has no entries", "To multiply, use '*' and round brackets.")
    place = _whole(index, "The index")
    if not 1 <= place <= node.shape[0]:
        what = f"{described(node.shape).capitalize()} has no {'row' if node.shape[1:] else 'entry'}"
        raise ShapeError(f"{what} {place:.10g}", f"Count from 1 to {node.shape[0]}.")
    return arrays.entry(node, place - 1)


def _shift(vector: Node, offset: Node, fill: Node | None = None) -> Node:
    if fill is not None and fill.shape:
        raise ShapeError(f"The fill of 'shift' is {described(fill.shape)}", "Give a scalar.")
    return arrays.shifted(vector, _whole(offset, "The step of 'shift'"), fill)


def _diag(node: Node) -> Node:
    if node.shape[0] != node.shape[-1]:
        raise ShapeError(f"'diag' is given {described(node.shape)}", "Give a square one.")
    return arrays.diag(node)


_sum = partial(arrays.reduced, "sum")
# For each: its maker, its numbers of arguments, and the numbers of dimensions of the first one.
VECTOR_FUNCTIONS: dict[str, tuple[Callable[..., Node], tuple[int, ...], tuple[int, ...]]] = {
    "sum": (_sum, (1,), (1,)),
    "prod": (partial(arrays.reduced, "prod"), (1,), (1,)),
    "mean": (lambda v: apply("div", _sum(v), constant(v.size)), (1,), (1,)),
    "norm": (lambda v: apply("sqrt", _sum(apply("mul", v, v))), (1,), (1,)),
    "min": (partial(arrays.reduced, "least"), (1,), (1,)),
    "max": (partial(arrays.reduced, "greatest"), (1,), (1,)),
    "shift": (_shift, (2, 3), (1,)),
    "index": (lambda v: array(np.arange(1, v.size + 1)), (1,), (1,)),
    "transpose": (arrays.transposed, (1,), (2,)),
    "diag": (_diag, (1,), (1, 2)),
}


def call(name: str, arguments: list[Node]) -> Node:
    """Call one of `VECTOR_FUNCTIONS`, or raise `ShapeError`."""
    function, _, ranks = VECTOR_FUNCTIONS[name]
    if len(shape := arguments[0].shape) not in ranks:
        wanted = " or ".join(("a vector", "a matrix")[rank - 1] for rank in ranks)
        if name in ("min", "max"):
            raise ShapeError(f"'{name}' has 1 argument", "Give it 2 or more, or a vector.")
        raise ShapeError(f"'{name}' is given {described(shape)}", f"Give it {wanted}.")
    return function(*arguments)
