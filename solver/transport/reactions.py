"""The reactions alone, du/dt = f(t, x, u), at many points that each take their own steps.

A point first tries one step of Bogacki and Shampine's explicit pair. If that is not enough, it
takes exponential Rosenbrock steps, after Hochbruck, Ostermann and Schweitzer's exprb32. They are
exact for linear reactions of any rate, so a fast return to equilibrium takes one step.
"""

import math
from collections.abc import Callable, Sequence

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
# Beyond the first number of steps, the reactions are what makes a solve slow.
FEW_STEPS, MOST_STEPS = 4, 2000
# A point has blown up once its step is below this share of the interval.
SHORTEST = 1e-14
# An exponential step is corrected so many times for what is not linear.
CORRECTIONS = 4
# They are converging if each is at most this share of the one before.
CONTRACTION = 0.8
# A matrix is halved until its norm is below this, where so many terms give its exponential.
SMALL_NORM, TERMS, MOST_HALVINGS = 0.25, 6, 100


class Reactions:
    """The parts of the sources and the decays that depend on the state."""

    def __init__(
        self,
        problem: Problem,
        bounds: Sequence[tuple[float, float]],
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        """`watch` is called while points take many steps. It may raise to end the solve."""
        self._watch = watch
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
        ratios = self._relative(errors[None], values, found, spread)[0]
        rows = rows_of(~(ratios <= 1))
        if not len(rows):
            return found
        u, data = values[rows], data[rows]
        left, steps = torch.full_like(u[:, 0], length), torch.full_like(u[:, 0], length)
        for count in range(MOST_STEPS):
            steps = steps.minimum(left)
            if count >= FEW_STEPS:
                self._watch()
            after, errors = self._exponential(u, data, steps)
            scale = spread + MOVED * (u - values[rows]).abs()
            lasting, earlier, last = self._relative(errors, u, after, scale)
            # On the way to an equilibrium, the next step damps what this one leaves in fast modes.
            damped = (last < CONTRACTION * earlier) & (2 * steps <= left)
            ratios = lasting + last.masked_fill(damped, 0.0)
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
        """Return each point's largest errors (k, N), over what a step may make."""
        sizes = after.abs()
        allowed = STEP_SHARE * self._problem.settings.tolerance * (spread + (after - u).abs())
        allowed += ROUNDING * sizes + (TRACE * sizes.amax(dim=1, keepdim=True) + TINY)
        return (errors.abs() / allowed).amax(dim=2).nan_to_num(math.inf)

    def _rate(self, values: Tensor, data: Tensor) -> Tensor:
        return self._rates(0.0, torch.cat([values, data], dim=1))

    def _jacobian(self, values: Tensor, data: Tensor) -> Tensor:
        slopes = self._slopes(0.0, torch.cat([values, data], dim=1)).nan_to_num(0.0, 0.0, 0.0)
        return slopes.view(-1, values.shape[1], values.shape[1])

    def _explicit(self, u: Tensor, data: Tensor, step: float) -> tuple[Tensor, Tensor]:
        work.count("reaction", u.numel())
        first = step * self._rate(u, data)
        second = step * self._rate(u + first / 2, data)
        third = step * self._rate(u + 0.75 * second, data)
        after = u + (2 * first + 3 * second + 4 * third) / 9
        last = step * self._rate(after, data)
        return after, second / 12 + third / 9 - 5 / 72 * first - last / 8

    def _exponential(self, u: Tensor, data: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Also return (3, N, F): the error that outlasts the step, and the last two corrections."""
        work.count("reaction", 7 * u.numel(), 2)
        # With the points last, products of the small matrices run along them.
        start, slopes = u.T.contiguous(), self._jacobian(u, data)
        jacobian, rate = slopes.permute(1, 2, 0).contiguous(), self._rate(u, data).T.contiguous()
        growth, integral = _propagators(jacobian, steps / 3)
        third = _times(integral, rate)
        linear = third + _times(growth, third + _times(growth, third))

        def correction(change: Tensor) -> Tensor:
            """A third of the step weighs the remainder as exprb32 does, in slow and fast modes."""
            later = self._rate((start + change).T, data).T.contiguous()
            return _times(integral, later - rate - _times(jacobian, change))

        corrections, after = [correction(linear)], (start + linear).T
        if (corrections[0].abs() <= ROUNDING * (start.abs() + linear.abs())).all() and (
            torch.equal(slopes, self._jacobian(after, data))
        ):
            return after, u.new_zeros(3, *u.shape)
        work.count("reaction", 10 * u.numel(), 4)
        while len(corrections) < CORRECTIONS:
            corrections.append(correction(linear + corrections[-1]))
        *_, early, middle, late = corrections
        change = (linear + late).T
        # Where fast reactions compete, the way to the equilibrium decides which one is reached.
        # Then what outlasts the step is not the same by the slopes at its two ends.
        ends = (slopes, self._jacobian(u + change, data))
        first, last = (_outlasting(each, steps / 3, change) for each in ends)
        lasting = _times(growth, corrections[0]).abs().maximum((last - first).T.abs() / 2)
        return u + change, torch.stack([lasting, middle - early, late - middle]).mT


def _outlasting(slopes: Tensor, steps: Tensor, change: Tensor) -> Tensor:
    """Return roughly what is left of a change (N, F) after a step: four of implicit Euler's."""
    shifted = torch.eye(change.shape[1]).to(change) - steps[:, None, None] / 4 * slopes
    inverse, left = torch.linalg.inv_ex(shifted).inverse.permute(1, 2, 0).contiguous(), change.T
    for _ in range(4):
        left = _times(inverse, left)
    return left.T


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply matrices (F, F, N) and vectors (F, N)."""
    return _plus_product(vectors.new_zeros(()), matrices, vectors[:, None])[:, 0]


def _propagators(jacobian: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return exp(h J) and its integral over h, for matrices (F, F, N), by scaling and squaring."""
    fields = len(jacobian)
    if (jacobian == jacobian[..., :1]).all() and (steps == steps[0]).all():  # linear reactions
        jacobian, steps = jacobian[..., :1], steps[:1]
    norm = float((jacobian.abs().sum(dim=1) * steps).max())
    halvings = math.ceil(min(math.log2(max(norm / SMALL_NORM, 1.0)), MOST_HALVINGS))
    products = TERMS + 2 * halvings
    work.count("small products", products * fields * jacobian.numel(), products * fields)
    short, unit = steps * 0.5**halvings, torch.eye(fields).to(jacobian)[..., None]
    scaled, series = jacobian * short, unit.expand_as(jacobian)
    for term in range(TERMS, 1, -1):
        series = _plus_product(unit, series / term, scaled)
    # The exponential is kept less the identity, beside which slow modes would be rounded away.
    both = torch.cat([_plus_product(0 * unit, series, scaled), series * short])
    for _ in range(halvings):
        both = _plus_product(2 * both, both, both[:fields])
    return both[:fields] + unit, both[fields:]


def _plus_product(start: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return start + left @ right, for matrices with the points last."""
    for inner, row in enumerate(right):
        start = torch.addcmul(start, left[:, inner, None], row)
    return start


def _factor(ratios: Tensor) -> Tensor:
    """Return what to multiply a step by. The estimate goes with its third power."""
    return (0.8 * ratios.pow(-1 / 3)).clamp(0.05, 20.0)
