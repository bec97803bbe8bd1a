"""Thin walls and thin dips of D, over which the feet of a diffusion step would simply jump.

Such a step and its two halves agree, so no estimate would show that u leaks through.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from solver.problem import Problem
from solver.problem.box import Box
from solver.tensors import TINY

# D is read on lines of so many cells, as 0 outside the domain. Dips are filled in up to the
# window's width. A smooth minimum then leaves a wider dip than a thin one does.
LINES, CELLS, WINDOW, THIN = 40, 2048, 129, 50
# A barrier is met by this many lines. Fewer may only graze a thick obstacle.
MET = 4
# The feet of a step reach about this many deviations.
REACH = 3.0


@dataclass(frozen=True)
class Barrier:
    """A thin obstacle to diffusion along an axis."""

    axis: int
    width: float
    longest_step: float  # whose feet do not pass over it


def barriers(problem: Problem, box: Box) -> list[Barrier]:
    """List those that hold back more than the tolerance's share of a flux."""
    if problem.diffusion is None:
        return []
    d, inside, found = box.dimension, problem.domain.inside, []
    along = torch.linspace(-1, 1, CELLS, dtype=torch.float64, device=box.low.device)
    for axis in range(d):
        entry = problem.diffusivity(axis, axis)
        if axis not in entry.columns and not (inside and axis in inside.columns):
            continue
        points = box.lines(problem.domain.sample(LINES, 0, box.low.device), axis, along)
        values = entry(problem.end / 2, points).nan_to_num(0.0, 0.0, 0.0)
        lines = (values * problem.domain.contains(points)).view(LINES, CELLS)
        if dip := _thin_dip(lines, problem.settings.tolerance):
            width = dip[0] * 2 * float(box.half[axis]) / CELLS
            found.append(Barrier(axis, width, (width / REACH) ** 2 / (2 * dip[1])))
    return found


def _thin_dip(lines: Tensor, tolerance: float) -> tuple[float, float] | None:
    """Return the usual width, in cells, of the thin dips of some lines, and the D around them."""
    filled = -max_pool1d(-max_pool1d(pad(lines, (WINDOW - 1,) * 2), WINDOW, 1), WINDOW, 1)
    dips = filled - lines
    depths, deepest = dips.max(dim=1, keepdim=True)
    counts = ((dips > depths / 2).int().diff(dim=1) > 0).sum(dim=1).clamp_min(1)
    widths = dips.sum(dim=1) / (depths[:, 0] * counts + TINY)
    resistances = (dips / (lines + 1e-9 * filled + TINY)).mean(dim=1)
    thin = (widths < THIN) & (resistances > tolerance)
    if thin.sum() < MET:
        return None
    return float(widths[thin].median()), float(filled.gather(1, deepest)[thin].max())
