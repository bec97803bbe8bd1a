"""Conditions in a graph: where each node matters, and what a condition says about distance."""

from collections.abc import Sequence

from solver.problem.formulas import arrays
from solver.problem.formulas.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    as_condition,
    filled,
    ordered,
    rebuilt,
)
from solver.problem.formulas.kernels import KERNELS

_MARGIN_OF = {"and": "min", "or": "max", "not": "neg"}


def needed_where(roots: Sequence[Node]) -> dict[Node, Node]:
    """For each node, the condition under which some `where` does not discard its value."""
    needed = dict.fromkeys(roots, ONE)
    for node in reversed(ordered(roots)):
        here = needed[node]
        masks = [here] * len(node.arguments)
        if node.operation == "where":
            condition = node.arguments[0]
            masks[1:] = apply("and", here, condition), apply("and", here, apply("not", condition))
        for argument, mask in zip(node.arguments, masks, strict=True):
            other = needed.get(argument, ZERO) if argument.arguments else ONE
            needed[argument] = as_condition(apply("or", other, _passed(mask, node, argument)))
    return needed


def _passed(mask: Node, node: Node, argument: Node) -> Node:
    """Turn a condition on the entries of a node into one on the entries of an argument."""
    mask = as_condition(mask)
    if node.operation in ("entry", "slice") and len(argument.shape) == 1:
        return as_condition(arrays.padded(filled(mask, node.shape), int(node.value), argument.size))
    if not mask.shape or (node.operation not in KERNELS and argument.shape):
        return mask
    return as_condition(arrays.reduced("greatest", mask))


def gated(roots: Sequence[Node]) -> list[Node]:
    """Stop gradients from leaving a branch at the points where it is not taken.

    Autograd sends a zero gradient into such a branch, and zero times the infinite or undefined
    slope of, say, `sqrt` is NaN. The gates discard that before it is added to anything.
    """
    needed = needed_where(roots)
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        arguments = []
        for a in node.arguments:
            # A scalar within an array is gated entry by entry, before its gradients are summed.
            mask = _passed(needed[node], node, a) if node.operation in KERNELS else needed[node]
            is_open = mask.constant is not None or needed[a] is mask or a.is_condition or a.is_fixed
            arguments.append(new[a] if is_open else apply("gate", mask, new[a]))
        new[node] = rebuilt(node, arguments)
    return [new[root] for root in roots]


def signed(root: Node) -> Node:
    """Rewrite a condition like `x^2 < 1` as a continuous formula, positive where it holds.

    That gives a wall a normal and a distance. Anything else is returned as it is.
    """
    margins: dict[Node, Node] = {}
    for node in ordered([root]):
        parts = [margins[argument] for argument in node.arguments if argument in margins]
        if node.operation in ("lt", "le"):
            margins[node] = apply("sub", node.arguments[1], node.arguments[0])
        elif node.operation in _MARGIN_OF and len(parts) == len(node.arguments):
            margins[node] = apply(_MARGIN_OF[node.operation], *parts)
        elif node is root and node.operation == "where" and node.arguments[0] in margins:
            taken, other = (branch.constant for branch in node.arguments[1:])
            if taken is not None and other is not None and (taken > 0) != (other > 0):
                margins[node] = parts[0] if taken > 0 else apply("neg", parts[0])
    return margins.get(root, root)
