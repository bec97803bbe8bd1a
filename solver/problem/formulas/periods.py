"""Tables that are called along a periodic axis or a longitude, and so repeat."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from solver.problem.formulas import graph
from solver.problem.formulas.branches import needed_where
from solver.problem.formulas.derivatives import differentiate
from solver.problem.formulas.graph import Node, apply, constant
from solver.problem.formulas.tables import COVERAGE_SLACK, Table

# A table goes all the way round if its ends are within this many of its widest cells.
CLOSING_CELLS = 1.5
_LINEAR = frozenset({"column", "add", "sub", "neg", "mul", "div", "mod"})


class Cycle(NamedTuple):
    """An axis's range, and the distance after which it comes back to the same place."""

    low: float
    high: float
    period: float


def with_repeating_tables(root: Node, cycles: Mapping[int, Cycle]) -> Node:
    """Let tables repeat, where they are called along one of `cycles` and do not cover it."""
    if not (cycles and root.uses_tables):
        return root
    needed = needed_where([root])
    new: dict[Node, Node] = {}
    for node in graph.ordered([root]):
        arguments = [new[argument] for argument in node.arguments]
        if not isinstance(table := node.lookup, Table):
            new[node] = graph.rebuilt(node, arguments)
            continue
        for column, cycle in cycles.items():
            # A call that is kept to a part of the axis needs no more than that part.
            for index in () if needed[node].columns >> column & 1 else range(len(arguments)):
                table, arguments[index] = _repeated(table, index, arguments[index], column, cycle)
        new[node] = graph.look_up(table, *arguments)
    return new[root]


def _repeated(
    table: Table, index: int, argument: Node, column: int, cycle: Cycle
) -> tuple[Table, Node]:
    """Return a table and an argument that mean the same, and stay in range if that can be."""
    period = _period(argument, column, cycle)
    if period is None:
        return table, argument
    lines = (table.coast_of or table).interpolant.coordinates[index].numpy()
    start = (lines[0] + lines[-1] - period) / 2
    turned = apply("mod", apply("sub", argument, constant(start)), constant(period))
    wrapped = apply("add", turned, constant(start))
    opening = period - (lines[-1] - lines[0])
    closes = COVERAGE_SLACK * period < opening <= CLOSING_CELLS * np.diff(lines).max()
    places = np.linspace(cycle.low, cycle.high, 5).tolist()
    reached = [graph.substitute(argument, {graph.column(column): constant(x)}) for x in places]
    if any(node.constant is None for node in reached):
        return (table.closed(index, period), wrapped) if closes else (table, argument)
    values = np.array([node.value for node in reached])
    whole_turn = cycle.high - cycle.low >= cycle.period
    if not table.gap(index, values.min(), values.max()) and not (closes and whole_turn):
        return table, argument
    if closes:
        return table.closed(index, period), wrapped
    values = (values - start) % period + start
    shifted = not whole_turn and not table.gap(index, values.min(), values.max())
    return table, wrapped if shifted or opening <= COVERAGE_SLACK * period else argument


def _period(argument: Node, column: int, cycle: Cycle) -> float | None:
    """Return the period of an argument that rises evenly along the column, as `x - c*t` does."""
    if not argument.columns >> column & 1:
        return None
    parts = [node for node in graph.ordered([argument]) if node.columns >> column & 1]
    if not all(node.operation in _LINEAR for node in parts):
        return None
    period = abs(differentiate(argument, graph.column(column)).constant or 0) * cycle.period
    divisors = [node.arguments[1].constant or 0 for node in parts if node.operation == "mod"]
    return period if period and all(math.isclose(each, period) for each in divisors) else None
