"""Where paths stop: at Dirichlet faces and at the wall of `inside`.

Between two steps a path is a Brownian bridge, whose chance of touching a flat wall is known (Gobet,
"Weak approximation of killed diffusion using Euler schemes"). A path is weighed by its chance of
getting through, so its payoff stays a continuous function of its start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from solver import work
from solver.problem import Formula, Problem
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.formula import ArrayFormulas
from solver.problem.formulas.gradients import gradient
from solver.problem.formulas.graph import Node, apply
from solver.transport.random_paths import RandomStep, Time, beside

# Added to a variance, so that a wall which no noise crosses is very far, or else behind.
LEAST_VARIANCE = 1e-30
FURTHEST = 1e15
NEWTON_STEPS = 3


class Crossing(NamedTuple):
    """What a step of N paths did at W walls."""

    survival: Tensor  # (N,)
    chances: Tensor  # (N, W), of touching each
    before: Tensor  # (N, W), the clearances
    after: Tensor


def along_noise(problem: Problem, slope: Node) -> Node:
    """Return sigma^T times a gradient (d,)."""
    assert problem.dynamics is not None
    noise = problem.dynamics.noise_formula.node
    return apply("mul", noise, slope) if len(noise.shape) == 1 else arrays.matmul(slope, noise)


def covariation(problem: Problem, first: Node, second: Node, correlated: bool = True) -> Node:
    """Return the rate at which two scalar formulas vary together along paths."""
    assert problem.dynamics is not None
    d, correlation = problem.domain.dimension, problem.dynamics.correlation
    one, other = (along_noise(problem, gradient(node, d)) for node in (first, second))
    if correlated and correlation is not None:
        other = arrays.matmul(graph.array(correlation), other)
    return arrays.matmul(one, other)


class Stops:
    """The faces that stop paths, and after them the wall."""

    def __init__(self, problem: Problem, step: RandomStep) -> None:
        domain, self._step, self._d = problem.domain, step, problem.domain.dimension
        faces = [
            (axis, (domain.low, domain.high)[side][axis], 1 - 2 * side, condition.value)
            for (axis, side), condition in problem.faces.items()
            if condition is not None
        ]
        # Geometric paths never change their sign.
        faces = [face for face in faces if face[1] or not step.geometric]
        self.axes = [axis for axis, *_ in faces]
        self._places, self._inward = [face[1] for face in faces], [face[2] for face in faces]
        self._logarithmic = step.geometric and all(domain.low[axis] >= 0 for axis in self.axes)
        self.values: list[Formula] = [value for *_, value in faces]
        self._wall = None
        if domain.inside is not None and problem.wall is not None:
            inside = domain.inside.node
            self._wall = ArrayFormulas([inside, covariation(problem, inside, inside)])
            self._wall_slope = ArrayFormulas([inside, gradient(inside, self._d)])
            self.values.append(problem.wall.value)
        self._distinct = list({value.node: value for value in self.values}.values())
        nodes = [value.node for value in self._distinct]
        self._kinds = [nodes.index(value.node) for value in self.values]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def alike(self) -> bool:
        """Whether all pay by one formula."""
        return len(self._distinct) <= 1

    @property
    def exact(self) -> bool:
        """Whether a step of any length stops paths rightly, and it matters not when they stop.

        So it is if faces pay 0, and have an independent Brownian motion each, or its exponential.
        """
        step, axes, dynamics = self._step, self.axes, self._step.dynamics
        if not self.values:
            return True
        correlation = np.eye(self._d) if dynamics.correlation is None else dynamics.correlation
        apart = len(axes) == 1 or (
            dynamics.noise_shape == "diagonal"
            and np.array_equal(correlation[np.ix_(axes, axes)], np.eye(len(axes)))
        )
        free = all(value.constant == 0 for value in self.values)
        return self._wall is None and apart and free and (self._logarithmic or step.brownian)

    def clearances(self, t: Time, points: Tensor) -> Tensor:
        """Return the distances (N, W) to the walls over the noise across them: below 0 beyond."""
        work.count("crossing", len(points) * len(self))
        parts, confined = [], self._step.confined(points)
        if self.axes:
            rows, axes = points.T, self._on(points, self.axes)
            places, inward = (
                self._on(points, self._places)[:, None],
                self._on(points, self._inward)[:, None],
            )
            variances = self._step.variance_rates.compact(t, confined).T[axes] + LEAST_VARIANCE
            gaps = rows[axes] - places.to(rows)
            if self._logarithmic:
                gaps = confined.T[axes] * (gaps / places.to(rows)).clamp_min(-0.99).log1p()
            parts.append((gaps * inward * variances.rsqrt()).T)
        if self._wall is not None:
            depth, variance = self._wall(t, confined)
            variance = variance.nan_to_num(0.0) + LEAST_VARIANCE
            parts.append((depth * variance.rsqrt())[:, None])
        return beside(*parts).nan_to_num(-1.0).clamp(-FURTHEST, FURTHEST)

    def crossing(self, before: Tensor, after: Tensor, h: Time) -> Crossing:
        """Judge a step from the clearances at its ends."""
        rate = -2 / (h[:, None] if isinstance(h, Tensor) else h)
        chances = (before.relu() * after.relu() * rate).exp()
        # One factor at a time: the gradient of `prod` is slow where a factor is 0.
        survival, *others = (1 - chances).unbind(dim=1)
        for factor in others:
            survival = survival * factor
        return Crossing(survival, chances, before, after)

    def contact(self, crossing: Crossing, start: Tensor, stop: Tensor) -> tuple[Tensor, ...]:
        """Return the likeliest wall (N,), the share of the step before it (N,), and the point."""
        work.count("stop", len(start) * (start.shape[1] + len(self) + 8))
        wall = crossing.chances.detach().max(dim=1, keepdim=True).indices  # `argmax` is slower
        before, after = (c.gather(1, wall)[:, 0].abs() for c in (crossing.before, crossing.after))
        share, wall = before / (before + after + LEAST_VARIANCE), wall[:, 0]
        points = start + share[:, None] * (stop - start).nan_to_num(0.0)
        if self.axes:
            rows = (wall < len(self.axes)).nonzero()[:, 0]
            axes, places = (self._on(points, x)[wall[rows]] for x in (self.axes, self._places))
            points = points.index_put((rows, axes), places.to(points))
        if self._wall is not None:
            rows = (wall == len(self.axes)).nonzero()[:, 0]
            points = points.index_put((rows,), self._onto_wall(points[rows]))
        return wall, share, points

    def nearest(self, t: Time, points: Tensor, h: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return the chances (N,) that a step of length h stops, and where and for how much."""
        clearances = self.clearances(t, points)
        crossing = self.crossing(clearances, clearances, h)
        wall, _, places = self.contact(crossing, points, points)
        return 1 - crossing.survival, places, self.paid(t, wall, places)

    def paid(self, t: Time, wall: Tensor, points: Tensor) -> Tensor:
        """Return the values (N,) of walls (N,) at points on them."""
        values = torch.stack([value(t, points) for value in self._distinct], dim=1)
        return values.gather(1, self._on(points, self._kinds)[wall][:, None])[:, 0]

    def _onto_wall(self, points: Tensor) -> Tensor:
        for _ in range(NEWTON_STEPS):
            depth, slope = self._wall_slope(0.0, points)
            move = slope * (depth / (slope.square().sum(dim=1) + LEAST_VARIANCE))[:, None]
            axes = points[:, : self._d] - move.nan_to_num(0.0, 0.0, 0.0)
            points = self._step.confined(beside(axes, points[:, self._d :]))
        return points

    @staticmethod
    def _on(like: Tensor, numbers: Sequence[float]) -> Tensor:
        whole = all(isinstance(number, int) for number in numbers)
        return torch.tensor(numbers, dtype=torch.long if whole else like.dtype, device=like.device)
