"""Where a solution has its structure, even if uniform points would never meet it."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from solver.problem import Formula
from solver.problem.formulas import graph
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sampler
from solver.solution.evaluation import Solution
from solver.tensors import Field, Random

SURVEY_POINTS = 4096
# Particles diffuse and drift by turns, this many times. They need only land near the feature.
CARRIES = 4
CLIMBS = 12
# The lengths of the moves tried along each column, in half-widths of the box.
STRIDES = [sign * 0.4**power for power in range(1, 12) for sign in (-1, 1)]


def feature_sampler(solution: Solution, rng: Random) -> Sampler:
    """Return a sampler that knows where the narrow features of the data have been carried."""
    problem, transport = solution.problem, solution.transport
    sampler = Sampler(transport.box)

    def mark(formula: Formula, t: float) -> None:
        if (features := narrow_features(formula, t, transport.box, rng)) is not None:
            sampler.mark(features, rng)

    initial, since = problem.initial, solution.network_time if problem.kinetic else 0.0
    if problem.level_set:
        initial = Formula(graph.apply("lt", initial.node, graph.ZERO))
    if solution.features is not None:
        sampler.mark(solution.features, rng)
    elif not problem.kinetic:
        mark(initial, 0)
    times = np.linspace(since, solution.time, CARRIES + 1).tolist() if solution.time > since else []
    for start, stop in pairwise(times):
        sampler.move(partial(transport.carried, start=start, stop=stop, rng=rng))
        if problem.source is not None:
            mark(problem.source, stop)
    return sampler


def background(solution: Solution) -> float:
    """Return the value that u has away from its features: its median."""
    return float(solution(solution.problem.domain.sample(SURVEY_POINTS, 0)).nanmedian())


def peak(solution: Solution, fixed: Mapping[int, float]) -> Tensor:
    """Return the point (columns,) where u is furthest from its background, given some columns.

    For a level set it is where u is least.
    """
    box, usual = solution.transport.box, background(solution)

    def height(points: Tensor) -> Tensor:
        values = solution.where_defined(points)
        heights = -values if solution.problem.level_set else (values - usual).abs()
        return heights.nan_to_num(-torch.inf)

    # The centre comes first, so that it wins where u is constant.
    clouds = [box.centre[None], box.domain.sample(SURVEY_POINTS, 1)]
    if (features := feature_sampler(solution, Random(0)).features) is not None:
        clouds.append(features)
    candidates = torch.cat(clouds)
    for column, value in fixed.items():
        candidates[:, column] = value
    free = [column for column in range(len(box.half)) if column not in fixed]
    start = candidates[height(candidates).argmax()]
    top = box.domain.wrap(_climbed(height, start, torch.diag(box.half)[free])[None])[0]
    return top.clamp(box.low, box.high)


def _climbed(height: Field, point: Tensor, directions: Tensor) -> Tensor:
    """A pattern search, since there is no cheap gradient between saved times."""
    moves = directions[:, None] * point.new_tensor([0, *STRIDES])[:, None]
    shares = point.new_tensor([0, 1, 0.5, 0.25])[:, None]
    for _ in range(CLIMBS if len(directions) else 0):
        heights = height((point + moves).flatten(0, 1)).view(moves.shape[:2])
        best = moves[torch.arange(len(moves)), heights.argmax(dim=1)]
        trials = point + torch.cat([shares * best.sum(dim=0), best])
        winner = int(height(trials).argmax())
        if winner == 0:
            break
        point = trials[winner]
    return point
