"""A multilayer perceptron as plain tensors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from solver import work
from solver.networks.activations import ACTIVATIONS


@dataclass(frozen=True, eq=False)
class Mlp:
    """`weights[l]` is (outputs, inputs + 1) in float64, with the bias as its last column.

    There is an activation for each layer, the last too. With `residual`, each hidden layer but
    the first adds its inputs to its outputs, as far as both go. One layer alone is an affine map.
    """

    weights: tuple[Tensor, ...]
    activations: tuple[str, ...]
    residual: bool = False

    @property
    def layers(self) -> list[int]:
        """The widths of the hidden layers."""
        return [len(weight) for weight in self.weights[:-1]]

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(weight.numel() for weight in self.weights)

    def count(self, kind: str, points: int, dtype: torch.dtype) -> None:
        """Count the work of a pass. A unit's activation costs about as much as 32 weights."""
        units = sum(map(len, self.weights)) + self.size / 32
        work.count(kind, points * units * dtype.itemsize / 4, len(self.weights))

    def skipped(self, layer: int) -> int:
        """The number of inputs that a layer adds to its outputs."""
        if not self.residual or layer in (0, len(self.weights) - 1):
            return 0
        return min(len(self.weights[layer - 1]), len(self.weights[layer]))

    def __call__(self, inputs: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map inputs (N, k) to outputs (N, m). Both are float64; the inner layers use `dtype`."""
        values = inputs
        if isinstance(inputs, Tensor):  # and not an export's placeholder
            self.count("layer", len(inputs) * (1 + 2 * inputs.requires_grad), dtype)
        for layer in range(len(self.weights)):
            values = self.through(layer, values, dtype)
        return values.to(inputs.dtype)

    def through(self, layer: int, values: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Apply one layer. The first product keeps its precision, which narrow features need."""
        weight = self.weights[layer].to(values.dtype)
        sums = torch.addmm(weight[:, -1], values, weight[:, :-1].T)
        if len(self.weights) > 1:
            sums = sums.to(dtype)
        outputs = ACTIVATIONS[self.activations[layer]].plain(sums)
        if shared := self.skipped(layer):
            return outputs + functional.pad(values[..., :shared], (0, len(weight) - shared))
        return outputs

    def after(self, affine: Tensor) -> "Mlp":
        """Fold an affine map (k, k + 1) of the inputs into the first layer."""
        first = self.weights[0][:, :-1] @ affine
        first[:, -1] += self.weights[0][:, -1]
        return replace(self, weights=(first, *self.weights[1:]))

    def times(self, factor: float) -> "Mlp":
        """Scale the last layer."""
        return replace(self, weights=(*self.weights[:-1], self.weights[-1] * factor))

    def flat(self) -> Tensor:
        """Return all weights as one vector."""
        return torch.cat([weight.flatten() for weight in self.weights])

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """View a vector like `flat()` as layers."""
        parts = torch.split(flat, [weight.numel() for weight in self.weights])
        return tuple(part.view(like.shape) for part, like in zip(parts, self.weights, strict=True))

    def with_flat(self, flat: Tensor) -> "Mlp":
        """Return the same architecture with other weights."""
        return replace(self, weights=self.split(flat))
