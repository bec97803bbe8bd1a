"""The formulas of each field, made safe for the values that an iteration passes through."""

from collections.abc import Sequence
from functools import cached_property

from solver.grids.volumes.coefficients import GAUSS
from solver.grids.volumes.nonlinear.expressions import Expression, call, greatest
from solver.problem import Formula, Problem
from solver.problem.coupling import (
    continued_below_zero,
    depends,
    equations,
    root_bases,
    start_of,
    value_nodes,
    with_safe_roots,
)
from solver.problem.formulas import graph
from solver.problem.formulas.derivatives import differentiate
from solver.problem.formulas.graph import Node

# Keeps a quotient finite where both of its parts vanish.
TINY = 1e-300
# In a steady state, a root of a field is a straight line below this share of the field's level.
STRAIGHT = 1e-8

State = dict[Node, Expression]
"""What stands for each field's column at some sites."""


class Laws:
    """Gives formulas as nodes. Fields with a lower bound of 0 or more are `positive`."""

    def __init__(self, problem: Problem, bounds: Sequence[tuple[float, float]]) -> None:
        self.problem, self.equations = problem, equations(problem)
        self.columns = value_nodes(problem)
        self.positive = [c for c, (low, _) in zip(self.columns, bounds, strict=True) if low >= 0]

    def coefficient(self, formula: Formula) -> Node:
        """Return a coefficient, which takes a positive field for 0 where it is negative."""
        clipped = {column: graph.apply("max", column, graph.ZERO) for column in self.positive}
        return graph.substitute(with_safe_roots(self.problem, formula.node), clipped)

    def source(self, node: Node) -> Node:
        """Return a source or a boundary value, which pushes a positive field back up to 0."""
        node = self._straightened(node) if self.problem.steady else node
        return continued_below_zero(with_safe_roots(self.problem, node), self.positive)

    def diffusivity(self, field: int, row: int, column: int) -> Node:
        """Return an entry of D. The solve ends if one on the diagonal is clearly negative."""
        entry = self.coefficient(self.equations[field].diffusivity(row, column))
        return graph.apply("max", entry, graph.ZERO) if row == column else entry

    def velocity(self, field: int, axis: int) -> Node:
        """Return a component of a field's velocity."""
        return self._velocities[field][axis]

    def speed(self, field: int, axis: int) -> Node:
        """Return a bound on how fast a change of a field travels along an axis.

        For two fields that carry each other, it bounds the eigenvalues of the flux's Jacobian.
        """
        velocity = Expression(self.velocity(field, axis))
        if not self.equations[field].conservative:
            return call("abs", velocity).node
        speed = call("abs", self._flux_slope(field, field, axis))
        others = [
            other
            for other, column in enumerate(self.columns)
            if other != field and depends(velocity.node, [column])
        ]
        for other in others:
            mutual = self._flux_slope(field, other, axis) * self._flux_slope(other, field, axis)
            own = call("abs", self._flux_slope(other, other, axis))
            speed = greatest([speed, own]) + call("sqrt", call("abs", mutual) + TINY)
        return greatest([speed, call("abs", velocity)] if others else [speed]).node

    def _straightened(self, node: Node) -> Node:
        """Give roots a finite slope at 0. Newton's method would jump to and fro across it."""
        starts = dict(zip(self.columns, map(start_of, self.equations), strict=True))
        lines = {}
        for root, base in root_bases(self.problem, [node]).items():
            if base in self.positive and (least := STRAIGHT * (starts[base].constant or 0)) > 0:
                small = Expression(graph.substitute(root, {base: graph.constant(least)}))
                line = small * Expression(base) / least
                lines[root] = call(
                    "where", call("lt", Expression(base), least), line, Expression(root)
                ).node
        return graph.substitute(node, lines)

    @cached_property
    def _velocities(self) -> list[list[Node]]:
        return [list(map(self.coefficient, equation.velocity)) for equation in self.equations]

    def _flux_slope(self, field: int, other: int, axis: int) -> Expression:
        flux = graph.apply("mul", self.velocity(field, axis), self.columns[field])
        return Expression(differentiate(flux, self.columns[other]))


def between(start: State, stop: State, share: float) -> State:
    """Return the state at a share of the straight way from one to another."""
    return {column: value + share * (stop[column] - value) for column, value in start.items()}


def on_the_way(start: State, stop: State) -> list[State]:
    """Return the states by which Gauss's rule averages over that way."""
    return [between(start, stop, float(share)) for share in GAUSS]
