"""What sampling a problem's data tells about them: inflow, jumps and thin features."""

import torch
from torch import Tensor

from solver.problem import Formula, Problem
from solver.problem.box import Box
from solver.sampling.landmarks import narrow_features
from solver.tensors import TINY, Random
from solver.transport.walls import Walls

PLACES, INSTANTS = 2048, 16
# A speed across a side below this share of the largest speed is rounding error.
GRAZING = 1e-7
# Initial and boundary values are incompatible if they differ by this share of their deviation.
MISMATCH = 0.05
# It has a jump if it changes by this share of its range over about this many half-widths.
STEEP, NEIGHBOURING = 0.3, 2e-3
# A ridge stands this share of a term's range above both its sides. These are looked for on lines
# of so many cells, at up to so many cells' distance.
RIDGE, LINES, CELLS, REACHES = 0.02, 12, 4096, (1, 2, 4, 8, 16, 32, 64, 128)


def inflow_sides(problem: Problem, walls: Walls) -> list[int]:
    """List the sides through which the flow enters at some place and time."""
    if not len(walls):
        return []
    rng = Random(0, device=walls.box.low.device)
    edge, d = walls.sample(PLACES, rng), problem.domain.dimension
    inner = problem.domain.sample(PLACES // 8, 0, rng.device)
    half, normal = walls.box.half[:d], edge.normal[:, :d]
    enters = torch.zeros_like(edge.side, dtype=torch.bool)
    for _ in range(INSTANTS if problem.velocity.uses_time else 1):
        times = problem.end * rng.uniform(len(edge.side))
        usual = problem.velocity(problem.end * rng.uniform(len(inner)), inner) / half
        across = (problem.velocity(times, edge.point) * normal).sum(dim=1)
        enters |= across < -GRAZING * usual.abs().max() * (normal * half).norm(dim=1)
    return sorted(set(edge.side[enters].tolist()))


def starts_with_jump(problem: Problem, walls: Walls) -> bool:
    """Tell whether u has a jump at the start, in the domain or against a Dirichlet side."""
    box, rng = walls.box, Random(0, device=walls.box.low.device)
    points = problem.domain.sample(4 * PLACES, 0, rng.device)
    values = problem.initial(0.0, points)
    shifted = points + NEIGHBOURING * box.half * rng.normal(*points.shape)
    change = problem.initial(0.0, box.domain.wrap(walls.confined(shifted))) - values
    if change.nan_to_num(0.0).abs().max() > STEEP * (values.max() - values.min()):
        return True
    if not walls.dirichlet.any():
        return False
    edge = walls.sample(PLACES // 4, rng)
    edge = edge.rows(walls.dirichlet[edge.side])
    inner, outer = problem.initial(0.0, edge.point), walls.data(1e-9 * problem.end, edge)
    least = MISMATCH * torch.cat([values[: PLACES // 4], outer]).std()
    return bool(((inner - outer).abs() > least + 1e-12 * outer.abs()).any())


def longest_travel(terms: list[Formula], box: Box, end: float) -> Tensor | None:
    """Return how far a stride may go along each axis (dimension,), if some term has thin ridges.

    Error control cannot see a strip of source or decay that all of a stride's stages miss.
    """
    rng = Random(0, device=box.low.device)
    travel = torch.full_like(box.half[: box.dimension], torch.inf)
    along = torch.linspace(-1, 1, CELLS, dtype=torch.float64, device=rng.device)
    for term in terms:
        if not (axes := [axis for axis in term.columns if axis < box.dimension]):
            continue
        through = box.domain.sample(LINES, 0, rng.device)
        if len(axes) > 1 and (marked := narrow_features(term, end / 2, box, rng)) is not None:
            through[: LINES // 2] = marked[rng.choice(torch.ones_like(marked[:, 0]), LINES // 2)]
        times = (end * rng.uniform(LINES)).repeat_interleave(CELLS)
        for axis in axes:
            values = term(times, box.lines(through, axis, along)).nan_to_num(0.0, 0.0, 0.0)
            if reach := _ridge_reach(values.view(LINES, CELLS)):
                travel[axis] = travel[axis].clamp_max(box.half[axis] * (4 * reach / CELLS))
    return travel if travel.isfinite().any() else None


def _ridge_reach(values: Tensor) -> int | None:
    """Return about the width, in cells, of the ridges on some lines (lines, cells)."""
    least = RIDGE * (values.max() - values.min()) + 1e-9 * values.abs().max() + TINY
    heights = []
    for reach in REACHES:
        middle = values[:, reach:-reach]
        left, right = middle - values[:, : -2 * reach], middle - values[:, 2 * reach :]
        heights.append((torch.minimum(left.abs(), right.abs()) * (left * right > 0)).amax(dim=1))
    profile = torch.stack(heights)
    # A ridge has stopped rising by the widest reach, where a smooth wave has not.
    ridged = (profile[-1] > least) & (profile[-2] > 0.6 * profile[-1])
    if not ridged.any():
        return None
    widths = (profile[:, ridged] < 0.6 * profile[-1, ridged]).sum(dim=0)
    return REACHES[int(widths.median())]
