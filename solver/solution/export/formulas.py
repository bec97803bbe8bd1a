"""A problem's formulas and tables, on a tape."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder

from solver.networks.inputs import formula_inputs
from solver.problem import Formula
from solver.problem.formulas import graph
from solver.problem.formulas.interpolation import HERMITE, Multilinear
from solver.problem.formulas.tables import Table
from solver.solution.export.functions import FUNCTIONS, polynomial
from solver.solution.export.tape import LIKE_TORCH, Value, joined

# How many of an operation's first arguments are conditions. The graph folds those to numbers.
_CONDITIONS = {"and": 2, "or": 2, "where": 1}


def evaluated(formulas: Iterable[Formula], t: float, points: Value) -> Value:
    """Return the values (..., k) of k formulas at points (..., columns)."""
    tape, roots = points.tape, [formula.node for formula in formulas]
    zeros = points.columns([0]) * 0
    values = {graph.TIME: tape.value(float(t))}
    for node in graph.ordered(roots):
        arguments = [values[argument] for argument in node.arguments]
        for place in range(_CONDITIONS.get(node.operation, 0)):
            if (constant := node.arguments[place].constant) is not None:
                arguments[place] = tape.value(np.bool_(constant))
        if node.constant is not None:
            values[node] = tape.value(node.constant)
        elif node.operation == "column":
            values[node] = points.columns([int(node.value)])
        elif isinstance(node.lookup, Table):
            values[node] = _looked_up(node.lookup, [zeros + argument for argument in arguments])
        elif node is not graph.TIME:
            values[node] = FUNCTIONS[node.operation](*arguments)
    return joined([zeros + values[root] for root in roots])


LIKE_TORCH[formula_inputs.__name__] = evaluated


def _looked_up(table: Table, arguments: Sequence[Value]) -> Value:
    """`Interpolant.__call__`, at arguments (..., 1)."""
    tape = arguments[0].tape
    if isinstance(table.interpolant, Multilinear):
        return _linear(table.interpolant, table.orders, arguments)
    jets, offsets, *coordinates = table.interpolant.arrays(torch.device("cpu"))
    # For each of a cell's 4^d entries, which of the four cubics weighs it along each argument.
    cubics = np.indices([4] * len(arguments)).reshape(len(arguments), -1)
    corner, weights = tape.value(0), tape.value(1)
    for x, lines, order, which in zip(arguments, coordinates, table.orders, cubics, strict=True):
        grid = tape.value(lines)
        cell = _cell(x, grid, len(lines))
        left, right = _taken(grid, cell), _taken(grid, cell + 1)
        width = right - left
        s = ((x - left) / width).clamp(0, 1)
        weight = polynomial(s, list(polyder(np.array(HERMITE, dtype=float)[which].T, order)))
        weight = weight * width.then("Pow", (which % 2 - order).astype(float))
        if order:
            weight = (x >= left).then("And", x <= right).choose(weight, 0)
        corner, weights = corner * len(lines) + cell, weights * weight
    return (_taken(tape.value(jets), corner + offsets.double()) * weights).sum()


def _linear(interpolant: Multilinear, orders: Sequence[int], arguments: Sequence[Value]) -> Value:
    """`Multilinear.__call__`, at arguments (..., 1)."""
    tape = arguments[0].tape
    sides = np.indices([2] * len(arguments), dtype=float).reshape(len(arguments), -1)
    corners, weights = tape.value(0), tape.value(1)
    for x, lines, order, side in zip(
        arguments, interpolant.coordinates, orders, sides, strict=True
    ):
        grid = tape.value(lines)
        cell = _cell(x, grid, len(lines))
        left, right = _taken(grid, cell), _taken(grid, cell + 1)
        if order:
            slope = tape.value((2 * side - 1) * (order == 1)) / (right - left)
            weight = (x >= left).then("And", x <= right).choose(slope, 0)
        else:
            weight = ((x - left) / (right - left)).clamp(0, 1) * (2 * side - 1) + (1 - side)
        corners, weights = corners * len(lines) + cell + side, weights * weight
    return (_taken(tape.value(interpolant.values.ravel()), corners) * weights).sum()


def _cell(x: Value, grid: Value, count: int) -> Value:
    """Find by bisection the last of `count` grid points that is below x, short of the very last."""
    cell = x.tape.value(0)
    for bit in reversed(range(max(count - 2, 1).bit_length())):
        further = (cell + 2**bit).then("Min", count - 2)
        cell = (_taken(grid, further) < x).choose(further, cell)
    return cell


def _taken(data: Value, indices: Value) -> Value:
    return data.then("Gather", indices.then("Cast"), axis=0)
