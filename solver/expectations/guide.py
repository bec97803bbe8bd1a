"""A network as the guide of paths, which then only have to find what it misses.

If v is smooth, u - v obeys a backward equation whose source is v's residual. So a path's noise and
the bias of its steps shrink with the error of v (Gobet and Maire, "Sequential control variates for
functionals of Markov processes"). A source with u or grad(u) in it is linearised about v, which is
Newton's method, and for a control problem Howard's policy iteration.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from solver import work
from solver.expectations.model import Inputs, Model
from solver.expectations.walk import Terms
from solver.fitting.derivatives import DERIVATIVES
from solver.problem import Problem
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.derivatives import differentiate, is_zero
from solver.problem.formulas.formula import ArrayFormula, ArrayFormulas
from solver.problem.formulas.gradients import gradient
from solver.problem.formulas.graph import Node, apply
from solver.problem.formulas.jacobians import divergence
from solver.transport.random_paths import Time, beside, variances, with_axes


class Equation:
    """The formulas that a guide with these inputs needs."""

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        assert problem.dynamics is not None
        self.problem, self.dynamics, self._features = problem, problem.dynamics, inputs.features
        first, d = len(problem.domain.names), problem.domain.dimension
        rate = graph.ZERO if problem.source is None else problem.source.node
        if problem.decay is not None:
            rate = apply("sub", rate, apply("mul", problem.decay.node, graph.column(first)))
        by_value, by_slope = differentiate(rate, graph.column(first)), gradient(rate, d, first + 1)
        self.reaction = ArrayFormulas([rate, by_value, *[by_slope] * (not is_zero(by_slope))])
        """s - k u and its derivatives by u and by grad(u), at the columns, u and grad(u)."""
        noise = self.dynamics.noise_formula.node
        self.variance_rates = ArrayFormula(variances(noise, self.dynamics.correlation))

    @cached_property
    def features(self) -> ArrayFormulas:
        """The gradient of each feature, and then the rate of each by time and by the noise."""
        d = self.problem.domain.dimension
        slopes = [gradient(node, d) for node in self._features]
        by_time = (differentiate(node, graph.TIME) for node in self._features)
        rates = [apply("add", t, self._diffusion(s)) for t, s in zip(by_time, slopes, strict=True)]
        return ArrayFormulas([*slopes, *rates])

    def _diffusion(self, slope: Node) -> Node:
        """Return tr(A H) / 2, as the divergence of A times the gradient with A held fixed."""
        first, d = len(self.problem.domain.names), self.problem.domain.dimension
        noise = with_axes(self.dynamics.noise_formula.node, graph.columns(first, d))
        diagonal = len(noise.shape) == 1
        flux = apply("mul", noise, slope) if diagonal else arrays.matmul(slope, noise)
        if self.dynamics.correlation is not None:
            flux = arrays.matmul(graph.array(self.dynamics.correlation), flux)
        flux = apply("mul", noise, flux) if diagonal else arrays.matmul(noise, flux)
        half = apply("mul", divergence(flux), graph.constant(0.5))
        return with_axes(half, graph.columns(0, d), first)


class NetworkGuide:
    """Guides paths by a model whose inputs are smooth."""

    def __init__(self, equation: Equation, model: Model) -> None:
        self.equation, self.model = equation, model

    def values(self, t: Time, points: Tensor) -> Tensor:
        return self.model(t, points)

    def terms(self, t: Time, points: Tensor) -> Terms:
        values, slopes, rates = self.derivatives(t, points)
        slopes = slopes if self.equation.problem.nonlinear else slopes[:, :0]
        found = self.equation.reaction(t, beside(points, values[:, None], slopes))
        if (undefined := found[0].isnan()).any():  # as sqrt(u) is where the guide dips below 0
            mirrored = values.where(~undefined, values.abs())
            found = self.equation.reaction(t, beside(points, mirrored[:, None], slopes))
        reaction, by_value, *by_slope = found
        push = by_slope[0].nan_to_num(0.0, 0.0, 0.0) if by_slope else None
        return Terms(-by_value.nan_to_num(0.0, 0.0, 0.0), rates + reaction, push, values)

    def derivatives(self, t: Time, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return v (N,), grad(v) (N, d), and dv/dt + b.grad(v) + tr(A H) / 2 (N,)."""
        model, first = self.model, self.model.mlp.weights[0].to(points)
        slopes, rates = self._features(t, points)
        # The first layer's outputs, gradients (w, d, N or 1), and rates without the drift.
        sums = torch.addmm(first[:, -1:], first[:, :-1], model.inputs(t, points).T)
        curves, curving = self._powers(t, points)
        gradients = self._first_gradients(slopes, curves)
        own = first[:, points.shape[1] : -1] @ torch.cat([curving, rates])
        noisy = self._along_noise(t, points, gradients)
        each = slopes.shape[1] + sum(model.mlp.layers) * len(first) / 4
        work.count("guide", len(points) * len(first) * each)
        values, by_sums, bend = self._through(sums, _products(noisy))
        slope = (gradients * by_sums[:, None]).sum(dim=0).T
        carried = (slope * self.equation.dynamics.drift(t, points)).sum(dim=1)
        rate = (by_sums * own).sum(dim=0) + carried + bend / 2
        return model.offset + model.scale * values, model.scale * slope, model.scale * rate

    def jets(self, t: Time, points: Tensor, push: Tensor | None) -> Tensor:
        """Return the equation's operator on the inputs, as the `jets` (N, 1 + w, k) of a fit.

        Of all the noise, only those w directions are kept that move the first layer.
        """
        dynamics, box = self.equation.dynamics, self.model.inputs.box
        slopes, rates = self._features(t, points)
        curves, curving = self._powers(t, points)
        noisy = self._along_noise(t, points, self._first_gradients(slopes, curves))
        noisy = noisy.double().permute(2, 0, 1).nan_to_num(0.0, 0.0, 0.0)
        covariance = noisy @ noisy.mT
        variances = covariance.diagonal(dim1=1, dim2=2)
        variances += 1e-10 * variances.sum(dim=1, keepdim=True) + 1e-300
        root = torch.linalg.cholesky(covariance)
        ways = torch.linalg.solve_triangular(root, noisy, upper=False).to(points) * math.sqrt(0.5)
        drift = dynamics.drift(t, points)
        kicks = (dynamics.spread(t, points, way.expand(len(points), -1)) for way in ways.unbind(1))
        moves = torch.stack([drift if push is None else drift + push, *kicks], dim=1)
        powers = (moves * curve.T[:, None] for curve in curves)
        further = torch.cat([*powers, moves @ slopes.permute(2, 1, 0)], dim=2)
        further[:, 0] += torch.cat([curving, rates]).T
        unit = moves / box.half[: box.dimension].to(points)
        unit = torch.nn.functional.pad(unit, (0, len(box.low) - box.dimension))
        work.count("guide", 4 * unit.numel())
        return torch.cat([unit, further], dim=2)

    def _features(self, t: Time, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features' gradients (f, d, N) and rates (f, N)."""
        found, count = self.equation.features(t, points), len(points)
        if not found:
            d = self.equation.dynamics.dimension
            return points.new_empty(0, d, count), points.new_empty(0, count)
        half = len(found) // 2
        return torch.stack([slope.T for slope in found[:half]]), torch.stack(found[half:])

    def _powers(self, t: Time, points: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the slopes (d, N) of the squares and of the cubes, and their rates (2 d, N)."""
        if not self.model.inputs.powers:
            return [], points.new_empty(0, len(points))
        box = self.model.inputs.box
        centre, half = (part[: box.dimension, None].to(points) for part in (box.centre, box.half))
        x = (points.T[: box.dimension] - centre) / half
        spread = self.equation.variance_rates(t, points).T / half**2
        slopes = [3 * x / half, (7.5 * x * x - 1.5) / half]
        return slopes, torch.cat([1.5 * spread, 7.5 * x * spread])

    def _first_gradients(self, slopes: Tensor, curves: list[Tensor]) -> Tensor:
        """Return the gradients (w, d, N or 1) of the first layer, given those of its inputs."""
        box, first = self.model.inputs.box, self.model.mlp.weights[0].to(slopes)
        direct = (first[:, : box.dimension] / box.half[: box.dimension].to(slopes))[:, :, None]
        rest = first[:, len(box.low) : -1]
        for curve in curves:
            direct, rest = direct.addcmul(rest[:, : len(curve), None], curve), rest[:, len(curve) :]
        if not len(slopes):
            return direct
        through = rest @ slopes.flatten(1)
        return through.view(len(first), *slopes.shape[1:]).add_(direct)

    def _along_noise(self, t: Time, points: Tensor, gradients: Tensor) -> Tensor:
        """Turn gradients (w, d, N or 1) into slopes along each independent noise (w, m, N or 1)."""
        dynamics = self.equation.dynamics
        noise, root = dynamics.noise(t, points).movedim(0, -1), dynamics.correlation_root
        if noise.ndim == 2:
            slopes = gradients * noise
        elif noise.shape[-1] == 1:
            slopes = noise[..., 0].T @ gradients
        else:
            slopes = torch.einsum("wdn,dmn->wmn", gradients, noise)
        return slopes if root is None else root.T.to(slopes) @ slopes

    def _through(self, sums: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Carry the first layer's outputs (w, N), which vary by a covariance (w, w, N or 1), on.

        Returns the output (N,), its gradient (w, N), and its Hessian times the covariance.
        """
        mlp, values, bend = self.model.mlp, sums, torch.zeros_like(sums)
        slopes = torch.eye(len(sums)).to(sums)[:, :, None]
        for layer, name in zip(mlp.weights[1:], mlp.activations[1:], strict=True):
            weight, bias = layer[:, :-1].to(sums), layer[:, -1:].to(sums)
            values, bend = torch.addmm(bias, weight, values), weight @ bend
            slopes = (weight @ slopes.flatten(1)).view(len(weight), len(sums), -1)
            if name != "identity":
                derivatives = DERIVATIVES[name](values)
                values, rate, curve = (next(derivatives) for _ in range(3))
                bend = torch.addcmul(rate * bend, curve, _variances(slopes, covariance))
                slopes = slopes * rate[:, None]
        return values[0], slopes[0], bend[0]


def _products(rows: Tensor) -> Tensor:
    """Return the products (w, w, N) of rows (w, m, N) with each other."""
    products = rows.new_empty(len(rows), len(rows), rows.shape[2])
    for index, row in enumerate(rows):
        products[index, index:] = products[index:, index] = (rows[index:] * row).sum(dim=1)
    return products


def _variances(slopes: Tensor, covariance: Tensor) -> Tensor:
    """Return the variances (n, N) of sums (n, w, N or 1) of terms with this covariance."""
    if slopes.shape[2] == 1:
        return (slopes * slopes.mT).flatten(1) @ covariance.flatten(0, 1)
    mixed = slopes[:, :1] * covariance[0]
    for index in range(1, len(covariance)):
        mixed.addcmul_(slopes[:, index : index + 1], covariance[index])
    return mixed.mul_(slopes).sum(dim=1)
