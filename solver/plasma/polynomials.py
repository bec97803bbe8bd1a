"""The field between parameter values: polynomials through its solves at a few of them."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from solver.problem.box import Box

CANDIDATES = 4096


class Polynomials:
    """Products of Legendre polynomials in some columns, up to a total degree.

    They are orthonormal over the ranges, and the first is 1. So a function's mean is its first
    coefficient, and its mean square the sum of their squares.
    """

    def __init__(self, box: Box, columns: Sequence[int], degree: int) -> None:
        self.box, self.columns, self.degree = box, list(columns), degree
        self.powers = [
            [chosen.count(column) for column in columns]
            for total in range(degree + 1)
            for chosen in combinations_with_replacement(columns, total)
        ]

    def __len__(self) -> int:
        return len(self.powers)

    def at(self, points: Tensor) -> Tensor:
        """Return each polynomial's values (B, N) at points (N, columns)."""
        values = points.new_ones(len(self), len(points))
        for place, unit in enumerate(self.box.to_unit(points).T[self.columns]):
            legendre = [torch.ones_like(unit), unit]
            for n in range(1, self.degree):
                legendre.append(((2 * n + 1) * unit * legendre[n] - n * legendre[n - 1]) / (n + 1))
            normal = torch.stack([math.sqrt(2 * n + 1) * row for n, row in enumerate(legendre)])
            values = values * normal[[powers[place] for powers in self.powers]]
        return values

    @cached_property
    def nodes(self) -> Tensor:
        """The points (B, columns) to solve at. Those of a lower degree come first.

        They are discrete Leja points (Bos, De Marchi, Sommariva and Vianello, 2010): the pivots
        of Gaussian elimination on many candidates.
        """
        box = self.box
        if len(self) == 1:
            return box.centre[None]
        draws = box.to_unit(box.domain.sample(CANDIDATES, 0, box.low.device))
        unit = torch.sin(math.pi / 2 * draws)
        unit[0] = 0
        candidates = box.from_unit(unit)
        rest, chosen = self.at(candidates), [0]
        for row in range(1, len(self)):
            pivot = rest[row - 1] / rest[row - 1, chosen[-1]]
            rest[row:] -= rest[row:, chosen[-1], None] * pivot
            chosen.append(int(rest[row].abs().argmax()))
        return candidates[chosen]

    def through(self, values: Tensor) -> Tensor:
        """Return the coefficients (T, B, k) of the polynomials with values (T, B, k) at `nodes`."""
        inverse: Tensor = torch.linalg.inv(self.at(self.nodes).T)
        return inverse.to(values.dtype) @ values
