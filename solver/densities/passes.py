"""Passes through a head, with derivatives written out. Rows are features, and columns points."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from solver import work
from solver.densities.head import KNOTS, OUTPUTS, SHARPNESS, Head, Kind


class Inputs(NamedTuple):
    """What a head reads at N points, and no weight changes."""

    first: Tensor  # (e + v + 1, N): z, s and 1
    products: Tensor  # (e (e + 1)/2, N)
    basis: Tensor  # (terms, N or 1), of the output's polynomial

    @staticmethod
    def of(head: Head, z: Tensor, s: Tensor, dtype: torch.dtype) -> "Inputs":
        """Take z (N, e) and s (N or 1, v)."""
        first, e = z.new_ones(head.inputs, len(z), dtype=dtype), head.dimension
        first[:e], first[e:-1] = z.T, s.T
        left, right = head.pairs
        return Inputs(first, first[left] * first[right], head.output.basis(s).T.to(dtype))


class _Layer(NamedTuple):
    kind: Kind
    weights: Tensor  # (H, n)
    rows: slice  # of the features that it adds
    sums: Tensor  # (H, N)
    slopes: Tensor  # (outputs, H, N)


class Pass:
    """The `values` (N,) of a head with the given weights, and all that their derivatives need."""

    def __init__(self, head: Head, weights: Sequence[Tensor], inputs: Inputs) -> None:
        *inner, output = weights
        size, count = head.inputs + sum(map(len, head.units)), inputs.first.shape[1]
        work.count("log pass", count * (head.size + 40 * size) * output.element_size() / 4)
        self._head, self._inputs, self._layers = head, inputs, list[_Layer]()
        self._linear, self._quadratic = output[:, :size], output[:, size:]
        self._features, row = output.new_empty(size, count), head.inputs
        self._features[:row] = inputs.first
        for units, matrix in zip(head.units, inner, strict=True):
            sums, rows = matrix @ self._features[: matrix.shape[1]], slice(row, row + len(units))
            outputs = self._features[rows].view(-1, *sums.shape)
            slopes = _activate(units.kind, sums, outputs)
            self._layers.append(_Layer(units.kind, matrix, rows, sums, slopes))
            row = rows.stop
        self.terms = torch.addmm(self._linear @ self._features, self._quadratic, inputs.products)
        self.values = (self.terms * inputs.basis).sum(dim=0)

    def gradient(self, seed: Tensor) -> Tensor:
        """Return the gradient (P,) along the weights of the values' sum, weighted by seed (N,)."""
        *inner, (left, right) = self._factors(seed)
        output = torch.cat([left @ right.T, left @ self._inputs.products.T], dim=1)
        return torch.cat([*((a @ b.T).flatten() for a, b in inner), output.flatten()])

    def jacobian(self, seed: Tensor) -> Tensor:
        """Return each point's part (P, N) of `gradient`."""
        *inner, (left, right) = self._factors(seed)
        factors = [*inner, (left, torch.cat([right, self._inputs.products]))]
        total = seed.new_empty(self._head.size, len(seed))
        parts = torch.split(total, [len(a) * len(b) for a, b in factors])
        for part, (a, b) in zip(parts, factors, strict=True):
            torch.mul(a[:, None], b, out=part.view(len(a), len(b), -1))
        return total

    def derivatives(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient (e + v, N) along z and s at a fixed basis, and a Laplacian (N,).

        That is the sum of the second derivatives along the columns of `noise` (e, m, N or 1).
        """
        head, e, basis = self._head, self._head.dimension, self._inputs.basis
        adjoint = (self._linear.T @ basis).expand_as(self._features).contiguous()
        laplacian = torch.zeros_like(self.values)
        for layer, _ in self._backward(adjoint, to_inputs=True):
            own = adjoint[layer.rows].view_as(layer.slopes)
            laplacian += (_bend(layer, own) * self._squared_rates(layer, noise)).sum(dim=0)
        hessians = noise.new_zeros(len(basis), e, e)
        hessians[:, *head.pairs] = self._quadratic
        hessians = hessians + hessians.mT
        adjoint[:e] += ((hessians @ self._features[:e]) * basis[:, None]).sum(dim=0)
        turned = (hessians @ noise.flatten(1)).view(-1, *noise.shape)
        return adjoint[: head.inputs - 1], laplacian + ((turned * noise).sum((1, 2)) * basis).sum(0)

    def _backward(self, adjoint: Tensor, to_inputs: bool) -> Iterator[tuple[_Layer, Tensor]]:
        """Yield the layers from the last, each with the adjoint (H, N) of its sums."""
        for layer in reversed(self._layers):
            parts = adjoint[layer.rows].view_as(layer.slopes) * layer.slopes
            delta, width = parts[0] if len(parts) == 1 else parts.sum(dim=0), layer.weights.shape[1]
            if to_inputs or width > self._head.inputs:
                adjoint[:width].addmm_(layer.weights.T, delta)
            yield layer, delta

    def _factors(self, seed: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each matrix of weights, the two sides whose outer product is its gradient."""
        weighted = self._inputs.basis * seed
        layers = self._backward(self._linear.T @ weighted, to_inputs=False)
        inner = [(delta, self._features[: layer.weights.shape[1]]) for layer, delta in layers]
        return [*reversed(inner), (weighted, self._features)]

    def _squared_rates(self, layer: _Layer, noise: Tensor) -> Tensor:
        """Return the squared rates (H, N or 1) of a layer's sums, added over the noises."""
        e, shared, (size, width) = len(noise), noise.shape[2] == 1, layer.weights.shape
        read = [lower for lower in self._layers if lower.rows.stop <= width]
        rates = (layer.weights[:, :e] @ noise.flatten(1)).view(size, *noise.shape[1:])
        if read:
            ways = torch.cat([x.weights[:, :e].repeat(OUTPUTS[x.kind], 1) for x in read])
            ways = ways @ noise[..., 0] if shared else ways
            mixing = layer.weights[:, None, self._head.inputs :] * ways.T
            slopes = torch.cat([x.slopes.flatten(0, 1) for x in read])
            through = (mixing.flatten(0, 1) @ slopes).view(size, ways.shape[1], -1)
            if shared:
                rates = through.add_(rates)
            else:
                for along, row in zip(through.unbind(dim=1), noise, strict=True):
                    rates.addcmul_(along[:, None], row)
        return rates.square_().sum(dim=1)


def _activate(kind: Kind, sums: Tensor, outputs: Tensor) -> Tensor:
    """Fill the outputs (O, H, N) of units with sums (H, N). Returns their slopes (O, H, N)."""
    if kind == "square":
        torch.mul(sums, sums, out=outputs[0]).mul_(0.5)
        return sums[None]
    if kind == "softplus":
        return _softplus(sums[None], outputs)
    slopes = torch.empty_like(outputs)
    torch.mul(sums, sums, out=slopes[0]).mul_(0.5)
    torch.mul(slopes[0], sums, out=slopes[1]).div_(3)
    outputs[0] = slopes[1]
    torch.mul(slopes[1], sums, out=outputs[1]).div_(4)
    shifted = SHARPNESS * sums - SHARPNESS * sums.new_tensor(KNOTS)[:, None, None]
    torch.mul(_softplus(shifted, outputs[2:]), SHARPNESS, out=slopes[2:])
    return slopes


def _softplus(sums: Tensor, outputs: Tensor) -> Tensor:
    """softplus(a) = a - log(sigmoid(a)), which shares its work with the slope."""
    # Further down, both are 0 to rounding, and the sigmoid would underflow.
    sums = functional.threshold(sums, -40.0, -40.0)
    slopes = sums.sigmoid()
    torch.sub(sums, slopes.log(), out=outputs)
    return slopes


def _bend(layer: _Layer, adjoint: Tensor) -> Tensor:
    """Return the second derivative (H, N) along each unit's sum, given its outputs' adjoint."""
    slopes = layer.slopes
    if layer.kind == "square":
        return adjoint[0]
    if layer.kind == "softplus":
        return adjoint[0] * slopes[0] * (1 - slopes[0])
    knots = (adjoint[2:] * slopes[2:]).mul_(SHARPNESS - slopes[2:]).sum(dim=0)
    return knots.addcmul_(adjoint[0], layer.sums).addcmul_(adjoint[1], slopes[0])
