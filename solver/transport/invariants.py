"""The range that each field of a nonlinear problem cannot leave.

A field stays above a level at which it starts or above, if on that level neither its reaction nor
its boundary lowers it, whatever the other fields are within their own ranges (Smoller, Shock Waves
and Reaction-Diffusion Equations, chapter 14). The levels tried are the data's extremes, and 0.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from solver.problem import Condition, Formula, Problem
from solver.problem.coupling import (
    data_parts,
    depends,
    equations,
    frozen,
    inner_formulas,
    uses_state,
    value_nodes,
)
from solver.sampling.landmarks import narrow_features
from solver.tensors import Random
from solver.transport.bounds import extremes, survey_times
from solver.transport.step import Transport

POINTS = 8192
# What has no bound is tried at sizes over so many decades to either side of 1.
DECADES = 12
# The narrow features of a part that uses time are looked for at so many times.
INSTANTS = 4
# A sum counts as 0 if it is below this share of what it is a little way from the level.
ROUNDING, NEARBY = 1e-7, 1e-3

Bounds = tuple[float, float]


def field_bounds(problem: Problem, events: Sequence[float] = ()) -> list[Bounds]:
    """Return the least and the greatest value that each field can take. Either may be infinite.

    `events` are times at which the data do something brief.
    """
    rng = Random(0)
    fields = [_Field(problem, field, events, rng) for field in range(len(equations(problem)))]
    while True:
        bounds = [(field.lows[0], field.highs[0]) for field in fields]
        broken = [
            levels
            for field in fields
            for levels, sign in ((field.lows, -1), (field.highs, 1))
            if math.isfinite(levels[0]) and not field.keeps(levels[0], sign, bounds)
        ]
        if not broken:
            return bounds
        for levels in broken:
            del levels[0]


class _Field:
    """The levels that are still to be tried as one field's bounds, and the points that try them."""

    def __init__(self, problem: Problem, field: int, events: Sequence[float], rng: Random) -> None:
        self._problem, self._field, self._events, self._rng = problem, field, events, rng
        equation = self._equation = equations(problem)[field]
        transport = Transport(frozen(problem, field))
        points = [problem.domain.sample(POINTS, rng.seed())]
        times = [survey_times(problem.end, events, POINTS, rng)]
        nodes = [formula.node for formula in (equation.initial, *inner_formulas(equation))]
        for part in map(Formula, data_parts(problem, nodes)):
            instants = [*torch.linspace(0, problem.end, INSTANTS).tolist(), *events[:INSTANTS]]
            for t in instants if part.uses_time else [0.0]:
                if (found := narrow_features(part, t, transport.box, rng)) is not None:
                    points.append(found)
                    times.append(torch.full_like(found[:, 0], t))
        self._points, self._times, self._walls = (
            torch.cat(points),
            torch.cat(times),
            transport.walls,
        )
        self._edge = self._walls.sample(POINTS, rng) if len(self._walls) else None
        self._given = [*equation.faces.values(), equation.wall][: len(self._walls)]
        ends = [] if problem.steady else [*extremes(transport, equation.initial, self._points, rng)]
        for side, condition in enumerate(self._given):
            held = condition is not None and condition.kind in ("dirichlet", "transfer")
            if self._edge and condition and held and not uses_state(problem, condition.value):
                on = self._edge.point[self._edge.side == side]
                if len(on):
                    ends += extremes(transport, condition.value, on, rng, side=side, events=events)
        low, high = min(ends, default=0.0), max(ends, default=0.0)
        # A steady state has no start from which the level could not be crossed.
        self.lows = [*[low] * (not problem.steady), *[0.0] * (low >= 0), -math.inf]
        self.highs = [*[high] * (not problem.steady), math.inf]

    def keeps(self, level: float, sign: int, bounds: list[Bounds]) -> bool:
        """Tell whether nothing pushes the field past a level, upward if `sign` is 1."""
        equation, domain = self._equation, self._problem.domain
        others = [c for f, c in enumerate(value_nodes(self._problem)) if f != self._field]
        if level and equation.conservative:
            moved = any(depends(part.node, others) for part in equation.velocity)
            if moved or domain.coordinates != "cartesian":
                return False
        state = self._state(self._points, level, bounds)
        nearby = state.clone()
        nearby[:, self._problem.unknowns[self._field].column] += NEARBY * level
        gain, beside = self._gain(state), self._gain(nearby)
        pushes = [gain * ~(gain.abs() <= ROUNDING * beside.abs())]
        pushes += [source.rate(self._times, state) for source in equation.point_sources]
        for side, condition in enumerate(self._given):
            if self._edge and condition:
                edge = self._edge.rows(self._edge.side == side)
                state = self._state(edge.point, level, bounds)
                pushes.append(self._inflow(condition, state, edge.normal, level))
        return all(bool((sign * push <= 0).all()) for push in pushes)

    def _gain(self, state: Tensor) -> Tensor:
        """Return du/dt (N,) where the field is flat."""
        equation, zero = self._equation, Formula.of(0.0)
        terms = [equation.decay or zero]
        if equation.conservative:
            terms += [part.derivative(axis) for axis, part in enumerate(equation.velocity)]
        u = state[:, self._problem.unknowns[self._field].column]
        lost = torch.where(u == 0, 0.0, Formula.sum(terms)(self._times, state) * u)
        return (equation.source or zero)(self._times, state) - lost

    def _inflow(self, condition: Condition, state: Tensor, normal: Tensor, level: float) -> Tensor:
        """Return something (N,) with the sign of du/dn, where the field is at a level."""
        times = survey_times(self._problem.end, self._events, len(state), self._rng)
        value = condition.value(times, state)
        if condition.kind in ("dirichlet", "transfer"):
            return value - level
        if condition.coefficient is not None:
            return value - level * condition.coefficient(times, state)
        if condition.kind == "neumann":
            return value
        velocity = self._equation.velocity(times, state)
        return value + level * (velocity * normal[:, : velocity.shape[1]]).sum(dim=1)

    def _state(self, points: Tensor, level: float, bounds: list[Bounds]) -> Tensor:
        """Add the columns of the state: this field flat at a level, and the others at random."""
        rng, columns, slopes = self._rng, [points], self._problem.domain.dimension
        for field, (low, high) in enumerate(bounds):
            sizes = 10 ** (DECADES * (2 * rng.uniform(len(points), 1 + slopes) - 1))
            values = sizes * rng.normal(*sizes.shape).sign()
            if field == self._field:
                values[:, 0], values[:, 1:] = level, 0.0
            elif math.isfinite(high - low):
                values[:, 0] = low + (high - low) * (1.2 * rng.uniform(len(points)) - 0.1)
            elif math.isfinite(low) or math.isfinite(high):
                values[:, 0] = low + sizes[:, 0] if math.isfinite(low) else high - sizes[:, 0]
            values[:, 0] = values[:, 0].clamp(low, high)
            columns.append(values)
        return torch.cat(columns, dim=1)
