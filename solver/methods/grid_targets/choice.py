"""Whether the default method takes its targets from the grid, or from the previous network.

The paper's step is explicit. It is quick where u is carried through open space, and needs
thousands of steps where walls shape u or diffusion crosses the box. The grid's step is implicit,
but its cost grows with the axes, the parameters and the length of a front's path.
"""

import torch
from torch import Tensor

from solver.problem import FormulaList, Problem
from solver.problem.box import Box
from solver.problem.coupling import is_coupled
from solver.problem.features import finite_volume_features, finite_volume_obstacle
from solver.tensors import TINY, Random
from solver.transport.walls import Walls

POINTS = 4096
# For one, two and three axes: the most parameters and the highest Peclet number that a grid is
# chosen for. Beyond them its draws or its cells would take the whole of a usual budget.
MOST_PARAMETERS, HIGHEST_PECLET = (6, 4, 3), (5e4, 2e3, 2e2)
# A run is long if 2 D T is this share of the box's width squared.
LONG = 0.05
# A wall acts on u if it changes it by this share of its range.
NOTICEABLE = 0.02
# Diffusion that varies by this factor makes layers within the domain.
CONTRAST = 10.0


def why_grid(problem: Problem) -> str | None:
    """Return the reason to fit the networks to a grid, or None if there is none."""
    settings, axes = problem.settings, problem.domain.dimension
    if settings.method != "nsl" or finite_volume_obstacle(problem) is not None:
        return None
    if settings.targets == "grid":
        return "it was asked for"
    if is_coupled(problem):
        return "the equation is nonlinear or has several fields"
    if features := finite_volume_features(problem):
        return f"only the grid solves {features[0].name}"
    if (
        problem.diffusion is None
        or settings.steps is not None
        or len(problem.domain.names) - axes > MOST_PARAMETERS[axes - 1]
    ):
        return None
    return _by_physics(problem)


def _by_physics(problem: Problem) -> str | None:
    box, rng, axes = Box(problem.domain), Random(0), problem.domain.dimension
    points, times = problem.domain.sample(POINTS, 0), problem.end * rng.uniform(POINTS)
    diagonal = FormulaList(problem.diffusivity(axis, axis) for axis in range(axes))
    rates, widths = diagonal(times, points), 2 * box.half[:axes]
    speeds = problem.velocity(times, points).abs().mean(dim=0)
    path = torch.minimum(widths, speeds * problem.end)
    if (speeds * path > HIGHEST_PECLET[axes - 1] * rates.mean(dim=0)).any():
        return None
    walls = Walls(problem, box)
    if len(walls) and _walls_act(problem, walls, diagonal, points, rng):
        return "the walls shape the solution"
    varies = any(column < axes for column in diagonal.columns)
    if varies and (rates.amax(dim=0) > CONTRAST * rates.amin(dim=0)).any():
        return "the diffusion varies widely"
    if (len(walls) or varies) and (2 * rates.mean(dim=0) * problem.end > LONG * widths**2).any():
        return "diffusion crosses much of the domain"
    return None


def _walls_act(
    problem: Problem, walls: Walls, diagonal: FormulaList, points: Tensor, rng: Random
) -> bool:
    """Tell whether u would break a boundary condition, by a rough guess at u without walls."""

    def guess(times: Tensor, places: Tensor) -> Tensor:
        values = problem.initial(0.0, places)
        if problem.source is not None:
            values = values + times * problem.source(times, places)
        if problem.decay is not None:
            values = values * torch.exp(-times * problem.decay(times, places))
        return values

    edge = walls.sample(POINTS, rng)
    here, times = edge.point, problem.end * rng.uniform(len(edge.point))
    reach = (2 * times[:, None] * diagonal(times, here)).sqrt()
    moves = reach * rng.normal(*reach.shape) - times[:, None] * problem.velocity(times, here)
    feet = here + torch.nn.functional.pad(moves, (0, here.shape[1] - moves.shape[1]))
    staying, arriving = guess(times, here), guess(times, problem.domain.wrap(walls.confined(feet)))
    value = walls.data(times, edge)
    slope = value - walls.data(times, edge, coefficient=True) * staying
    clash = torch.where(walls.dirichlet[edge.side], value - staying, slope * reach.amax(dim=1))
    change = torch.cat([clash, arriving - staying]).nan_to_num(0.0).abs()
    low, high = guess(problem.end * rng.uniform(len(points)), points).nan_to_num(0.0).aminmax()
    return bool((change > NOTICEABLE * (high - low) + 1e-12 * high.abs() + TINY).any())
