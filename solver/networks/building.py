"""First weights for a new perceptron, and more units for one that has stalled."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from solver.networks.activations import ACTIVATIONS
from solver.networks.mlp import Mlp
from solver.tensors import Random

# The last layer starts near zero, so that a new network starts near a constant.
LAST_LAYER_SIZE = 0.01
# Each widening about doubles the weights. Smaller steps spend their time stalling again.
WIDENING = 1.4
# About half of a fit's points lie on the structure. These shares of them mark its top and its side.
PEAK_QUANTILES, PEAK_POINTS = (0.02, 0.3), 1024


@dataclass(frozen=True)
class Design:
    """An architecture. `activations` has an entry for each hidden layer, then the output's."""

    layers: tuple[int, ...]
    activations: tuple[str, ...]
    residual: bool = False
    steepness: float = 1.0
    """The typical length of a random row of the first layer."""
    peaked: bool = False
    """Whether the last hidden layer starts as falling functions of convex ones."""


def built(design: Design, inputs: Tensor, outputs: int, rows: Tensor | None, rng: Random) -> Mlp:
    """Make a perceptron for inputs like these (N, k). Its first layer starts with `rows`.

    `rows` (n, k + 1) are units that suit the target, such as its gradients at some points.
    """
    sizes = [inputs.shape[1], *design.layers, outputs]
    weights = [
        rng.normal(width, before + 1) / math.sqrt(before + 1) for before, width in pairwise(sizes)
    ]
    weights[0] = weights[0] * design.steepness
    weights[0][:, :-1] /= input_spread(inputs)
    weights[0][:, -1] -= weights[0][:, :-1] @ inputs.median(dim=0).values
    if rows is not None:
        count = min(len(rows), len(weights[0]))
        weights[0][:count] = rows[:count]
    for weight, name in zip(weights, design.activations, strict=True):
        weight.mul_(ACTIVATIONS[name].reach)
    weights[-1] *= LAST_LAYER_SIZE
    mlp = Mlp(tuple(weights), design.activations, design.residual)
    if design.peaked and len(design.layers) > 1:
        _make_peaked(mlp, inputs[:PEAK_POINTS])
    return mlp


def _make_peaked(mlp: Mlp, inputs: Tensor) -> None:
    """Make the hidden layers convex and the last one falling, each sized to bend at the peak."""
    values = mlp.through(0, inputs)
    for layer, weight in enumerate(mlp.weights[1:-1], start=1):
        slopes = weight[:, :-1].abs_()
        sums = values @ slopes.T
        summit, flank = sums.quantile(sums.new_tensor(PEAK_QUANTILES), dim=0)
        factor = (-2 if layer == len(mlp.weights) - 2 else 1) / (flank - summit).clamp_min(1e-9)
        slopes.mul_(factor[:, None])
        weight[:, -1] -= factor * summit
        values = mlp.through(layer, values)


def input_spread(inputs: Tensor) -> Tensor:
    """Return the half-width (k,) of the region in which inputs (N, k) lie, at most 1."""
    deviation = (inputs - inputs.median(dim=0).values).abs().median(dim=0).values
    return (8 * deviation).clamp(1e-9, 1.0)


def wider_layers(mlp: Mlp) -> list[int]:
    """Return the widths that `widened` gives."""
    return [math.ceil(width * WIDENING) for width in mlp.layers]


def widened(mlp: Mlp, trouble: Tensor, rng: Random) -> Mlp:
    """Add units to each hidden layer without changing any output.

    The new units bend at the `trouble` inputs (n, k), where the fit is worst.
    """
    weights = list(mlp.weights)
    values = trouble
    for layer, width in enumerate(wider_layers(mlp)):
        old = weights[layer]
        extra, known = width - len(old), mlp.weights[layer].shape[1] - 1
        rows = rng.normal(extra, old.shape[1])
        lengths = old[:, :-1].norm(dim=1)[rng.choice(torch.ones_like(old[:, 0]), extra)]
        if layer == 0:
            rows[:, :-1] *= old[:, :known].square().mean(dim=0).sqrt() + 1e-9
            lengths = lengths * (1 + rng.uniform(extra))
        else:
            lengths = lengths.clamp_max(ACTIVATIONS[mlp.activations[layer]].reach)
        rows[:, :-1] *= (lengths / rows[:, :-1].norm(dim=1))[:, None]
        places = values[rng.choice(torch.ones_like(values[:, 0]), extra)]
        rows[:, -1] = 0.5 * rows[:, -1] - (rows[:, :-1] * places).sum(dim=1)
        weights[layer] = torch.cat([old, rows])
        following = weights[layer + 1]
        silent = following.new_zeros(len(following), extra)
        weights[layer + 1] = torch.cat([following[:, :-1], silent, following[:, -1:]], dim=1)
        values = replace(mlp, weights=tuple(weights)).through(layer, values)
    return replace(mlp, weights=tuple(weights))
