"""Small tensor helpers that every part of the numerics uses."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from solver import work
from solver.cores import mapped

Field = Callable[[Tensor], Tensor]
"""A function of points (N, columns) in the user's units, with values (N,)."""

# Rows evaluated at a time: a layer's values then stay in the processor's cache.
CHUNK = 8192
TINY = 1e-300


def chunked(function: Field, points: Tensor, rows: int = CHUNK) -> Tensor:
    """Apply a function to a few rows at a time, so that memory stays bounded."""
    if len(points) <= rows:
        return function(points)
    parts = torch.tensor_split(points, math.ceil(len(points) / rows))
    return torch.cat(mapped(function, parts) if points.is_cpu else [function(p) for p in parts])


def with_gradient(function: Field, points: Tensor, rows: int = CHUNK) -> tuple[Tensor, Tensor]:
    """Return a field's values (N,) and gradients (N, columns)."""

    def both(part: Tensor) -> Tensor:
        with torch.enable_grad():
            part = part.detach().requires_grad_()
            values = function(part)
            slopes = torch.zeros_like(part)
            if values.requires_grad:
                (slopes,) = torch.autograd.grad(values.sum(), part, materialize_grads=True)
        return torch.cat([values.detach()[:, None], slopes.nan_to_num(0.0, 0.0, 0.0)], dim=1)

    result = chunked(both, points, rows)
    return result[:, 0], result[:, 1:]


def rows_of(mask: Tensor) -> Tensor:
    """Return the indices at which a mask (N,) holds."""
    return mask.nonzero()[:, 0]


def bisected(
    passed: Callable[[Tensor], Tensor], before: Tensor, after: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Halve intervals so many times, keeping `passed` false at `before` and true at `after`."""
    for _ in range(steps):
        middle = (before + after) / 2
        beyond = passed(middle)
        before, after = torch.where(beyond, before, middle), torch.where(beyond, middle, after)
    return before, after


def weighted_rms(values: Tensor, weights: Tensor) -> float:
    """Return the root mean square of values (N,) under weights (N,) of any total."""
    return float((weights @ values.square() / weights.sum().clamp_min(TINY)).sqrt())


def weighted_std(values: Tensor, weights: Tensor) -> float:
    """Return the standard deviation of values (N,) under weights (N,) of any total."""
    return weighted_rms(values - weights @ values / weights.sum(), weights)


def affine_fit(inputs: Tensor, outputs: Tensor, weights: Tensor) -> Tensor:
    """Return the least-squares affine map (m, k + 1) from inputs (N, k) to outputs (N, m)."""
    weights = weights / weights.sum()
    centre, mean = weights @ inputs, weights @ outputs
    weighted = (inputs - centre).T * weights
    # Constant or dependent inputs get no slope.
    inverse = torch.linalg.pinv(weighted @ (inputs - centre), rtol=1e-13, hermitian=True)
    slopes = (inverse @ (weighted @ (outputs - mean))).T
    return torch.cat([slopes, (mean - slopes @ centre)[:, None]], dim=1)


class Random:
    """Seeded random numbers. They are made on the host, so a seed means the same on any device."""

    def __init__(self, *seeds: int, device: torch.device | str = "cpu") -> None:
        self._generator = np.random.default_rng(seeds)
        self.device = torch.device(device)

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal numbers in float64."""
        return torch.from_numpy(self._generator.standard_normal(shape)).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Draw numbers from [0, 1) in float64."""
        return torch.from_numpy(self._generator.random(shape)).to(self.device)

    def permutation(self, count: int) -> Tensor:
        """Shuffle the integers below `count`."""
        return torch.from_numpy(self._generator.permutation(count)).to(self.device)

    def seed(self) -> int:
        """Draw a seed for another generator."""
        return int(self._generator.integers(2**31))

    def choice(self, weights: Tensor, count: int) -> Tensor:
        """Draw indices, with replacement and in proportion to weights (N,)."""
        total = (weights.double() + TINY).cumsum(0)
        found = torch.searchsorted(total, self.uniform(count) * total[-1])
        return found.clamp_max(len(weights) - 1)

    def thin(self, preference: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Pick `count` distinct rows, in proportion to a preference (N,) as far as that can be.

        Returns them in random order, with the chance that each had. A row's weight divided by
        its chance keeps every weighted sum unbiased.
        """
        work.count("thinning", len(preference))
        # Shuffled, because an even stride through a Sobol sequence stays in one part of the box.
        order = self.permutation(len(preference))
        if count >= len(preference):
            return order, torch.ones_like(order, dtype=torch.float64)
        proposal = preference[order].double()
        proposal += 1e-9 * proposal.mean() + TINY
        chance = proposal * (count / proposal.sum())
        while float(chance.max()) > 1 + 1e-9:
            certain = chance >= 1
            rest = proposal.masked_fill(certain, 0)
            chance = (rest * ((count - certain.sum()) / rest.sum())).masked_fill(certain, 1)
        marks = torch.arange(count, device=self.device) + self.uniform(1)
        found = torch.searchsorted(chance.cumsum(0), marks).clamp_max(len(chance) - 1)
        return order[found], chance[found]
