"""Flows whose velocity is affine and steady: a matrix exponential gives their characteristics."""

import torch
from torch import Tensor

from solver.problem import FormulaList
from solver.problem.box import Box
from solver.problem.formulas.graph import ordered

# A constant derivative is not enough: a formula with a jump has one too.
_AFFINE = frozenset({"constant", "column", "add", "sub", "mul", "div", "neg"})


class LinearFlow:
    """d(x, 1)/dt = generator (x, 1), in unit coordinates."""

    def __init__(self, box: Box, generator: Tensor) -> None:
        self._box, self._generator = box, generator

    @staticmethod
    def of(velocity: FormulaList, box: Box) -> "LinearFlow | None":
        """Return the flow of a velocity, if its formulas show it to be affine."""
        if velocity.uses_time or any(box.domain.periodic[c] for c in velocity.columns):
            return None
        columns, d = len(box.low), box.dimension
        generator = box.low.new_zeros(columns + 1, columns + 1)
        for axis, component in enumerate(velocity):
            if any(node.operation not in _AFFINE for node in ordered([component.node])):
                return None
            for column in component.columns:
                if (slope := component.derivative(column).constant) is None:
                    return None
                generator[axis, column] = slope * box.half[column]
        generator[:d, -1] = velocity(0.0, box.centre[None])[0]
        generator[:d] /= box.half[:d, None]
        return LinearFlow(box, generator)

    def moved(self, points: Tensor, dt: float) -> Tensor:
        """Return where points (N, columns) are after a time, which may be negative."""
        box = self._box
        change = torch.linalg.matrix_exp(dt * self._generator)[:-1]
        change.diagonal().sub_(1)
        change = change * box.half[:, None]
        return points + torch.addmm(change[:, -1], box.to_unit(points), change[:, :-1].T)
