"""A weighted least-squares problem."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Data:
    """With residuals r (N, m), the loss is the sum of `weights * |r|^2 + (along . r)^2`.

    `norms` (N, n) holds other weights on `|r|^2`, by which a fit is judged: its error is the
    largest of these n norms. Without them it is the root of the loss.

    With `jets`, a residual is not of the output h, but of a linear differential operator on it:
    `factors` times h, plus its slope along the first jet, plus its second derivative along each
    of the others.
    """

    inputs: Tensor  # (N, k)
    targets: Tensor  # (N, m)
    weights: Tensor  # (N,)
    along: Tensor | None = None  # (N, m)
    norms: Tensor | None = None
    jets: Tensor | None = None  # (N, 1 + directions, k)
    factors: Tensor | None = None  # (N,)

    def __len__(self) -> int:
        return len(self.inputs)

    def importance(self) -> Tensor:
        """Return the weight (N,) of each point in its most sensitive direction."""
        return self.weights if self.along is None else self.weights + self.along.square().sum(dim=1)

    def losses(self, residuals: Tensor) -> Tensor:
        """Return each point's part (N,) of the loss."""
        losses = self.weights * residuals.square().sum(dim=1)
        return losses if self.along is None else losses + (self.along * residuals).sum(dim=1) ** 2

    def error(self, residuals: Tensor) -> float:
        """Judge residuals (N, m)."""
        if self.norms is None:
            return float(self.losses(residuals).sum().sqrt())
        return float((residuals.square().sum(dim=1) @ self.norms).max().sqrt())

    def part(self, rows: Tensor | slice, factor: Tensor | float) -> "Data":
        """Take some rows, and multiply their weights by a factor, or by one each."""
        column = factor[:, None] if isinstance(factor, Tensor) else factor
        return Data(
            self.inputs[rows],
            self.targets[rows],
            self.weights[rows] * factor,
            None if self.along is None else self.along[rows] * column**0.5,
            None if self.norms is None else self.norms[rows] * column,
            None if self.jets is None else self.jets[rows],
            None if self.factors is None else self.factors[rows],
        )

    @staticmethod
    def joined(parts: Sequence["Data"]) -> "Data":
        """Join samples of one problem, each counting as much as it has points."""
        total = sum(map(len, parts))
        return Data.stacked([part.part(slice(None), len(part) / total) for part in parts])

    @staticmethod
    def stacked(parts: Sequence["Data"]) -> "Data":
        """Join the terms of one loss."""
        columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(Data)}
        return Data(**{name: torch.cat(c) for name, c in columns.items() if c[0] is not None})
