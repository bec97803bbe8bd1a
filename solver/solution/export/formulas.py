"""A problem's formulas and tables, on a tape."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder
from numpy.typing import NDArray

from solver.networks.inputs import formula_inputs
from solver.problem import Formula
from solver.problem.formulas import graph
from solver.problem.formulas.interpolation import HERMITE, Multilinear
from solver.problem.formulas.kernels import KERNELS
from solver.problem.formulas.tables import Table
from solver.solution.export.arrays import array_operation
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
            if (fixed := node.arguments[place].values) is not None:
                arguments[place] = tape.value(_flat(fixed != 0))
        if node.is_fixed and not node.arguments:
            values[node] = tape.value(_flat(np.asarray(node.values)))
        elif node.operation in ("column", "columns"):
            values[node] = points.columns(range(int(node.value), int(node.value) + node.size))
        elif node.operation in KERNELS:
            values[node] = array_operation(node, arguments, zeros)
        elif isinstance(node.lookup, Table):
            values[node] = _each_looked_up(node.lookup, node.size, [zeros + a for a in arguments])
        elif node is not graph.TIME:
            values[node] = FUNCTIONS[node.operation](*arguments)
    return joined([zeros + values[root] for root in roots])


LIKE_TORCH[formula_inputs.__name__] = evaluated


def _flat(data: NDArray[Any]) -> NDArray[Any]:
    return data.ravel() if data.shape else data


def _each_looked_up(table: Table, size: int, arguments: Sequence[Value]) -> Value:
    """Call a table for each of `size` entries."""
    if size == 1:
        return _looked_up(table, arguments)
    wide = [argument + np.zeros(size) for argument in arguments]
    return joined([_looked_up(table, [a.columns([i]) for a in wide]) for i in range(size)])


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
