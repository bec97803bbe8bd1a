"""What a cell stores, S(u), where the capacity c = dS/du depends on the field's own value.

Steps are taken in S. That conserves it, and follows a capacity with a pole or a narrow peak, as
sorption and melting have. It is the enthalpy method. S is a table, since c is any formula.
"""

import numpy as np

from solver import work
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.coefficients import GAUSS
from solver.grids.volumes.mesh import Array, Indices, Mask
from solver.grids.volumes.nonlinear.expressions import Kernel
from solver.grids.volumes.nonlinear.laws import Laws
from solver.problem import Formula
from solver.problem.coupling import data_parts, depends, start_of
from solver.problem.formulas import graph
from solver.problem.formulas.graph import Node

# The first nodes span so many powers of 2 to either side of 1, in both signs, with so many in each.
OCTAVES, PER_OCTAVE = 100, 4
# An interval is halved until the share of it that S places wrongly is a negligible share of u, and
# c changes by less than the second share. That is done at most so many times.
MISPLACED, CHANGE, HALVINGS = 1e-7, 0.01, 36
# The most nodes of a table, different capacities (as of materials or draws), and values in all.
MOST_NODES, MOST_KINDS, MOST_VALUES = 40_000, 256, 3_000_000
LARGEST = 1e100


class Storage:
    """Converts between u and S, for one field's unknowns (D * N,)."""

    def __init__(self, capacity: Node, data: Array, kinds: Indices, origin: float) -> None:
        """`capacity` reads u as column 0, and then a row of `data`. S is 0 at the `origin`."""
        self._kinds, self._data = kinds, {1 + i: row[:, None] for i, row in enumerate(data.T)}
        self._count, self._kernel = len(data), Kernel([capacity, *_inner_parts(capacity)], 0)
        sizes = 2.0 ** np.linspace(-OCTAVES, OCTAVES, 2 * OCTAVES * PER_OCTAVE + 1)
        nodes = np.unique([*-sizes, 0.0, *sizes, origin])
        with np.errstate(all="ignore"):
            self._nodes = nodes = self._refined(nodes, origin)
            self._slopes = np.mean(self._at_gauss(nodes[:-1], nodes[1:]), axis=0)
        gains, first = self._slopes * np.diff(nodes), np.searchsorted(nodes, origin)
        below = -gains[:, :first][:, ::-1].cumsum(axis=1)[:, ::-1]
        self._stored = np.hstack([below, np.zeros((len(data), 1)), gains[:, first:].cumsum(axis=1)])
        # Complex numbers sort by their real parts first, so one search serves every kind.
        inner = self._stored[:, 1:-1]
        keys = inner if len(data) == 1 else np.arange(len(data))[:, None] + 1j * inner
        self._keys = keys.ravel()
        pieces = np.broadcast_arrays(nodes[:-1], self._stored[:, :-1], self._slopes)
        self._pieces = np.reshape(pieces, (3, -1))

    def stored(self, u: Array) -> Array:
        """Return S."""
        node = (np.searchsorted(self._nodes, u, "right") - 1).clip(0, len(self._nodes) - 2)
        at = self._kinds, node
        stored: Array = self._stored[at] + self._slopes[at] * (u - self._nodes[node])
        return stored

    def values(self, stored: Array) -> tuple[Array, Array]:
        """Return u, and the capacity there."""
        work.count("kernel", 30 * len(stored), 8)
        keys = stored if self._count == 1 else self._kinds + 1j * stored
        found = self._pieces.take(self._keys.searchsorted(keys, "right") + self._kinds, axis=1)
        node, below, slope = found
        return node + (stored - below) / slope, slope

    def _refined(self, nodes: Array, origin: float) -> Array:
        found, low, high = [nodes], nodes[:-1], nodes[1:]
        most = min(MOST_NODES, MOST_VALUES // self._count)
        for _ in range(HALVINGS):
            first, second = self._at_gauss(low, high)
            change = (np.abs(second - first) / (first + second)).max(axis=0)
            reach = np.maximum(np.abs(low - origin), np.abs(high - origin))
            coarse = (change > CHANGE) & (high - low > MISPLACED * reach)
            coarse |= change * (high - low) > 8 * MISPLACED * reach
            coarse |= self._crossed(low, high)
            if not coarse.any() or sum(map(len, found)) + coarse.sum() > most:
                break
            found.append(middle := (low[coarse] + high[coarse]) / 2)
            low, high = np.append(low[coarse], middle), np.append(middle, high[coarse])
        return np.unique(np.concatenate(found))

    def _at_gauss(self, low: Array, high: Array) -> list[Array]:
        """Return c (kinds, intervals) at each point of the rule. S must rise, so c is positive."""
        found = (self._evaluated(low + share * (high - low))[0] for share in GAUSS)
        return [np.nan_to_num(c, nan=LARGEST).clip(1 / LARGEST, LARGEST) for c in found]

    def _crossed(self, low: Array, high: Array) -> Mask:
        """Tell where a part of the formula changes its sign. A narrow peak or a jump lies there."""
        pairs = zip(self._evaluated(low), self._evaluated(high), strict=True)
        crossed: Mask = np.any([a * b < 0 for a, b in pairs], axis=(0, 1))
        return crossed

    def _evaluated(self, u: Array) -> list[Array]:
        found = self._kernel({**self._data, 0: u})
        return [np.broadcast_to(values, (self._count, len(u))) for values in found]


def storage_of(laws: Laws, field: int, cells: Cells, draws: Array) -> Storage | None:
    """Return a field's storage, unless its capacity depends on more than u and a few materials."""
    problem, equation, own = laws.problem, laws.equations[field], laws.columns[field]
    if problem.steady or equation.capacity is None or equation.capacity.uses_time:
        return None
    capacity = laws.coefficient(equation.capacity)
    if not depends(capacity, [own]) or depends(capacity, set(laws.columns) - {own}):
        return None
    parts, shape = data_parts(problem, [capacity]), (len(draws), cells.count)
    means = [np.broadcast_to(cells.means(Formula(p), draws)(0.0), shape).ravel() for p in parts]
    # Means over cells of one material differ by rounding.
    rows = np.column_stack([*means, np.zeros(shape).ravel()]).astype(np.float32)
    data, kinds = np.unique(rows, axis=0, return_inverse=True)
    if len(data) > MOST_KINDS:
        return None
    renamed = {node: graph.column(i) for i, node in enumerate([own, *parts])}
    origin = float(np.median(cells.means(start_of(equation), draws)(0.0)))
    return Storage(graph.substitute(capacity, renamed), data.astype(float), kinds.ravel(), origin)


def _inner_parts(root: Node) -> list[Node]:
    """List the parts of a formula that depend on u. Of a comparison, that is the difference."""
    parts = [node for node in graph.ordered([root]) if node.columns & 1]
    return [graph.apply("sub", *n.arguments) if n.operation in ("lt", "le") else n for n in parts]
