"""A solution's values as a node of torch's autograd."""

from typing import Any

import torch
from torch import Tensor

from app.queries.results import AnySolution
from nsl.torch_state import torch_defaults
from solver.errors import NslError
from solver.solution import Solution


def differentiable(solution: AnySolution, points: Tensor) -> Tensor:
    """Return u (N,) at points (N, columns), with its derivatives along every column."""
    if not isinstance(solution, Solution) or solution.field is solution.network:
        return solution(points)
    values: Tensor = _Stepped.apply(points, solution)  # type: ignore[no-untyped-call]
    return values


class _Stepped(torch.autograd.Function):
    """A step out of a network, with the gradients that the service gives.

    Autograd cannot follow the step itself, which chooses strides and reflects feet point by point.
    """

    @staticmethod
    def forward(context: Any, points: Tensor, solution: Solution) -> Tensor:
        context.save_for_backward(points)
        context.solution = solution
        return solution(points.detach())

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None]:
        (points,) = context.saved_tensors
        gradients = _Gradients.apply(points, context.solution)  # type: ignore[no-untyped-call]
        return weights[:, None] * gradients, None


class _Gradients(torch.autograd.Function):
    """A node of its own, so that a second derivative is an error and not a silent zero."""

    @staticmethod
    def forward(context: Any, points: Tensor, solution: Solution) -> Tensor:
        with torch_defaults():
            return solution.gradients(points.detach())

    @staticmethod
    def backward(context: Any, weights: Tensor) -> None:
        raise NslError(
            "Second derivatives are those of the network alone: of u, at a saved time, without "
            "strong boundary conditions. List this time in the problem's time.save."
        )
