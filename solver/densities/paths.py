"""Random paths that stay within the faces."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import erfcx

from solver.densities.chart import Chart
from solver.errors import SolveError
from solver.problem import Problem
from solver.problem.domain import face_key
from solver.problem.dynamics import Dynamics
from solver.problem.formulas import graph
from solver.tensors import rows_of
from solver.transport.random_paths import RandomStep, beside

# A face is judged by the path that has this share of the others nearer to it.
NEAR = 2e-3
# Beside a `no-flux` face a network can have layers thinner than a kick, and these grow from fit to
# fit. So paths that carry values take so many times the strides.
REFINEMENT = 3


class Contact(NamedTuple):
    """The paths that a step has carried past a `no-flux` face."""

    rows: Tensor  # (K,)
    points: Tensor  # (K, columns), on the face
    local_times: Tensor  # (K, d), at the faces of each axis, and negative at the upper one


class Paths:
    """The dynamics of a density, with its faces."""

    def __init__(self, problem: Problem) -> None:
        assert problem.dynamics is not None
        self.dynamics, self.chart, domain = problem.dynamics, Chart.of(problem), problem.domain
        self.step, self._d = RandomStep(self.dynamics, domain), domain.dimension
        still = graph.filled(graph.ZERO, (self._d,))
        noise = Dynamics(still, self.dynamics.noise_formula.node, self.dynamics.correlation)
        self.kick = RandomStep(noise, domain)
        """A step of the noise alone."""
        self._ends = [[-math.inf] * self._d, [math.inf] * self._d]
        self._walls = [[False] * self._d, [False] * self._d]
        for (axis, side), condition in problem.faces.items():
            self._ends[side][axis] = (domain.low, domain.high)[side][axis]
            self._walls[side][axis] = condition is not None
        self._bare = [(axis, 0) for axis in self.chart.above] + [
            (axis, 1) for axis in self.chart.below
        ]
        self.refinement = REFINEMENT if problem.conditions else 1
        self.has_faces = any(math.isfinite(end) for ends in self._ends for end in ends)

    def check_faces(self, t: float, h: float, points: Tensor) -> None:
        """Raise `SolveError` if a step takes many points (N, columns) to a bare face."""
        if not self._bare:
            return
        axes, sides = torch.tensor(self._bare, device=points.device).T
        ends, inward = points.new_tensor(self._ends)[sides, axes], 1 - 2 * sides
        gaps, rows = ((points[:, axes] - ends) * inward).kthvalue(
            math.ceil(NEAR * len(points)), dim=0
        )
        # The noise and the drift at the face itself decide: many fade or push back there.
        on_faces, faces = points[rows], torch.arange(len(rows), device=points.device)
        on_faces[faces, axes] = ends
        on_faces = self.step.confined(on_faces)
        spread = (h * self.step.variance_rates(t, on_faces)[faces, axes]).sqrt()
        reached = gaps < spread - h * self.dynamics.drift(t, on_faces)[faces, axes] * inward
        if reached.any():
            face = face_key(self.chart.domain, self._bare[int(rows_of(reached)[0])])
            raise SolveError(
                f"Paths reach the face '{face}', which has no condition. Give it 'no-flux' in "
                "'boundary', or open that end of the axis."
            )

    def reflected(
        self, t: float, h: float, starts: Tensor, points: Tensor
    ) -> tuple[Tensor, Contact | None]:
        """Mirror the points (N, columns) that a step took past a face, along A n."""
        if not self.has_faces:
            return points, None
        d, (low, high) = self._d, points.new_tensor(self._ends)
        rows = rows_of(((points[:, :d] < low) | (points[:, :d] > high)).any(dim=1))
        if not len(rows):
            return points, None
        axes, parameters = points[rows, :d], points[rows, d:]
        pushes = 2 * (axes.clamp(low, high) - axes)
        on_face = self.step.confined(beside(axes + pushes / 2, parameters))
        factor = self.dynamics.factor(t, on_face)
        variances = factor.square().sum(dim=2)
        walls = points.new_tensor(self._walls) > 0
        walled = torch.where(pushes > 0, walls[0], walls[1]) & (variances > 0)
        shares = (pushes / variances).where(walled, 0.0)
        along = (factor @ (factor.mT @ shares[:, :, None]))[:, :, 0]
        # The mean local time of Brownian bridges, all given to those that end up mirrored. The
        # overshoot has the same mean, but not among the paths that end at a given point.
        widths = (2 * h * variances).sqrt()
        sizes = math.sqrt(math.pi) * widths * erfcx((axes - starts[rows, :d]).abs() / widths)
        local_times = (2 * sizes * pushes.sign() / variances).where(walled & (pushes != 0), 0.0)
        axes = axes + along + pushes.where(~walled, 0.0)
        points[rows, :d] = (2 * axes.clamp(low, high) - axes).clamp(low, high)
        return points, Contact(rows, on_face, local_times) if walled.any() else None

    def moved(
        self, t: float, h: float, points: Tensor, normals: Tensor
    ) -> tuple[Tensor, Contact | None]:
        """Take one step from t, given normals (N, m)."""
        return self.reflected(t + h, h, points, self.step(t, h, points, normals))
