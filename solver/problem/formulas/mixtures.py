"""Splits a density that is written as a mixture into its terms."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product

from solver.problem.formulas import arrays
from solver.problem.formulas.formula import Formula
from solver.problem.formulas.graph import ZERO, Node, apply, filled, ordered
from solver.problem.formulas.intervals import Interval, intervals

MAX_SUMMANDS = 256
# Without one of these a term cannot fall off, so a sum such as 1 + x^2 is no mixture.
_FALLING = frozenset({"exp", "pow", "div", "where", "max", "erfc", "lookup"})


def summands(
    formula: Formula, ranges: Sequence[Interval] = (), most: int = MAX_SUMMANDS
) -> list[Formula]:
    """Return up to `most` formulas that add up to this one. If several, none is ever negative.

    Products of sums are multiplied out. `ranges` are those of the columns: they tell that a weight
    such as 1 - w is positive.
    """
    bounds = intervals(formula.node, ranges)
    terms: dict[Node, list[Node]] = {}
    falling: set[Node] = set()
    for node in ordered([formula.node]):
        falls = (
            node.operation in _FALLING
            and node.arguments[-1 if node.operation == "div" else 0].columns
        )
        if falls or not falling.isdisjoint(node.arguments):
            falling.add(node)
        operands = node.arguments[node.operation == "where" :]
        splits = node in falling and all(bounds[a][0] >= 0 for a in operands)
        found = _split(node, [terms[a] for a in operands], most) if splits else []
        terms[node] = found if 1 < len(found) <= most else [node]
    return [Formula(term) for term in terms[formula.node]]


def _split(node: Node, parts: list[list[Node]], most: int) -> list[Node]:
    """Return the terms of a node, given those of its operands. Nothing means that it has none."""
    match node.operation:
        case "add":
            return [filled(term, node.shape) for part in parts for term in part]
        case "mul":
            return _multiplied(parts, most)
        case "div":
            return [apply("div", term, node.arguments[1]) for term in parts[0]]
        case "where":
            taken = [apply("where", node.arguments[0], term, ZERO) for term in parts[0]]
            others = [apply("where", node.arguments[0], ZERO, t) for t in parts[1] if t is not ZERO]
            return taken + others if max(map(len, parts)) > 1 else []
        case "sum" | "matmul" if not node.shape and len(node.arguments[0].shape) == 1:
            entries = (_entries(vector) for vector in _multiplied(parts, most))
            return [entry for each in entries for entry in each]
        case "prod":
            return _multiplied([*map(list, zip(*map(_entries, parts[0]), strict=True))], most)
        case "entry" | "slice" | "fill":
            return [arrays.rebuilt(node, [term]) for term in parts[0]]
    return []


def _multiplied(factors: list[list[Node]], most: int) -> list[Node]:
    if math.prod(map(len, factors)) > most:
        return []
    return [reduce(partial(apply, "mul"), choice) for choice in product(*factors)]


def _entries(vector: Node) -> list[Node]:
    return [arrays.entry(vector, index) for index in range(vector.size)]
