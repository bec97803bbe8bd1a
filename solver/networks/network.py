"""The solution at one time."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from solver.networks.mlp import Mlp
from solver.problem import Problem
from solver.problem.box import Box
from solver.tensors import Field, chunked


@dataclass(frozen=True, eq=False)
class Network:
    """u = offset + scale * head(features(stages(x))), kept within `bounds`.

    Each stage is a residual block that moves a point's axes towards the foot of its
    characteristic; the first applied is the latest in time. With `fourier`, the head sees a
    cosine and a sine in place of each periodic coordinate.
    """

    box: Box
    head: Mlp
    stages: tuple[Mlp, ...] = ()
    fourier: bool = False
    offset: float = 0.0
    scale: float = 1.0
    bounds: tuple[float, float] = (-math.inf, math.inf)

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

    def features(self, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the head's inputs (N, k) at points (N, columns)."""
        unit = self.box.wrap(self.box.to_unit(points))
        for stage in self.stages:
            unit = self.box.moved(unit, stage(unit, dtype))
        return embedded(self.box, unit, self.fourier)

    def forward(self, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return u (N, 1). Exports record this very code, so it asks for no shape or value."""
        outputs = self.head(self.features(points, dtype), dtype)
        return (self.offset + self.scale * outputs).clamp(*self.bounds)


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
