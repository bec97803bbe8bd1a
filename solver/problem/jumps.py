"""Finding jumps in formulas that the equation differentiates."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from solver.problem.domain import Domain
from solver.problem.formulas import graph
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.model import Problem
from solver.problem.ties import Ties, switches_of, values_at

LINES, CELLS, BISECTIONS = 48, 128, 36
# A jump counts from this share of the formula's size.
NOTICEABLE = 1e-4
# How far to either side of a tie a formula is tried: in box sizes, and in sizes of the coordinate.
BESIDE, ROUNDING = 1e-12, 1e-14
_JUMPING = frozenset({"where", "sign", "floor", "mod", "atan2"})


class Jump(NamedTuple):
    """Where a formula jumps, as in "x = 0.5", and how to do without the jump."""

    place: str
    mend: str


def may_jump(root: graph.Node) -> bool:
    """Tell whether a formula has an operation that jumps."""
    return any(node.operation in _JUMPING for node in graph.ordered([root]))


def diffusion_jump(problem: Problem) -> Jump | None:
    """Find a jump of D along an axis on which it is differentiated."""
    entries = product(range(problem.domain.dimension), repeat=2)
    return first_jump(problem, ((problem.diffusivity(i, j), j) for i, j in entries))


def first_jump(problem: Problem, searched: Iterable[tuple[Formula, int]]) -> Jump | None:
    """Search some formulas, each along its own axis."""
    domain = problem.domain
    varying = [(formula, axis) for formula, axis in searched if axis in formula.columns]
    points = domain.sample(LINES if varying else 0, seed=0)
    # A thin layer or a small inclusion lies between the points of any line, but not its ties.
    tied = _tied_points(problem, [formula for formula, _ in varying], points)
    for formula, axis in varying:
        at = jump_along(formula, axis, domain, points, problem.end)
        if at is None and tied is not None:
            at = _jump_at(tied, formula, axis, domain)
        if at is not None:
            name, width = domain.names[axis], domain.high[axis] - domain.low[axis]
            at = 0.0 if abs(at) < BESIDE * width else at
            mend = f"smooth it over a small width w, as with tanh(({name} - {at:.6g}) / w)"
            if at == domain.high[axis]:
                mend = "make it equal at the two ends of this periodic axis"
            return Jump(f"{name} = {at:.6g}", mend)
    return None


def _tied_points(problem: Problem, formulas: list[Formula], points: Tensor) -> Tensor | None:
    """Move points (N, columns) onto the formulas' ties. They get their times as a last column."""
    ties = Ties(switch for formula in formulas for switch in switches_of(formula))
    if not ties.switches:
        return None
    domain = problem.domain
    low, high = points.new_tensor([*domain.low, 0]), points.new_tensor([*domain.high, problem.end])
    times = torch.linspace(0, problem.end, len(points), dtype=points.dtype)
    return ties.projected(torch.cat([points, times[:, None]], dim=1), low, high, high - low)


def _jump_at(tied: Tensor, formula: Formula, axis: int, domain: Domain) -> float | None:
    """Return a coordinate on an axis at which a formula differs to either side of a tie."""
    low, high = domain.low[axis], domain.high[axis]
    reach = (ROUNDING * tied[:, axis].abs()).clamp_min(BESIDE * (high - low))
    sides = torch.stack([tied, tied])
    sides[:, :, axis] += torch.stack([-reach, reach])
    values = values_at(FormulaList([formula]), sides)[..., 0]
    within = domain.contains(sides.flatten(0, 1)[:, :-1]).view(2, -1).all(dim=0)
    values = torch.where(within & values.isfinite().all(dim=0), values, 0.0)
    sizes = (values[1] - values[0]).abs()
    usual = formula(0.0, domain.sample(LINES, seed=0)).nan_to_num(0.0, 0.0, 0.0).abs().max()
    noticed = sizes.max() > NOTICEABLE * torch.maximum(values.abs().max(), usual)
    return float(tied[sizes.argmax(), axis]) if noticed else None


def jump_along(
    formula: Formula, axis: int, domain: Domain, points: Tensor, end: float
) -> float | None:
    """Return a coordinate on an axis at which a formula jumps, or None if none is found.

    The lines searched run through `points` (N, columns), at times from 0 to `end`.
    """
    if axis not in formula.columns:
        return None
    low, high = domain.low[axis], domain.high[axis]
    points = points[:LINES]
    times = torch.linspace(0, end, len(points), dtype=points.dtype, device=points.device)

    def values(positions: Tensor, function: Formula = formula) -> Tensor:
        """Evaluate at positions (lines, n) along each line. Outside the domain it is NaN."""
        at = points.repeat_interleave(positions.shape[1], dim=0)
        at[:, axis] = positions.flatten()
        found = function(times.repeat_interleave(positions.shape[1]), at)
        return found.masked_fill(~domain.contains(at, 1e-9), torch.nan).view_as(positions)

    grid = torch.linspace(low, high, CELLS + 1, dtype=points.dtype, device=points.device)
    grid = grid.expand(len(points), -1)
    on_grid = values(grid)
    least = NOTICEABLE * on_grid.nan_to_num(0.0).abs().max()
    if domain.periodic[axis] and ((on_grid[:, 0] - on_grid[:, -1]).abs() > least).any():
        return high
    if not may_jump(formula.node):
        return None
    slopes = values(grid, formula.derivative(axis))
    unexplained = on_grid.diff() - (slopes[:, 1:] + slopes[:, :-1]) * ((high - low) / CELLS / 2)
    cell = unexplained.abs().nan_to_num(0.0).argmax(dim=1, keepdim=True)
    ends = grid.gather(1, torch.cat([cell, cell + 1], dim=1))
    for _ in range(BISECTIONS):
        three = torch.stack([ends[:, 0], ends.mean(dim=1), ends[:, 1]], dim=1)
        changes = values(three).diff().abs().nan_to_num(0.0)
        ends = torch.where(changes[:, :1] > changes[:, 1:], three[:, :2], three[:, 1:])
    sizes = changes.amax(dim=1)
    return float(ends[sizes.argmax(), 0]) if sizes.max() > least else None
