"""The equation at the collocation points of one explicit step."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.fitting.jets import operated
from solver.fitting.rounds import inverse_gram, tangent_fit
from solver.methods.collocation import Collocation
from solver.methods.residuals.equation import Equation, fit_weights, padded_jets
from solver.networks.mlp import Mlp
from solver.sampling.sampler import Sample
from solver.tensors import rows_of

# The classical Runge-Kutta method. Each row has the share of the step that it reaches, and the
# weights of the rates before it.
RK4 = ((0.5, (0.5,)), (0.5, (0, 0.5)), (1.0, (0, 0, 1.0)), (1.0, (1 / 6, 1 / 3, 1 / 3, 1 / 6)))
# The shares of the points that are held out, and that are added for the boundary conditions.
HELD, ON_SIDES = 0.2, 0.15
# Differences over these shares of a step give a boundary value's rate, and a move's linear effect.
TIME_DIFFERENCE, MOVE_DIFFERENCE = 1e-3, 1e-5
# Data that switch at an end of the step are read this far inside it.
INSET = 1e-7
# A lower damping is lost in the rounding of a float32 Gram matrix.
FLOAT32_DAMPING = 1e-8


class System:
    """Ordinary differential equations, `d values / dt = rates`, with one row for each point.

    A value is u inside, and the left side of the condition on the boundary. There it follows the
    condition's right side, and makes up for what it has missed of it.
    """

    def __init__(
        self, draw: Collocation, equation: Equation, sample: Sample, t: float, dt: float
    ) -> None:
        self.rng, self.dt, self._equation, self._start = draw.rng, dt, equation, t
        self._problem = draw.problem
        count, walls = len(sample.points), draw.transport.walls
        self._held = held = int(HELD * count) or 1
        self._norm = sample.weights[:held] / sample.weights[:held].sum()
        # Corner points would bias the held-out rows, so they go among the others.
        rest = Sample(sample.points[held:], sample.weights[held:])
        rest = draw.adaptive.with_corner_points(rest, draw.rng)
        self._points = torch.cat([sample.points[:held], rest.points])
        weights = torch.cat([sample.weights[:held], sample.weights[held:].sum() * rest.weights])
        self._weights = fit_weights(Sample(self._points, weights))
        self._rows = Data(equation.inputs(t, self._points), self._points[:, :1], self._weights)
        self._interiors: dict[float, Data] = {}
        self._sides = None
        if len(walls):
            edge = walls.sample(max(round(ON_SIDES * count), 4 * len(walls)), draw.rng)
            edge = edge.rows(rows_of(equation.sides(t + dt / 2, edge).gains > 0))
            if len(edge.side):
                self._sides = equation.sides(t + dt / 2, edge)
                self._edge = equation.boundary(t, self._sides)
                self._rows = Data.stacked([padded_jets(self._rows, 1), self._edge])
                if not self._sides.directions.any():
                    self._rows = replace(self._rows, jets=None, factors=None)

    def values(self, head: Mlp) -> Tensor:
        """Return the values (N,) of a head. They are in float64, as steps take differences."""
        return operated(head, self._rows, torch.float64)[:, 0]

    def rates(self, head: Mlp, share: float) -> Tensor:
        """Return the rates (N,) of a head, at a share of the step."""
        equation, dtype = self._equation, self._problem.dtype
        if share not in self._interiors:
            self._interiors[share] = equation.interior(self._at(share), self._points, self._weights)
        interior = self._interiors[share]
        rates = operated(head, interior, dtype) - interior.targets
        if self._sides is None:
            return rates[:, 0]
        times = [self._at(share + side * TIME_DIFFERENCE) for side in (-1, 0, 1)]
        before, now, after = (equation.boundary_values(t, self._sides) for t in times)
        missed = now - operated(head, self._edge, torch.float64)[:, 0]
        relaxation = missed * self._sides.relaxation_rate.clamp_max(1 / self.dt)
        return torch.cat([rates[:, 0], (after - before) / (times[2] - times[0]) + relaxation])

    def data(self, targets: Tensor) -> Data:
        """Return the rows that are not held out, with their part of some targets (N,)."""
        return replace(self._rows, targets=targets[:, None]).part(slice(self._held, None), 1.0)

    def move(
        self, head: Mlp, change: Tensor, guess: Tensor, damping: float
    ) -> tuple[Tensor, Tensor]:
        """Find the move of the weights (P,) whose linear effect (N,) best makes a change (N,).

        Returns both. The damping draws the move towards a guess (P,).
        """
        values, flat = self.values(head), head.flat()

        def effect(move: Tensor) -> Tensor:
            moved = head.with_flat(flat + MOVE_DIFFERENCE * move)
            return (self.values(moved) - values) / MOVE_DIFFERENCE

        dtype, data = self.precision(damping), self.data(change - effect(guess))
        move = guess + tangent_fit(
            head, data, inverse_gram(head, data, damping, dtype, self.rng), dtype
        )
        return move, effect(move)

    def precision(self, damping: float) -> torch.dtype:
        """Return the precision of a Gram matrix with this damping."""
        fine = damping < FLOAT32_DAMPING and self._problem.settings.precision is None
        return torch.float64 if fine else self._problem.dtype

    def size(self, errors: Tensor) -> float:
        """Return the RMS of errors (N,) on the held-out rows, relative as the tolerance is."""
        return float((self._norm @ errors[: self._held].square()).sqrt()) / self._equation.deviation

    def loss(self, errors: Tensor) -> float:
        """Return the loss of errors (N,) on the rows that are fitted."""
        return float(self._rows.weights[self._held :] @ errors[self._held :].square())

    def worst(self, errors: Tensor, count: int) -> Tensor:
        """Draw the inputs of some rows at which errors (N,) are large."""
        return self._rows.inputs[self.rng.choice(self._rows.weights * errors.square(), count)]

    def _at(self, share: float) -> float:
        return self._start + self.dt * min(max(share, INSET), 1 - INSET)


def combined(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Return a weighted sum of tensors."""
    return torch.stack([w * term for w, term in zip(weights, terms, strict=True)]).sum(dim=0)
