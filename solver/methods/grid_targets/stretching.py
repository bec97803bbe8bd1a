"""Inputs that make a solution smooth for a network, found from the problem's formulas.

The logarithm of the distance to a wall makes a layer of any thickness equally wide. It also turns
x / sqrt(t), or the angle about a corner, into a function of one weighted sum of inputs. The
absolute value of the distance to an interface gives a kink, which no smooth activation can.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from solver.problem import Condition, Formula, Problem
from solver.problem.formulas import graph
from solver.problem.formulas.graph import Node

# Each input costs a column of the first layer, and each operation is stored and exported.
MAX_INTERFACES, MAX_SOURCES, MAX_WAVES, MAX_OPERATIONS = 8, 16, 4, 400
# The thinnest layer that is stretched, as a share of the box: at a face, and at any other surface.
THINNEST_AT_FACE, THINNEST_ELSEWHERE = 1e-5, 3e-3
# Nor is it thinner than so many cells: on a line, and where there are corners. Stretching what the
# grid does not resolve would only add noise to the gradient at the wall.
LAYER_CELLS = (5, 2)
# The time after a start or a switch is stretched from this share of the time to the next.
EARLIEST = 1e-5
# A positive parameter is also seen by its logarithm if its range spans this factor.
WIDE_RANGE = 3.0


class Stretching:
    """The inputs of one problem on one mesh. Each is scaled to [-1, 1] on some of its points."""

    def __init__(
        self, problem: Problem, edges: Sequence[NDArray[np.float64]], times: Tensor, points: Tensor
    ) -> None:
        """The `points` (N, columns), at their `times` (N,), should crowd where the cells do."""
        self._problem, self._edges, self._times, self._points = problem, edges, times, points
        sources, levels = list(self._sources()), self._levels(_data(problem))
        self.kinked = bool(sources or self._levels(_materials(problem)))
        """Whether u has a kink or a singularity, which a network of the columns alone lacks."""
        interfaces = [node for level in levels for node in self._interface(level)]
        nodes = [*self._walls(), *sources, *interfaces, *self._parameters()]
        waves = [_apply(name, phase) for phase in phases(problem) for name in ("sin", "cos")]
        self._lasting = self._scaled([*nodes, *waves])
        fresh = [level for level in self._levels([problem.initial]) if level not in levels]
        self._early = self._scaled(_apply("asinh", level) for level in map(self._thinned, fresh))

    def steady(self) -> list[Formula]:
        """Return the inputs of a network without time."""
        return self._lasting

    def timed(self, start: float, stop: float, switches: tuple[float, float]) -> list[Formula]:
        """Return those of a span of time, which lies between two `switches` of the data."""
        since = EARLIEST * (switches[1] - switches[0]) - switches[0]
        age = _apply("log", _apply("add", graph.TIME, since))
        clocks = [(graph.TIME, start, stop), (age, np.log(start + since), np.log(stop + since))]
        return [*self._lasting, *self._early, *(_to_unit(*clock) for clock in clocks)]

    def _walls(self) -> Iterator[Node]:
        problem, domain = self._problem, self._problem.domain
        for (axis, side), condition in problem.faces.items():
            if _makes_layer(condition, problem.velocity[axis].constant != 0):
                edges = self._edges[axis][:: -1 if side else 1]
                size = edges[-1] - edges[0]
                distance = _apply("div", _apply("sub", graph.column(axis), edges[0]), size)
                cells = min(LAYER_CELLS[domain.dimension > 1], len(edges) - 1)
                yield _log(distance, max((edges[cells] - edges[0]) / size, THINNEST_AT_FACE))
        moves = problem.velocity.constant is None or any(problem.velocity.constant)
        if domain.inside is not None and _makes_layer(problem.wall, moves):
            yield _log(self._thinned(domain.inside.node), 1.0)

    def _sources(self) -> Iterator[Node]:
        """Yield what u is like near each point source: |x|, log r or 1 / r."""
        problem, domain = self._problem, self._problem.domain
        axes, middle = range(domain.dimension), self._points.median(dim=0).values[None]
        # Distances count in lengths of diffusion, which makes the contours circles.
        rates = np.array([float(problem.diffusivity(i, i)(problem.end, middle)) for i in axes])
        lengths = domain.scale_factors(0.0, middle)[0].cpu().numpy()
        metric = lengths / np.sqrt(rates.clip(1e-6 * rates.max() or 1.0))
        cell = max(metric[i] * np.diff(self._edges[i]).min() for i in axes)
        for source in problem.point_sources[:MAX_SOURCES]:
            gaps = [_apply("sub", graph.column(i), source.at[i].node) for i in axes]
            if domain.dimension == 1 and domain.coordinates == "cartesian":
                yield _apply("abs", gaps[0])
                continue
            squares = (_apply("pow", _apply("mul", gaps[i], metric[i] / cell), 2) for i in axes)
            square = reduce(partial(_apply, "add"), squares, graph.constant(0.25))
            yield _apply("log", square)
            if domain.dimension + (domain.coordinates != "cartesian") > 2:
                yield _apply("pow", square, -0.5)

    def _levels(self, formulas: Iterable[Formula]) -> list[Node]:
        """Return formulas that are 0 on the surfaces across which some formulas jump."""
        levels = []
        for node in graph.ordered(formula.node for formula in formulas):
            if node.operation in ("lt", "le", "sign") and node.columns and storable(node):
                # In one order, so that x < a and x >= a are one surface.
                sides = sorted(node.arguments, key=lambda side: side.rank)
                level = _apply("sub", *sides) if len(sides) > 1 else sides[0]
                values = self._values(level)
                levels += [level] if values.min() < 0 < values.max() else []
        return list(dict.fromkeys(levels))[:MAX_INTERFACES]

    def _interface(self, level: Node) -> list[Node]:
        if not level.uses_time and not level.columns % (1 << self._problem.domain.dimension):
            return [_apply("sign", level)]  # u jumps along a parameter
        return [_apply("abs", level), _apply("asinh", self._thinned(level))]

    def _parameters(self) -> Iterator[Node]:
        domain = self._problem.domain
        for column in range(domain.dimension, len(domain.names)):
            if 0 < WIDE_RANGE * domain.low[column] <= domain.high[column]:
                yield _apply("log", graph.column(column))

    def _thinned(self, level: Node) -> Node:
        """Return a level in units of the thinnest layer along it."""
        size = float(self._values(level).abs().max())
        return _apply("div", level, THINNEST_ELSEWHERE * size or 1.0)

    def _values(self, node: Node) -> Tensor:
        return Formula(node)(self._times, self._problem.domain.wrap(self._points))

    def _scaled(self, nodes: Iterable[Node]) -> list[Formula]:
        ranges = {n: tuple(map(float, self._values(n).aminmax())) for n in nodes if storable(n)}
        usable = {n: ends for n, ends in ranges.items() if 0 < ends[1] - ends[0] < np.inf}
        return [_to_unit(node, *ends) for node, ends in usable.items()]


def storable(node: Node) -> bool:
    """Tell whether a network's file can hold a formula."""
    return not node.uses_tables and len(graph.ordered([node])) <= MAX_OPERATIONS


