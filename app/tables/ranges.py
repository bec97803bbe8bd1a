"""Which nodes of a file's coordinate a problem needs, and where longitudes then lie."""

import math

import numpy as np
from numpy.typing import NDArray

from solver.problem.calls import Argument
from solver.problem.coordinates import FULL_CIRCLE
from solver.problem.formulas.periods import CLOSING_CELLS
from solver.solution.evaluation import Array

Indices = NDArray[np.intp]

# Nodes kept beyond those in use: as far as the slopes of the interpolation look.
SPARE_NODES = 4
# Longitudes that are closer than this, in degrees, are one meridian stored twice.
SAME_MERIDIAN = 1e-4


def needed_nodes(lines: Array, argument: Argument, longitude: bool) -> tuple[Indices, Array]:
    """Return the nodes to read, and their rising coordinates."""
    nodes = np.argsort(lines)
    lines = lines[nodes]
    if longitude and math.isfinite(argument.high - argument.low):
        nodes, lines = _turned(nodes, lines, argument)
    first = int(np.searchsorted(lines, argument.low, "right")) - 1
    last = int(np.searchsorted(lines, argument.high, "left"))
    # A table that is missed altogether stays whole, so that the fault can say what it covers.
    if argument.high < lines[0] or argument.low > lines[-1]:
        return nodes, lines
    kept = slice(max(first - SPARE_NODES, 0), last + SPARE_NODES + 1)
    return nodes[kept], lines[kept]


def _turned(nodes: Indices, lines: Array, argument: Argument) -> tuple[Indices, Array]:
    """Move rising longitudes by whole turns to where the argument is."""
    span = lines[-1] - lines[0]
    covers = lines[0] <= argument.low and argument.high <= lines[-1]
    if len(lines) < 3 or span > 2 * FULL_CIRCLE or (covers and span >= FULL_CIRCLE):
        return nodes, lines
    once = lines < lines[0] + FULL_CIRCLE - SAME_MERIDIAN
    nodes, lines = nodes[once], lines[once]
    gaps = np.diff(lines, append=lines[0] + FULL_CIRCLE)
    widest, runner_up = np.sort(gaps)[[-1, -min(2, len(gaps))]]
    whole = widest <= CLOSING_CELLS * runner_up
    if not whole:
        # A region starts after its widest gap, which may be anywhere in the file's order.
        start = (int(gaps.argmax()) + 1) % len(lines)
        nodes, lines = np.roll(nodes, -start), np.r_[lines[start:], lines[:start] + FULL_CIRCLE]
    middle = (argument.low + argument.high - lines[0] - lines[-1]) / 2
    lines = lines + FULL_CIRCLE * round(middle / FULL_CIRCLE)
    if whole and argument.high - argument.low <= 2 * FULL_CIRCLE:
        turns = range(-2, 3)
        return np.tile(nodes, len(turns)), np.concatenate([lines + FULL_CIRCLE * k for k in turns])
    return nodes, lines
