"""The strong boundary term of `solver.solution.strong`, on a tape.

Served values visit only the few rows near a side, which is what makes them quick. A tape cannot
pick rows, so that bookkeeping is written again here. Every point meets every Dirichlet side, along
a middle dimension: arrays are (N, sides, columns), and the far sides get no weight.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from solver.problem import Formula
from solver.solution.evaluation import Solution
from solver.solution.export.formulas import evaluated
from solver.solution.export.tape import Value, joined
from solver.solution.strong import pull_of
from solver.transport.walls import NEWTON_STEPS


class _Sides(NamedTuple):
    """Sides that share a boundary value, as each point meets them."""

    value: Formula
    depth: Value
    contact: Value
    normal: Value


class BoundaryTerm:
    """Each method follows the one of `Walls` or `strong` that has its name."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._problem = solution, solution.problem
        self._box, self._inside = solution.transport.box, solution.problem.domain.inside

    def __call__(self, points: Value) -> Value:
        """Return what is added (N, 1) to the network's values at points (N, columns)."""
        sides = list(self._sides(points.then("Unsqueeze", axis=1)))
        depth, contact, data = (
            joined(parts, axis=1)
            for parts in zip(*((s.depth, s.contact, self._data(s)) for s in sides), strict=True)
        )
        missed = data - contact.through(self._solution.network.forward)
        if self._problem.diffusion is None:
            missed = (joined([self._outflow(s) for s in sides], axis=1) < 0).choose(missed, 0)
        pull = depth.through(pull_of)
        total = (pull > 0).choose(pull * missed, 0).sum(axis=1) / (pull.sum(axis=1) + 1)
        return total.then("Squeeze", axis=1)

    def _sides(self, points: Value) -> Iterator[_Sides]:
        box, walls = self._box, self._solution.transport.walls
        values = {
            side: condition.value
            for side, condition in enumerate(walls.given)
            if condition is not None and walls.dirichlet[side]
        }
        faces: dict[Formula, list[np.ndarray]] = defaultdict(list)
        for side, (axis, end) in enumerate(self._problem.faces):
            if side in values:
                faces[values[side]].append(np.eye(len(box.half))[axis] * (2 * end - 1))
        for value, rows in faces.items():
            normal = np.array(rows)
            places = np.where(normal > 0, box.domain.high, box.domain.low)
            depth = (points.through(box.to_unit) * normal).sum() - 1
            contact = points * (1 - abs(normal)) + places * abs(normal)
            yield _Sides(value, depth, contact, points.tape.value(normal))
        if walls.flat in values:
            level, slopes = self._level_and_slopes(points)
            depth = -level / (slopes * box.half).norm().then("Max", 1e-300)
            yield _Sides(values[walls.flat], depth.finite_or(-4), *self._onto_wall(points))

    def _data(self, sides: _Sides) -> Value:
        def value(points: Value) -> Value:
            return evaluated(
                [sides.value], self._solution.time, points.through(self._box.domain.wrap)
            )

        if sides.value.constant is not None:
            return sides.depth * 0 + sides.value.constant
        edge = self._confined(sides.contact)
        if self._inside is None:
            return value(edge)
        past = (abs(edge - sides.contact) > 1e-9 * self._box.half).choose(1, 0).sum() > 0
        mirror = self._confined(edge * 2 - sides.contact)
        return past.choose(value(edge) * 2 - value(mirror), value(edge))

    def _outflow(self, sides: _Sides) -> Value:
        velocity = evaluated(
            self._problem.velocity,
            self._solution.time,
            sides.contact.through(self._box.domain.wrap),
        )
        return (velocity.finite_or(0) * sides.normal.columns(range(self._box.dimension))).sum()

    def _confined(self, points: Value) -> Value:
        box = self._box
        low = box.low.masked_fill(box.periodic, -np.inf)
        high = box.high.masked_fill(box.periodic, np.inf)
        points = points.clamp(low, high)
        if self._inside is None:
            return points
        level, _ = self._level_and_slopes(points)
        return (level >= 0).choose(points, self._onto_wall(points)[0].clamp(low, high))

    def _level_and_slopes(self, points: Value) -> tuple[Value, Value]:
        assert self._inside is not None
        points, columns = points.through(self._box.domain.wrap), range(len(self._box.half))
        slopes = evaluated(map(self._inside.derivative, columns), 0, points)
        return evaluated([self._inside], 0, points), slopes.finite_or(0)

    def _onto_wall(self, points: Value) -> tuple[Value, Value]:
        for _ in range(NEWTON_STEPS):
            level, slopes = self._level_and_slopes(points)
            length = slopes.norm().then("Max", 1e-150)
            normal = -slopes / length
            move = (normal * (level / length)).finite_or(0)
            points = points + move / (move / self._box.half).norm().then("Max", 1)
        return points, normal