def _makes_layer(condition: Condition | None, moves: bool) -> bool:
    if condition is None:
        return False
    if condition.value.constant != 0 or condition.kind in ("dirichlet", "robin", "transfer"):
        return True
    return moves and condition.kind != "neumann"


def phases(problem: Problem) -> list[Node]:
    """Return those of the data's oscillations. Given its phase, many cycles are as easy as one."""
    nodes = graph.ordered(formula.node for formula in _data(problem))
    found = [n.arguments[0] for n in nodes if n.operation in ("sin", "cos") and n.uses_time]
    return list(filter(storable, dict.fromkeys(found)))[:MAX_WAVES]


def _materials(problem: Problem) -> list[Formula]:
    return [*(problem.diffusion or ()), *filter(None, [problem.capacity])]


def _data(problem: Problem) -> list[Formula]:
    laws = [f for condition in problem.conditions for f in (condition.value, condition.coefficient)]
    rates = [source.rate for source in problem.point_sources]
    others = [*problem.velocity, problem.decay, problem.source, *laws, *rates]
    return [*_materials(problem), *filter(None, others)]


def _log(distance: Node, thinnest: float) -> Node:
    """It stays finite a little beyond the wall, and keeps its whole slope on it."""
    return _apply("log", _apply("max", _apply("add", distance, thinnest), thinnest / 2))


def _to_unit(node: Node, low: float, high: float) -> Formula:
    return Formula(_apply("div", _apply("sub", node, (low + high) / 2), (high - low) / 2))


def _apply(operation: str, *arguments: Node | float) -> Node:
    nodes = [a if isinstance(a, Node) else graph.constant(a) for a in arguments]
    if operation == "asinh":
        root = _apply("sqrt", _apply("add", _apply("pow", nodes[0], 2), 1))
        return _apply("log", _apply("add", nodes[0], root))
    return graph.apply(operation, *nodes)
