"""Which grid solves a problem: finite volumes, or the semi-Lagrangian scheme where that wins."""

import torch

from solver.grids.sweeps import sweepable
from solver.problem.features import finite_volume_features, finite_volume_obstacle
from solver.tensors import Random
from solver.transport.step import Transport

POINTS = 1024
# A face makes no layer if its value is within this share of u's range of what the flow brings.
PASSIVE = 0.05


def by_finite_volumes(transport: Transport) -> bool:
    """Tell whether the method `grid` uses finite volumes."""
    problem = transport.problem
    if finite_volume_obstacle(problem) is not None:
        return False
    if problem.settings.targets == "grid":
        return True
    # Sweeps are exact in time and of fourth order, but their even nodes cannot follow layers.
    if problem.diffusion is not None and not sweepable(transport):
        return True
    if finite_volume_features(problem):
        return True
    return problem.diffusion is not None and _has_layers(transport)


def _has_layers(transport: Transport) -> bool:
    """Tell whether the faces hold u away from what a uniform flow would carry there."""
    problem, rng = transport.problem, Random(0, device=transport.box.low.device)
    if not transport.walls.dirichlet.any():
        return False
    edge, times = transport.walls.sample(POINTS, rng), problem.end * rng.uniform(POINTS)
    times, feet = times[: len(edge.point)], edge.point.clone()
    feet[:, : problem.domain.dimension] -= times[:, None] * problem.velocity(0.0, feet)
    brought = problem.initial(0.0, problem.domain.wrap(feet))
    if problem.decay is not None:
        brought *= torch.exp(-times * problem.decay(0.0, feet))
    gaps = (transport.walls.data(times, edge) - brought)[transport.walls.dirichlet[edge.side]]
    least, most = problem.initial(0.0, problem.domain.sample(4 * POINTS, 0, rng.device)).aminmax()
    return not gaps.abs().max() <= PASSIVE * (most - least)
