"""The spans of a solve, planned by a small cloud that runs ahead through all of its time."""

import math
from bisect import bisect_right
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from solver.budget import Allowance, Budget
from solver.densities.density import turned
from solver.densities.events import within
from solver.densities.initial import Initial
from solver.densities.pace import STRIDE, spreading_rate, stride_length
from solver.densities.particles import Particles
from solver.errors import SolveError
from solver.problem import Problem
from solver.tensors import Random, with_gradient

# A span has about so many strides, and never fewer than the second number.
STRIDES, FEWEST_STRIDES = 10, 4
# It is full with so many, and counts for at least this share of a full one.
FULL, LEAST_FULLNESS = 8, 0.15
# The length of the strides is chosen anew after so many.
BLOCK = 3
# Strides count for as little as this share where the moments change by less than SETTLED in each,
# over so many blocks.
LEAST_WEIGHT, SETTLED, LOOK_BACK = 1 / 8, 0.006, 10
# A change of the stride by a factor e counts as so many strides, so that spans close in on events.
UNEVEN = 6.0
# The cloud may use this share of the budget, and a span needs at least so many seconds of it.
SHARE, LEAST_SECONDS = 0.35, 1.0
# An initial density has edges if more than this share of its mass crosses them while the noise
# adds this share to its variance.
CROSSING, SMOOTHING = 1e-3, 0.04


class Span(NamedTuple):
    """A step of the solve, and the strides of its paths."""

    stop: float
    strides: int
    fullness: float = 1.0
    """Its share of the strides of a full span, up to 1."""


class Schedule:
    """It depends on the problem and its seed alone, so a resumed solve finds it again."""

    def __init__(
        self,
        problem: Problem,
        initial: Initial,
        cloud: Particles,
        budget: Budget,
        stops: list[float],
    ) -> None:
        self._problem, self._initial, self._cloud, self._budget = problem, initial, cloud, budget
        self._stops = stops
        self._rng = partial(Random, problem.settings.seed, 0, 7, device=cloud.points.device)

    @cached_property
    def smoothing(self) -> float:
        """The time in which the noise smooths the initial density's edges, or 0 if it has none."""
        cloud, rng = self._cloud, self._rng(0)
        if not (rate := spreading_rate(cloud, 0.0, rng)):
            return 0.0
        time, points = min(SMOOTHING / rate, self._stops[1]), cloud.points.clone()
        dynamics = cloud.paths.dynamics
        kicks = dynamics.spread(0.0, points, rng.normal(len(points), dynamics.wiener))
        points[:, : dynamics.dimension] += math.sqrt(time) * kicks
        outside = self._initial.log(
            cloud.paths.reflected(0.0, time, cloud.points, points)[0]
        ).isinf()
        return time if float(outside.double().mean()) > CROSSING else 0.0

    @cached_property
    def spans(self) -> list[Span]:
        """All of them, in order. Each stop ends one."""
        times, each, weights = self._blocks()
        settings, total = self._problem.settings, np.cumsum([0, *weights])
        most = settings.steps or settings.max_seconds / LEAST_SECONDS
        size = total[-1] / most if settings.steps else max(STRIDES, total[-1] / most)
        counts = np.cumsum([0, *each])
        spans = [Span(self.smoothing, FEWEST_STRIDES)] if self.smoothing else []
        for stop in (t for t in self._stops if t > self.smoothing):
            start = spans[-1].stop if spans else 0.0
            first, last = np.interp([start, stop], times, total)
            marks = np.linspace(first, last, max(math.ceil((last - first) / size - 0.25), 1) + 1)
            stops = [*np.interp(marks[1:-1], total, times).tolist(), stop]
            strides = np.diff(np.interp([start, *stops], times, counts))
            spans += [
                Span(t, max(math.ceil(n), FEWEST_STRIDES), min(max(n / FULL, LEAST_FULLNESS), 1.0))
                for t, n in zip(stops, strides, strict=True)
            ]
        return spans

    def _blocks(self) -> tuple[list[float], list[float], list[float]]:
        """Run the cloud. Returns the times between its blocks, their strides, and their worth."""
        problem, cloud, rng = self._problem, self._cloud, self._rng(1)
        allowance = Allowance(self._budget, SHARE, least=1.0, progress=False)
        times, frames = [0.0], [cloud.moments.frame]
        counts, weights = list[float](), list[float]()
        finest, h = self.smoothing or self._finest_time(), math.inf
        while (t := times[-1]) < problem.end:
            if not allowance.covers():
                raise SolveError(_too_long(problem, t, h))
            # Fine structure of the initial density fades as the variance that the noise adds grows.
            stop = self._stops[bisect_right(self._stops, t)]
            first, last = within(t, stop)
            longest = min(STRIDE * (finest + t), 2 * h, problem.end / STRIDES)
            before, h = h, stride_length(cloud, first, last, longest, BLOCK, rng)
            count = min((stop - t) / h, BLOCK)
            length = min(h, (last - first) / math.ceil(count))
            for k in range(math.ceil(count)):
                cloud = cloud.moved(first + k * length, length, rng)
            times.append(stop if count < BLOCK else min(t + BLOCK * h, stop))
            counts.append(count)
            frames.append(cloud.moments.frame)
            weight = 1.0
            if len(frames) > LOOK_BACK and not cloud.paths.dynamics.uses_time:
                change = frames[-1].distance(frames[-1 - LOOK_BACK]) / (BLOCK * LOOK_BACK)
                weight = min(max(change / SETTLED, LEAST_WEIGHT), 1.0)
            uneven = abs(math.log(h / before)) if t else 1.0
            weights.append(weight * count * max(1, UNEVEN * uneven / BLOCK))
            self._budget.watch()
        return times, counts, weights

    def _finest_time(self) -> float:
        """Return the time in which the noise doubles the initial density's narrowest variance."""
        points, dynamics = self._cloud.points, self._cloud.paths.dynamics
        slopes = with_gradient(self._initial.log, points)[1][:, : dynamics.dimension]
        pulls = turned(dynamics.factor(0.0, points).mT, slopes).nan_to_num(0, 0, 0)
        sizes = pulls.norm(dim=1, keepdim=True)
        pulls = pulls * (sizes.quantile(0.95) / sizes).nan_to_num(0.0).clamp_max(1)
        information = float(torch.linalg.matrix_norm(pulls.T @ pulls / len(pulls), 2))
        return 1 / information if information else math.inf


def _too_long(problem: Problem, reached: float, stride: float) -> str:
    return (
        f"The paths need strides as short as {stride:.2g}, and the budget took them only to "
        f"t = {reached:.4g} of {problem.end:.4g}. Raise 'solver.max_seconds', or end the solve "
        "sooner. If the density has settled by the end, ask for 'time.steady'."
    )
