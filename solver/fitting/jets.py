"""Passes through a perceptron for a differential operator on its output.

Each layer carries 2 + m streams: the values, the operator's derivatives of them, and their slopes
along m directions. A Laplacian thus costs one wider pass, and no second differentiation.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.fitting.derivatives import DERIVATIVES
from solver.fitting.sweep import Chunk, Sweep
from solver.networks.mlp import Mlp

# Points times streams in one pass, which then stays in the processor's cache.
PASS_COLUMNS = 8192


@dataclass(frozen=True)
class _Layer:
    """What the backward pass needs of a layer's forward one."""

    inputs: Tensor  # (k + 1, streams, n)
    sums: Tensor  # (width, streams, n)
    slope: Tensor
    bend: Tensor | None
    higher: Iterator[Tensor]  # the activation's remaining derivatives
    squares: Tensor | None  # of the sums' slopes, added over the m directions


class JetSweep(Sweep):
    """A `Sweep` for data with `jets`, and a perceptron with one output."""

    def __init__(self, mlp: Mlp, width: int, dtype: torch.dtype) -> None:
        self.mlp, self.width, self.dtype = mlp, width, dtype

    def chunks(self, data: Data) -> list[Chunk]:
        """Lay data out, with the streams (k + 1, 2 + m, n) as inputs and `factors` below them."""
        assert data.jets is not None
        assert data.factors is not None
        streams = torch.cat([data.inputs[:, None], data.jets], dim=1)
        streams = torch.nn.functional.pad(streams, (0, 2))
        streams[:, 0, -2], streams[:, 0, -1] = 1, data.factors
        columns = zip(self._columns(streams), super().chunks(data), strict=True)
        return [Chunk(inputs, plain.targets, plain.weights, None) for inputs, plain in columns]

    def loss_and_gradient(self, flat: Tensor, chunks: list[Chunk]) -> tuple[float, Tensor]:
        """Return half the loss and its gradient (P,), in float64, at weights `flat` (P,)."""
        weights = self.mlp.split(flat.to(self.dtype))
        gradient = torch.zeros_like(flat, dtype=self.dtype)
        parts, loss = self.mlp.split(gradient), 0.0
        for chunk in chunks:
            outputs, layers = self._forward(weights, chunk.inputs)
            residuals = outputs - chunk.targets[0]
            seed = residuals * chunk.weights
            loss += float(seed @ residuals)
            for index, delta in self._sensitivities(weights, layers, chunk, seed):
                parts[index].addmm_(delta.flatten(1), layers[index].inputs.flatten(1).T)
        return loss / 2, gradient.double()

    def jacobian(self, flat: Tensor, chunk: Chunk, seed: Tensor, out: Tensor) -> Tensor:
        """Fill `out` (P, n) with the gradient of `seed` (1, n) times the operator at each point."""
        weights = self.mlp.split(flat.to(self.dtype))
        _, layers = self._forward(weights, chunk.inputs)
        blocks = torch.split(out, [weight.numel() for weight in weights])
        for index, delta in self._sensitivities(weights, layers, chunk, seed[0]):
            below = layers[index].inputs
            block = blocks[index].view(len(delta), len(below), -1)
            torch.mul(delta[:, None, 0], below[None, :, 0], out=block)
            for stream in range(1, delta.shape[1]):
                block.addcmul_(delta[:, None, stream], below[None, :, stream])
        return out

    def forward(self, weights: tuple[Tensor, ...], inputs: Tensor) -> Tensor:
        """Return the operator's values (1, n)."""
        return self._forward(weights, inputs)[0][None]

    def _forward(self, weights: tuple[Tensor, ...], inputs: Tensor) -> tuple[Tensor, list[_Layer]]:
        values, layers = inputs[:-1], []
        self.mlp.count("jet pass", inputs[0].numel(), self.dtype)
        for index, weight in enumerate(weights):
            sums = (weight @ values.flatten(1)).view(len(weight), *values.shape[1:])
            derivatives = DERIVATIVES[self.mlp.activations[index]](sums[:, 0])
            outputs = sums.new_empty(len(weight) + 1, *values.shape[1:])
            outputs[:-1, 0], outputs[-1] = next(derivatives), values[-1]
            slope, bend, squares = next(derivatives), None, None
            torch.mul(sums[:, 1:], _across(slope), out=outputs[:-1, 1:])
            if sums.shape[1] > 2:
                bend, squares = next(derivatives), sums[:, 2:].square().sum(dim=1)
                outputs[:-1, 1].addcmul_(bend, squares)
            if shared := self.mlp.skipped(index):
                outputs[:shared] += values[:shared]
            layers.append(_Layer(values, sums, slope, bend, derivatives, squares))
            values = outputs
        return torch.addcmul(values[0, 1], values[0, 0], inputs[-1, 0]), layers

    def _sensitivities(
        self, weights: tuple[Tensor, ...], layers: list[_Layer], chunk: Chunk, seed: Tensor
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each layer's index, the last first, and the sensitivity to its sums."""
        above = torch.zeros_like(layers[-1].sums)
        above[0, 0], above[0, 1] = seed * chunk.inputs[-1, 0], seed
        for index, layer in reversed(list(enumerate(layers))):
            delta, sums = above * _across(layer.slope), layer.sums
            if layer.bend is None or layer.squares is None:
                delta[:, 0].addcmul_(above[:, 1] * sums[:, 1], next(layer.higher))
            else:
                delta[:, 0].addcmul_((above[:, 1:] * sums[:, 1:]).sum(dim=1), layer.bend)
                delta[:, 0].addcmul_(above[:, 1] * layer.squares, next(layer.higher))
                delta[:, 2:].addcmul_(sums[:, 2:], (above[:, 1] * layer.bend)[:, None], value=2)
            yield index, delta
            if index:
                below = (weights[index][:, :-1].T @ delta.flatten(1)).view(-1, *delta.shape[1:])
                if shared := self.mlp.skipped(index):
                    below[:shared] += above[:shared]
                above = below

    def _columns(self, streams: Tensor) -> list[Tensor]:
        padding = (0, 0, 0, 0, 0, -len(streams) % self.width)
        padded = torch.nn.functional.pad(streams.to(self.dtype), padding)
        return [part.permute(2, 1, 0).contiguous() for part in torch.split(padded, self.width)]


def _across(slope: Tensor) -> Tensor:
    """Shape an activation's slope, (width, n) or one number, to multiply every stream."""
    return slope[:, None] if slope.dim() else slope


def sweep_for(mlp: Mlp, data: Data, most: int, dtype: torch.dtype) -> Sweep:
    """Return the sweep for some data, in chunks of equal size and at most so many points."""
    if data.jets is not None:
        most = min(most, max(PASS_COLUMNS // (1 + data.jets.shape[1]), 256))
    # A whole number of vector registers.
    width = 32 * math.ceil(len(data) / math.ceil(len(data) / most) / 32)
    return (Sweep if data.jets is None else JetSweep)(mlp, width, dtype)


def operated(mlp: Mlp, data: Data, dtype: torch.dtype) -> Tensor:
    """Return what the data compare with their targets: (N, 1), in float64."""
    sweep, weights = sweep_for(mlp, data, PASS_COLUMNS, dtype), mlp.split(mlp.flat().to(dtype))
    parts = [sweep.forward(weights, chunk.inputs).clone() for chunk in sweep.chunks(data)]
    return torch.cat(parts, dim=1)[:, : len(data)].T.double()
