"""The feet of one step with diffusion, as if there were no boundary."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from solver.problem import Problem
from solver.problem.symmetry import idle_columns
from solver.transport.characteristics import Flow
from solver.transport.rules import LATTICES, diffusion_rule, jump_rule

# Central differences this many deviations apart are also exact for a Gaussian's fourth moment.
PROBE = 3**0.5
# Tracing a few points costs almost as much as many. Where nothing depends on time, the feet of so
# many points are kept, for so many calls: a line's ends and its estimate's grid come at every step.
FEW_POINTS, KEPT_CALLS = 400, 16


@dataclass(frozen=True)
class Feet:
    """The new value at each of N points is `added` + the sum of `weights` times u at its feet."""

    points: Tensor  # (N, K, columns)
    weights: Tensor  # (N, K)
    added: Tensor  # (N,)


class Diffusion:
    """Strang splitting: half a step of flow, the diffusion, and half a step of flow.

    The second half is traced for 2 d + 1 probes and interpolated to the K feet, which keeps the
    second order. At first order it is the paper's scheme: the whole flow, then the diffusion.
    """

    def __init__(
        self, problem: Problem, flow: Flow, order: int | None, jumps: bool = False
    ) -> None:
        """With `jumps`, the rule is one for rough data, where that is affordable."""
        assert problem.diffusion is not None
        self._flow, self._order = flow, order
        self._entries, self._shape = problem.diffusion, problem.diffusion_shape
        d = self._dimension = problem.domain.dimension
        diffusing = [i for i in range(d) if problem.diffusivity(i, i).constant != 0]
        idle = idle_columns(problem)
        self._axes = [i for i in diffusing if i not in idle] or diffusing[:1]
        self._varies = any(column < d for column in self._entries.columns)
        nodes, weights = diffusion_rule(len(self._axes), order, problem.settings.steps is not None)
        self.for_jumps = jumps and order != 1 and len(self._axes) in LATTICES
        if self.for_jumps:
            nodes, weights = jump_rule(len(self._axes))
        self.numbers_per_foot = 2 * len(self._axes) ** 2 * self._varies
        self.nodes = flow.box.low.new_tensor(nodes)
        self.weights = flow.box.low.new_tensor(weights)
        terms = (problem.velocity, problem.diffusion, problem.decay, problem.source, problem.foot)
        steady = not any(term is not None and term.uses_time for term in terms)
        self._keeps = steady and len(problem.domain.names) - len(idle) == 1
        self._kept = lru_cache(KEPT_CALLS)(self._steady_feet)

    def matrix(self, t: float, points: Tensor) -> Tensor:
        """Return D among the axes that diffuse: (N, n, n), or (1, n, n) if it is the same."""
        points = points if self._entries.columns else points[:1]
        entries = self._entries(t, self._flow.box.domain.wrap(points))
        if self._varies and not entries.sum().isfinite():
            inside = self._entries(t, self._flow.box.domain.wrap(self._flow.walls.confined(points)))
            entries = torch.where(entries.isfinite(), entries, inside).nan_to_num(0.0, 0.0, 0.0)
        d = self._dimension
        if self._shape == "matrix":
            return entries.view(-1, d, d)[:, self._axes][:, :, self._axes]
        return torch.diag_embed(entries.expand(-1, d)[:, self._axes].clamp_min(0))

    def across(self, t: float, points: Tensor, normal: Tensor) -> Tensor:
        """Return n . D n (N,) for normals (N, columns)."""
        part = normal[:, self._axes]
        matrix = self.matrix(t, points)
        flux = part @ matrix[0] if len(matrix) == 1 else (matrix * part[:, None]).sum(dim=2)
        return (flux * part).sum(dim=1).clamp_min(0)

    def conormal(self, t: float, points: Tensor, normal: Tensor) -> Tensor:
        """Return the direction (N, columns) of D n, scaled to advance by 1 along the normal."""
        flux = torch.zeros_like(normal)
        flux[:, self._axes] = (self.matrix(t, points) @ normal[:, self._axes, None])[..., 0]
        across = (flux * normal).sum(dim=1, keepdim=True)
        return torch.where(across > 1e-9 * flux.norm(dim=1, keepdim=True), flux / across, normal)

    def jitter(self, t: float, points: Tensor, dt: float, noise: Tensor) -> Tensor:
        """Move points by the diffusion alone, given standard normal noise (N, n)."""
        factor = self._factor(self.matrix(t, points), dt)
        return self._offset(points, noise[:, None] @ factor.mT)[:, 0]

    def feet(self, points: Tensor, t: float, dt: float) -> Feet:
        """Return the feet at t - dt of points at t."""
        if self._keeps and 0 < len(points) <= FEW_POINTS and not points.requires_grad:
            return self._kept(tuple(points.flatten().tolist()), float(f"{dt:.11e}"))
        return self._feet(points, t, dt)

    def _steady_feet(self, numbers: tuple[float, ...], dt: float) -> Feet:
        low = self._flow.box.low
        return self._feet(low.new_tensor(numbers).view(-1, len(low)), dt, dt)

    def _feet(self, points: Tensor, t: float, dt: float) -> Feet:
        split = self._order != 1 and (self._varies or not self._flow.uniform)
        middle = t - dt / 2
        first = self._flow.trace(points, t, middle if split else t - dt, None)
        factor = self._factor(self.matrix(middle, first.points), dt)
        nodes, weights = self.nodes[None], self.weights[None]
        if self._varies and split:
            factor, nodes = self._skewed(first.points, middle, dt, factor)
        if not split:
            feet = self._offset(first.points, nodes @ factor.mT)
            return Feet(feet, first.gain[:, None] * weights, first.added)

        n, columns = len(self._axes), points.shape[1]
        shifts = PROBE * factor.mT
        probes = self._offset(first.points, torch.cat([shifts, -shifts, 0 * shifts[:, :1]], dim=1))
        second = self._flow.trace(probes.flatten(0, 1), middle, t - dt, None)
        ends = torch.cat([second.points, second.gain[:, None], second.added[:, None]], dim=1)
        ahead, behind, centre = torch.split(ends.view(len(points), 2 * n + 1, -1), [n, n, 1], dim=1)
        mean = centre + (ahead + behind - 2 * centre).sum(dim=1, keepdim=True) / (2 * PROBE**2)
        spread = mean + nodes @ ((ahead - behind) / (2 * PROBE))
        gains = first.gain[:, None] * spread[..., -2].clamp_min(0) * weights
        return Feet(spread[..., :columns], gains, first.added + first.gain * mean[:, 0, -1])

    def _offset(self, points: Tensor, offsets: Tensor) -> Tensor:
        """Add offsets (N or 1, K, n) along the axes that diffuse: (N, K, columns)."""
        full = offsets.new_zeros(*offsets.shape[:2], points.shape[1])
        full[..., self._axes] = offsets
        return points[:, None] + full

    def _factor(self, matrix: Tensor, dt: float) -> Tensor:
        """Return a square root of the covariance 2 D dt, which may be singular."""
        sizes = (2 * dt * matrix.diagonal(dim1=-2, dim2=-1)).clamp_min(0).sqrt()
        if self._shape != "matrix":
            return torch.diag_embed(sizes)
        # The root is taken of the correlations, so that it does not depend on the axes' units.
        correlations = 2 * dt * matrix / (sizes[..., None] * sizes[..., None, :]).clamp_min(1e-300)
        values, vectors = torch.linalg.eigh(correlations)
        root: Tensor = (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mT
        return sizes[..., None] * root

    def _skewed(self, points: Tensor, t: float, dt: float, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return a factor and nodes (N, K, n) of second order where D varies in space.

        Heun's step gives the third moments. The nodes are then whitened again, and the
        covariance is that of D's mean over the step.
        """
        count, n = len(points), len(self._axes)
        feet = self._offset(points, self.nodes @ factor.mT)
        there = self.matrix(t, feet.flatten(0, 1)).view(count, -1, n, n)
        change = (self._factor(there, dt) - factor[:, None]) @ self.nodes[..., None]
        sizes = factor.norm(dim=2, keepdim=True).clamp_min(1e-150)
        bend = (change[..., 0] / sizes.mT) @ torch.linalg.pinv(factor / sizes, rtol=1e-6).mT
        # Where D nearly vanishes, the expansion must not throw a node far away.
        nodes = self.nodes + (bend / 2).clamp(-2, 2)
        nodes = nodes - (self.weights @ nodes)[:, None]
        covariance = (nodes.mT * self.weights) @ nodes + 1e-12 * torch.eye(n, device=nodes.device)
        lower = torch.linalg.cholesky(covariance)
        nodes = torch.linalg.solve_triangular(lower, nodes.mT, upper=False).mT
        mean = (self.matrix(t, points) + (there * self.weights[:, None, None]).sum(dim=1)) / 2
        return self._factor(mean, dt), nodes
