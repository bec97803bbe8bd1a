"""Formulas at fixed places, for several draws of the parameters at once."""

import math
from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np
import torch

from solver.grids.volumes.mesh import Array, Mask, product
from solver.problem import Formula, FormulaList
from solver.problem.formulas import graph

# Gauss's two points on [0, 1].
GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
# Corners are looked at from this far inside, in cells, so that a jump on a face is in neither.
INSET = 1e-7
# The points of the rule for a cell that a jump crosses, and the generator of their lattice.
LATTICE_POINTS, LATTICE_STEPS = 233, (1, 144, 53)


def evaluated(formula: Formula, t: float | Array, points: Array) -> Array:
    """Return a formula's values (N,) at points (N, columns)."""
    if formula.constant is not None:
        return np.full(len(points), formula.constant)
    time = torch.from_numpy(t) if isinstance(t, np.ndarray) else t
    values: Array = formula(time, torch.from_numpy(points)).numpy()
    return values


def paired(places: Array, draws: Array) -> Array:
    """Join each of draws (D, P) to each of places (N, d): (D * N, d + P)."""
    return np.hstack([np.tile(places, (len(draws), 1)), draws.repeat(len(places), axis=0)])


def step_functions(formulas: Iterable[Formula], kinks: bool = False) -> list[graph.Node]:
    """List parts that are piecewise constant, and that change wherever the formulas may jump."""
    found = []
    for node in graph.ordered(formula.node for formula in formulas):
        if node.operation in ("lt", "le", "floor", "sign"):
            found.append(node)
        elif node.operation == "mod":
            found.append(graph.apply("floor", graph.apply("div", *node.arguments)))
        elif kinks and node.operation == "abs":
            found.append(graph.apply("lt", node.arguments[0], graph.ZERO))
        elif kinks and node.operation in ("min", "max"):
            found.append(graph.apply("lt", *node.arguments))
    return list(dict.fromkeys(found))


class Sampled:
    """A formula at places (N, d) for draws (D, P). It is computed only along what it uses."""

    def __init__(self, formula: Formula, places: Array, draws: Array) -> None:
        self.uses_time = formula.uses_time
        self._formula, self._shape = formula, (len(draws), len(places))
        dimension = places.shape[1]
        if not any(column < dimension for column in formula.columns):
            places = places[:1]
        if not any(column >= dimension for column in formula.columns):
            draws = draws[:1]
        self._computed = (len(draws), len(places))
        self._points = paired(places, draws)
        self._values: Array | None = None

    def __call__(self, t: float) -> Array:
        """Return the values (D, N), which must not be changed."""
        if self._values is None or self.uses_time:
            values = evaluated(self._formula, t, self._points).reshape(self._computed)
            self._values = np.broadcast_to(values, self._shape)
        return self._values


class Averaged:
    """A formula's means over boxes from `low` to `high` (N, d), or over their `diagonal`s."""

    def __init__(
        self, formula: Formula, low: Array, high: Array, draws: Array, diagonal: bool = False
    ) -> None:
        self.uses_time = formula.uses_time
        self._formula, self._low, self._size, self._draws = formula, low, high - low, draws
        dimension = low.shape[1]
        used = tuple(axis in formula.columns for axis in range(dimension))
        gauss, self._corners, self._lattice = _rules(used, diagonal)
        self._count = len(gauss)
        self._at_gauss = Sampled(formula, self._spread(gauss), draws)
        self._steps = _steps_in_space(formula, dimension)
        self._values: Array | None = None

    def __call__(self, t: float) -> Array:
        """Return the means (D, N), which must not be changed."""
        if self._values is None or self.uses_time:
            shape = (len(self._draws), self._count, len(self._low))
            self._values = self._at_gauss(t).reshape(shape).mean(axis=1)
            if len(self._steps):
                self._mend_jumps(self._values, t)
        return self._values

    def _spread(self, rule: Array) -> Array:
        points: Array = self._low + rule[:, None] * self._size
        return points.reshape(-1, self._low.shape[1])

    def _crossed(self, t: float) -> Mask:
        """Tell which boxes a jump crosses: (D, N), or (1, N) if the draws agree."""
        shared = max(self._steps.columns) < self._low.shape[1]
        draws = self._draws[:1] if shared else self._draws
        corners = torch.from_numpy(paired(self._spread(self._corners), draws))
        shape = (len(draws), len(self._corners), len(self._low), len(self._steps))
        sides = self._steps(t, corners).numpy().reshape(shape)
        crossed: Mask = (sides != sides[:, :1]).any(axis=(1, 3))
        return crossed

    def _mend_jumps(self, means: Array, t: float) -> None:
        draws, boxes = np.nonzero(np.broadcast_to(self._crossed(t), means.shape))
        if len(boxes):
            places = self._low[boxes] + self._lattice[:, None] * self._size[boxes]
            parameters = np.tile(self._draws[draws], (len(self._lattice), 1))
            points = np.hstack([places.reshape(len(parameters), -1), parameters])
            values = evaluated(self._formula, t, points).reshape(len(self._lattice), -1)
            means[draws, boxes] = values.mean(axis=0)


@lru_cache(maxsize=64)
def _steps_in_space(formula: Formula, dimension: int) -> FormulaList:
    axes = (1 << dimension) - 1
    return FormulaList(Formula(node) for node in step_functions([formula]) if node.columns & axes)


@cache
def _rules(used: tuple[bool, ...], diagonal: bool) -> tuple[Array, Array, Array]:
    """Return Gauss's points, the corners and a fine lattice (Q, d) of the unit box."""
    ends, middle = np.array([INSET, 1 - INSET]), np.array([0.5])
    steps = np.array([1] if diagonal else LATTICE_STEPS[: len(used)])
    lattice = (np.arange(LATTICE_POINTS)[:, None] * steps % LATTICE_POINTS + 0.5) / LATTICE_POINTS
    if diagonal and any(used):
        return GAUSS[:, None], ends[:, None], lattice
    gauss, corners = (product([row if on else middle for on in used]) for row in (GAUSS, ends))
    return gauss, corners, lattice
