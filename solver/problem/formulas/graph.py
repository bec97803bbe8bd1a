"""Formulas as a graph in which equal subexpressions are one node.

Sharing keeps definitions that double (a1 = a0 + a0, ...) linear in size. Nothing that walks the
graph recurses, because a long sum is as deep as it is long.
"""

from collections.abc import Iterable, Mapping

from solver.problem.formulas import arrays
from solver.problem.formulas.algebra import MAX_PRODUCT_POWER, apply, as_condition, look_up
from solver.problem.formulas.kernels import KERNELS
from solver.problem.formulas.nodes import (
    MINUS_ONE,
    ONE,
    STEP,
    TIME,
    ZERO,
    Node,
    array,
    as_number,
    column,
    columns,
    constant,
    filled,
    ordered,
    unfilled,
)

__all__ = [
    "MAX_PRODUCT_POWER",
    "MINUS_ONE",
    "ONE",
    "STEP",
    "TIME",
    "ZERO",
    "Node",
    "apply",
    "array",
    "as_condition",
    "as_number",
    "column",
    "columns",
    "constant",
    "filled",
    "look_up",
    "ordered",
    "rebuilt",
    "substitute",
    "unfilled",
]


def rebuilt(node: Node, arguments: Iterable[Node]) -> Node:
    """Apply a node's operation to other arguments of the same shapes."""
    if node.lookup is not None:
        return look_up(node.lookup, *arguments)
    if node.operation in KERNELS:
        return arrays.rebuilt(node, list(arguments))
    return apply(node.operation, *arguments) if node.arguments else node


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Replace some nodes, and simplify again. A column is replaced within vectors too."""
    new: dict[Node, Node] = {}
    for node in ordered([root]):
        if node in replacements:
            new[node] = filled(replacements[node], node.shape)
        elif node.operation == "columns":
            own = (column(int(node.value) + index) for index in range(node.size))
            new[node] = arrays.join([replacements.get(each, each) for each in own])
        else:
            new[node] = rebuilt(node, (new[a] for a in node.arguments))
    return new[root]
