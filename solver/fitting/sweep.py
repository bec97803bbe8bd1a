"""Forward and backward passes written by hand, on buffers that are made once.

Points run along the last dimension, and each layer's values end in a row of ones for the bias.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.networks.activations import ACTIVATIONS
from solver.networks.mlp import Mlp


@dataclass(frozen=True)
class Chunk:
    """As many points of a `Data` as a sweep takes at once, transposed."""

    inputs: Tensor  # (k + 1, n)
    targets: Tensor  # (m, n)
    weights: Tensor  # (n,)
    along: Tensor | None  # (m, n)


class Sweep:
    """The loss, its gradient and the Jacobian of one architecture, `width` points at a time."""

    def __init__(self, mlp: Mlp, width: int, dtype: torch.dtype) -> None:
        self.mlp, self.width, self.dtype = mlp, width, dtype
        like = mlp.weights[0].to(dtype)
        self._activations = [ACTIVATIONS[name] for name in mlp.activations]
        self._skipped = [mlp.skipped(layer) for layer in range(len(mlp.weights))]
        self._values = [like.new_ones(len(weight) + 1, width) for weight in mlp.weights]
        self._outputs = [values[:-1] for values in self._values]
        self._sums = [like.new_empty(len(weight), width) for weight in mlp.weights]
        self._deltas = [like.new_empty(len(weight), width) for weight in mlp.weights]

    def chunks(self, data: Data) -> list[Chunk]:
        """Lay data out. Points of weight zero fill the last chunk."""

        def columns(rows: Tensor) -> list[Tensor]:
            padded = torch.nn.functional.pad(
                rows.to(self.dtype), (0, 0, 0, -len(rows) % self.width)
            )
            return [part.T.contiguous() for part in torch.split(padded, self.width)]

        inputs = columns(torch.nn.functional.pad(data.inputs, (0, 1), value=1.0))
        weights = [part[0] for part in columns(data.weights[:, None])]
        along = [None] * len(inputs) if data.along is None else columns(data.along)
        return [
            Chunk(*each) for each in zip(inputs, columns(data.targets), weights, along, strict=True)
        ]

    def loss_and_gradient(self, flat: Tensor, chunks: list[Chunk]) -> tuple[float, Tensor]:
        """Return half the loss and its gradient (P,), in float64, at weights `flat` (P,)."""
        weights = self.mlp.split(flat.to(self.dtype))
        gradient = torch.zeros_like(flat, dtype=self.dtype)
        parts = self.mlp.split(gradient)
        loss = gradient.new_zeros(())
        for chunk in chunks:
            residuals = self.forward(weights, chunk.inputs).sub_(chunk.targets)
            seed = torch.mul(residuals, chunk.weights, out=self._deltas[-1])
            if chunk.along is not None:
                seed.addcmul_(chunk.along, (chunk.along * residuals).sum(dim=0))
            loss += torch.dot(seed.view(-1), residuals.view(-1))
            self._backward(weights)
            for part, delta, below in zip(parts, self._deltas, self._below(chunk), strict=True):
                part.addmm_(delta, below.T)
        return float(loss) / 2, gradient.double()

    def jacobian(self, flat: Tensor, chunk: Chunk, seed: Tensor, out: Tensor) -> Tensor:
        """Fill `out` (P, n) with the gradient of `seed . outputs` at each point; seed is (m, n)."""
        weights = self.mlp.split(flat.to(self.dtype))
        self.forward(weights, chunk.inputs)
        self._deltas[-1].copy_(seed)
        self._backward(weights)
        blocks = torch.split(out, [weight.numel() for weight in weights])
        for block, delta, below in zip(blocks, self._deltas, self._below(chunk), strict=True):
            torch.mul(delta[:, None], below[None], out=block.view(len(delta), len(below), -1))
        return out

    def forward(self, weights: tuple[Tensor, ...], inputs: Tensor) -> Tensor:
        """Return the outputs (m, n), in a buffer that the next pass overwrites."""
        self.mlp.count("pass", self.width, self.dtype)
        for layer, weight in enumerate(weights):
            sums = torch.mm(weight, inputs, out=self._sums[layer])
            self._activations[layer].forward(sums, self._outputs[layer])
            if shared := self._skipped[layer]:
                self._outputs[layer][:shared] += inputs[:shared]
            inputs = self._values[layer]
        return self._outputs[-1]

    def _backward(self, weights: tuple[Tensor, ...]) -> None:
        """Turn the seed in the last of `_deltas` into the sensitivity to each layer's sums."""
        for layer in reversed(range(len(weights))):
            delta, shared = self._deltas[layer], self._skipped[layer]
            bypass = delta[:shared].clone() if shared else None
            self._activations[layer].backward(delta, self._sums[layer])
            if layer:
                below = torch.mm(weights[layer][:, :-1].T, delta, out=self._deltas[layer - 1])
                if bypass is not None:
                    below[:shared] += bypass

    def _below(self, chunk: Chunk) -> list[Tensor]:
        return [chunk.inputs, *self._values[:-1]]
