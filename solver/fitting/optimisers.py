"""L-BFGS with a preconditioner, and Adam."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.fitting.gram import Preconditioner

Objective = Callable[[Tensor], tuple[float, Tensor]]

ARMIJO = 1e-4
MAX_BACKTRACKS = 10
MEMORY = 40
LEARNING_RATE = 5e-3


class _Curvature:
    """The latest steps and gradient changes, in the compact form of Byrd, Nocedal and Schnabel.

    A direction then costs a few matrix products, where the two-loop form costs a hundred calls.
    """

    def __init__(self, like: Tensor) -> None:
        self._steps, self._changes = like.new_empty(0, len(like)), like.new_empty(0, len(like))
        self._products = like.new_empty(0, 0)
        self._size = 1.0

    def add(self, step: Tensor, change: Tensor) -> None:
        curvature = float(step @ change)
        if not curvature > 0:
            return
        self._size = curvature / float(change @ change)
        old = 1 if len(self._steps) == MEMORY else 0
        self._steps = torch.cat([self._steps[old:], step[None]])
        self._changes = torch.cat([self._changes[old:], change[None]])
        self._products = torch.nn.functional.pad(self._products[old:, old:], (0, 1, 0, 1))
        self._products[:, -1] = self._steps @ change

    def descent(self, gradient: Tensor) -> Tensor:
        if not len(self._steps):
            return -gradient
        upper, solve = self._products, torch.linalg.solve_triangular
        first = solve(upper, (self._steps @ gradient)[:, None], upper=True)[:, 0]
        rest = self._size * (gradient - first @ self._changes)
        right = upper.diagonal() * first - self._changes @ rest
        second: Tensor = solve(upper.mT, right[:, None], upper=False)[:, 0]
        return torch.addmv(rest, self._steps.T, second).neg_()


def lbfgs(
    objective: Objective,
    start: Tensor,
    iterations: int,
    preconditioner: Preconditioner | None = None,
    allowance: Allowance | None = None,
) -> tuple[Tensor, int]:
    """Minimise from `start` (P,). Returns the weights and the number of iterations that worked.

    It runs in the coordinates in which the preconditioner is the identity, so the first step is
    the natural gradient's, and later ones correct for the Gram matrix going stale.
    """
    inward: Callable[[Tensor], Tensor] = preconditioner.half if preconditioner else torch.clone
    outward: Callable[[Tensor], Tensor] = preconditioner.half_back if preconditioner else inward
    weights, curvature = start, _Curvature(start)
    loss, gradient = objective(weights)
    gradient = inward(gradient)
    for done in range(iterations):
        work.count("iteration", len(start) ** 2 if preconditioner else 0)
        direction = curvature.descent(gradient)
        slope, move, length = float(direction @ gradient), outward(direction), 1.0
        if not slope < 0 or (allowance and not allowance.covers()):
            return weights, done
        for _ in range(MAX_BACKTRACKS):
            trial = torch.add(weights, move, alpha=length)
            new_loss, new_gradient = objective(trial)
            if new_loss <= loss + ARMIJO * length * slope:
                break
            parabola = -slope * length / (2 * (new_loss - loss - slope * length))
            length *= min(0.5, parabola) if parabola > 0.1 else 0.1
        else:
            return weights, done
        new_gradient = inward(new_gradient)
        curvature.add(length * direction, new_gradient - gradient)
        weights, loss, gradient = trial, new_loss, new_gradient
    return weights, iterations


def adam(objectives: Iterable[Objective], start: Tensor, rate: float = LEARNING_RATE) -> Tensor:
    """Take one step of Adam on each objective in turn.

    Written out, because importing `torch.optim` loads torch's compiler and takes seconds.
    """
    weights, mean, square = start.clone(), torch.zeros_like(start), torch.zeros_like(start)
    for count, objective in enumerate(objectives, start=1):
        _, gradient = objective(weights)
        mean.lerp_(gradient, 0.1)
        square.lerp_(gradient.square(), 0.001)
        spread = (square / (1 - 0.999**count)).sqrt_().add_(1e-12)
        weights.addcdiv_(mean, spread, value=-rate / (1 - 0.9**count))
    return weights
