"""The solution at one time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from solver.networks.inputs import at_time, formula_inputs
from solver.networks.mlp import Mlp
from solver.problem import FormulaList, Problem
from solver.problem.box import Box
from solver.tensors import Field, chunked


@dataclass(frozen=True, eq=False)
class Network:
    """u = offset + scale * head(features(stages(x))), kept within `bounds`.

    Each stage is a residual block that moves a point's axes towards the foot of its
    characteristic; the first applied is the latest in time. With `fourier`, the head sees a
    cosine and a sine in place of each periodic coordinate. After those it sees its `inputs`.
    """

    box: Box
    head: Mlp
    stages: tuple[Mlp, ...] = ()
    fourier: bool = False
    offset: float = 0.0
    scale: float = 1.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    inputs: FormulaList | None = None
    """Formulas of the columns that make a thin layer wide, or give u a kink."""
    later: tuple["Span", ...] = ()
    """The solution from this time to the next network's. Without it, that takes a time step."""
    fields: Mapping[str, "Network"] = field(default_factory=dict)
    """Every field by its name, if the problem has `fields`. This one is then the first."""

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.head.size + sum(stage.size for stage in self.stages)

    def __call__(self, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Evaluate at points (N, columns) in the user's units: (N,)."""
        return chunked(lambda part: self.forward(part, dtype)[:, 0], points)

    def in_precision(self, dtype: torch.dtype) -> Field:
        """Return the network as a field whose inner layers run in `dtype`."""
        return partial(self, dtype=dtype)

    def features(
        self, points: Tensor, dtype: torch.dtype = torch.float64, times: Tensor | float = 0.0
    ) -> Tensor:
        """Return the head's inputs (N, k) at points (N, columns). Only a span's use `times`."""
        unit = self.box.wrap(self.box.to_unit(points))
        for stage in self.stages:
            unit = self.box.moved(unit, stage(unit, dtype))
        features = embedded(self.box, unit, self.fourier)
        if self.inputs is None:
            return features
        further = formula_inputs(self.inputs, times, self.box.domain.wrap(points))
        return torch.cat([features, further], dim=-1)

    def forward(
        self, points: Tensor, dtype: torch.dtype = torch.float64, times: Tensor | float = 0.0
    ) -> Tensor:
        """Return u (N, 1). Exports record this very code, so it asks for no shape or value."""
        outputs = self.head(self.features(points, dtype, times), dtype)
        return (self.offset + self.scale * outputs).clamp(*self.bounds)


@dataclass(frozen=True, eq=False)
class Span:
    """The solution from `start` to `stop`, as a network with time among its inputs."""

    start: float
    stop: float
    network: Network

    def at(self, time: float) -> Network:
        """Return the network of one time. Inputs that are then constant join the first bias."""
        network = self.network
        inputs = [at_time(formula, time) for formula in network.inputs or ()]
        first, *others = network.head.weights
        values = [None] * (first.shape[1] - 1 - len(inputs)) + [f.constant for f in inputs]
        bias = first @ first.new_tensor([*(value or 0.0 for value in values), 1.0])
        kept = [place for place, value in enumerate(values) if value is None]
        first = torch.cat([first[:, kept], bias[:, None]], dim=1)
        varying = FormulaList(formula for formula in inputs if formula.constant is None)
        head = replace(network.head, weights=(first, *others))
        return replace(network, head=head, inputs=varying or None)


def weight_count(problem: Problem, periodic_features: bool = True) -> int:
    """Count the weights of a head with the user's layers, with or without cosines and sines."""
    inputs = len(problem.domain.names) + periodic_features * sum(problem.domain.periodic)
    widths = [inputs, *(problem.settings.network.layers or ()), 1]
    return sum((before + 1) * width for before, width in pairwise(widths))


def embedded(box: Box, unit: Tensor, fourier: bool) -> Tensor:
    """Return the features of points in unit coordinates: plain columns, cosines, then sines."""
    if not fourier:
        return unit
    angles = math.pi * unit[..., box.periodic]
    return torch.cat([unit[..., ~box.periodic], angles.cos(), angles.sin()], dim=-1)
