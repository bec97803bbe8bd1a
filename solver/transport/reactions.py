"""The reactions alone, du/dt = f(t, x, u), at many points that each take their own steps.

A point starts with Bogacki and Shampine's explicit pair. If that needs many steps the point is
stiff, and goes on with the L-stable Rosenbrock pair of Shampine and Reichelt, The MATLAB ODE Suite,
SIAM Journal on Scientific Computing 18 (1997), section 3.1.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from solver import work
from solver.errors import BreakdownError
from solver.problem import Formula, FormulaList, Problem
from solver.problem.coupling import (
    continued_below_zero,
    data_parts,
    place_in_words,
    reaction,
    value_nodes,
    with_safe_roots,
)
from solver.problem.formulas import graph
from solver.tensors import TINY, rows_of

# A step's error, over the tolerance times the field's deviation and its change. The pairs estimate
# the error of their lower order, so the true one is well below this.
STEP_SHARE = 0.05
# The change since the start counts by this share too. Else a field that starts even would follow
# the tail of a fast transient down to rounding.
MOVED = 0.2
# Errors below the first share of a value are rounding. So are those below the second share of the
# largest field, which is all that a field that starts from 0 has to be judged by.
ROUNDING, TRACE = 1e-7, 1e-14
EXPLICIT_STEPS, MOST_STEPS = 5, 2000
# A point has blown up once its step is below this share of the interval.
SHORTEST = 1e-14
_GAMMA = 1 / (2 + math.sqrt(2))


class Reactions:
    """The parts of the sources and the decays that depend on the state."""

    def __init__(self, problem: Problem, bounds: Sequence[tuple[float, float]]) -> None:
        self._problem, columns = problem, value_nodes(problem)
        positive = [column for column, (low, _) in zip(columns, bounds, strict=True) if low >= 0]
        nodes = [with_safe_roots(problem, reaction(problem, f)) for f in range(len(columns))]
        nodes = [continued_below_zero(node, positive) for node in nodes]
        # What does not depend on the state is computed once, and read as further columns.
        parts = data_parts(problem, nodes)
        renamed = {node: graph.column(i) for i, node in enumerate([*columns, *parts])}
        self._parts = FormulaList(map(Formula, parts))
        self._rates = FormulaList(Formula(graph.substitute(node, renamed)) for node in nodes)
        self._slopes = FormulaList(f.derivative(g) for f in self._rates for g in range(len(nodes)))

    def jacobian(self, t: float, points: Tensor, values: Tensor) -> Tensor:
        """Return df/du (N, F, F) at points (N, columns), for values (N, F)."""
        return self._jacobian(values, self._parts(t, points))

    def __call__(self, points: Tensor, values: Tensor, start: float, stop: float) -> Tensor:
        """Return the values (N, F) at a later time. The data are held at the middle time."""
        if not len(points):
            return values
        data, length = self._parts((start + stop) / 2, points), stop - start
        found, errors = self._explicit(values, data, length)
        spread = values.std(dim=0, correction=0)
        ratios = self._relative(errors, values, found, spread)
        rows = rows_of(~(ratios <= 1))
        if not len(rows):
            return found
        u, data = values[rows], data[rows]
        left, steps = torch.full_like(u[:, 0], length), length * _factor(ratios[rows])
        for count in range(MOST_STEPS):
            steps = steps.minimum(left)
            scheme = self._explicit if count < EXPLICIT_STEPS else self._implicit
            after, errors = scheme(u, data, steps[:, None])
            ratios = self._relative(errors, u, after, spread + MOVED * (u - values[rows]).abs())
            taken = ratios <= 1
            u, left = torch.where(taken[:, None], after, u), left - steps * taken
            found[rows], steps = u, steps * _factor(ratios)
            going = rows_of(left > SHORTEST * length)
            if not len(going):
                return found
            rows, u, data, left, steps = (part[going] for part in (rows, u, data, left, steps))
            if steps.min() < SHORTEST * length:
                break
        worst = int(steps.argmin())
        t = stop - float(left[worst])
        where = place_in_words(self._problem, t, points[rows[worst]].tolist(), u[worst].tolist())
        raise BreakdownError(
            f"The reactions cannot be followed {where}: the solution blows up, or a formula is "
            "singular or jumps there. Check 'source' and 'decay', or end the solve before that.",
            t,
        )

    def _relative(self, errors: Tensor, u: Tensor, after: Tensor, spread: Tensor) -> Tensor:
        """Return each point's largest error (N,), over what a step may make."""
        sizes = after.abs()
        allowed = STEP_SHARE * self._problem.settings.tolerance * (spread + (after - u).abs())
        allowed += ROUNDING * sizes + (TRACE * sizes.amax(dim=1, keepdim=True) + TINY)
        return (errors.abs() / allowed).amax(dim=1).nan_to_num(math.inf)

    def _rate(self, values: Tensor, data: Tensor) -> Tensor:
        return self._rates(0.0, torch.cat([values, data], dim=1))

    def _jacobian(self, values: Tensor, data: Tensor) -> Tensor:
        slopes = self._slopes(0.0, torch.cat([values, data], dim=1)).nan_to_num(0.0, 0.0, 0.0)
        return slopes.view(-1, values.shape[1], values.shape[1])

    def _explicit(self, u: Tensor, data: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
        work.count("reaction", u.numel())
        first = step * self._rate(u, data)
        second = step * self._rate(u + first / 2, data)
        third = step * self._rate(u + 0.75 * second, data)
        after = u + (2 * first + 3 * second + 4 * third) / 9
        last = step * self._rate(after, data)
        return after, second / 12 + third / 9 - 5 / 72 * first - last / 8

    def _implicit(self, u: Tensor, data: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
        work.count("reaction", 8 * u.numel())
        scaled = _GAMMA * torch.as_tensor(step)[..., None] * self._jacobian(u, data)
        inverse = torch.linalg.inv_ex(torch.eye(u.shape[1]).to(u) - scaled).inverse

        def solved(right: Tensor) -> Tensor:
            return torch.sum(inverse * right[:, None], dim=2)

        start = self._rate(u, data)
        first = solved(start)
        middle = self._rate(u + step / 2 * first, data)
        second = solved(middle - first) + first
        after = u + step * second
        lag = (6 + math.sqrt(2)) * (second - middle) + 2 * (first - start)
        third = solved(self._rate(after, data) - lag)
        error = solved(step / 6 * (first - 2 * second + third))
        # The error is damped, so adding it gives the third order and keeps the stability.
        return after + error, error


def _factor(ratios: Tensor) -> Tensor:
    """Return what to multiply a step by. Both pairs' estimates go with its third power."""
    return (0.8 * ratios.pow(-1 / 3)).clamp(0.05, 5.0)
