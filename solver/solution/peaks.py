"""Where a solution has its structure, even if uniform points would never meet it."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from solver.problem import Formula, Problem
from solver.problem.box import Box
from solver.problem.formulas import graph
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import PARTICLES, Sampler
from solver.solution.evaluation import Solution
from solver.tensors import Field, Random

SURVEY_POINTS = 4096
# Particles diffuse and drift by turns, this many times. They need only land near the feature.
CARRIES = 4
# Fewer particles than this cannot show a feature's shape.
FEWEST_PARTICLES = PARTICLES // 32
# Particles surround a point source from a tenth of the box down through this many decades.
SOURCE_DECADES = 3
CLIMBS = 12
# The lengths of the moves tried along each column, in half-widths of the box.
STRIDES = [sign * 0.4**power for power in range(1, 12) for sign in (-1, 1)]


def feature_points(solution: Solution, rng: Random) -> Tensor | None:
    """Return points (N, columns) of interest to which narrow features of the data were carried."""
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
    # Characteristics know no capacity and no degrees. Such problems have few axes to search.
    followed = problem.capacity is None and problem.domain.coordinates != "geographic"
    for start, stop in [(0.0, 0.0)] if problem.steady else pairwise(times):
        if followed and stop > start:
            sampler.move(partial(transport.carried, start=start, stop=stop, rng=rng))
        if problem.source is not None:
            mark(problem.source, stop)
    if problem.point_sources:
        sampler.mark(_around_sources(problem, transport.box, rng), rng)
    return _of_interest(problem, sampler.features)


def _of_interest(problem: Problem, points: Tensor | None) -> Tensor | None:
    if points is None or not problem.domain.interest:
        return points
    points = points[problem.domain.of_interest.contains(points)]
    return points if len(points) > FEWEST_PARTICLES else None


def _around_sources(problem: Problem, box: Box, rng: Random) -> Tensor:
    """Return particles (N, columns) at every distance from the point sources."""
    d, sources = problem.domain.dimension, problem.point_sources
    points = problem.domain.sample_box(PARTICLES, rng.seed())
    for index, source in enumerate(sources):
        own = points[index :: len(sources)]
        own[:, :d] = source.at(0.0, own)
    distances = 10 ** (-SOURCE_DECADES * rng.uniform(PARTICLES, 1) - 1)
    points[:, :d] += distances * box.half[:d] * rng.normal(PARTICLES, d)
    return problem.domain.wrap(points).clamp(box.low, box.high)


def background(solution: Solution) -> float:
    """Return the value that u has away from its features: its median."""
    points = solution.problem.domain.of_interest.sample(SURVEY_POINTS, 0)
    return float(solution(points).nanmedian())


def peak(solution: Solution, fixed: Mapping[int, float]) -> Tensor:
    """Return the point (columns,) where u is furthest from its background, given some columns.

    For a level set it is where u is least.
    """
    box, usual = Box(solution.problem.domain.of_interest), background(solution)

    def height(points: Tensor) -> Tensor:
        values = solution.where_defined(points)
        heights = -values if solution.problem.level_set else (values - usual).abs()
        return heights.nan_to_num(-torch.inf)

    # The centre comes first, so that it wins where u is constant.
    clouds = [box.centre[None], box.domain.sample(SURVEY_POINTS, 1)]
    if (features := feature_points(solution, Random(0))) is not None:
        clouds.append(features)
    candidates = torch.cat(clouds)
    for column, value in fixed.items():
        candidates[:, column] = value
    free = [column for column in range(len(box.half)) if column not in fixed]
    start = candidates[height(candidates).argmax()]
    top = box.domain.wrap(climbed(height, start, torch.diag(box.half)[free])[None])[0]
    return top.clamp(box.low, box.high)


def climbed(height: Field, point: Tensor, directions: Tensor) -> Tensor:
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
