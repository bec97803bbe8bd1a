"""The network that gives what log u adds to a standard Gaussian's."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from solver.networks.polynomials import Polynomial

Kind = Literal["softplus", "square", "ridge"]

# A ridge unit gives a^3/6, a^4/24, and softplus(SHARPNESS (a - knot)) for each knot. Their sums
# are most functions of one direction, for little more than the weights of that direction.
KNOTS, SHARPNESS = (-2.0, -1.0, 0.0, 1.0, 2.0), 2.0
OUTPUTS: dict[Kind, int] = {"softplus": 1, "square": 1, "ridge": 2 + len(KNOTS)}


@dataclass(frozen=True, eq=False)
class Units:
    """Units of one kind. They read the first features, as many as `weights` (H, n) has columns."""

    kind: Kind
    weights: Tensor

    def __len__(self) -> int:
        """The number of features that they add."""
        return OUTPUTS[self.kind] * len(self.weights)

    def __call__(self, features: Tensor) -> Tensor:
        """Return the features (N, len(self)) that they add to some (N, n or more)."""
        sums = features[:, : self.weights.shape[1]] @ self.weights.T
        if self.kind == "square":
            return sums * sums / 2
        if self.kind == "softplus":
            return -functional.logsigmoid(-sums)
        bends = (-functional.logsigmoid(SHARPNESS * (knot - sums)) for knot in KNOTS)
        return torch.cat([sums**3 / 6, sums**4 / 24, *bends], dim=1)


@dataclass(frozen=True, eq=False)
class Head:
    """A sum of features, each times a polynomial in s, which is the time and the parameters.

    The features are the whitened coordinates z, s and 1; then what each of the `units` adds; then
    the products z_i z_j with i <= j.
    """

    dimension: int  # of z
    units: tuple[Units, ...]
    output: Polynomial

    @property
    def inputs(self) -> int:
        """The number of features before those of the units."""
        return self.units[0].weights.shape[1]

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """Those of the units, then the output's."""
        return (*(units.weights for units in self.units), self.output.coefficients)

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(weights.numel() for weights in self.weights)

    @property
    def pairs(self) -> Tensor:
        """The i and j (2, e (e + 1)/2) of the products."""
        return torch.triu_indices(self.dimension, self.dimension, device=self.output.factors.device)

    def __call__(self, z: Tensor, s: Tensor) -> Tensor:
        """Evaluate at z (N, e) and s (N or 1, v): (N,)."""
        return (self.features(z, s) @ self.output.coefficients.T * self.output.basis(s)).sum(dim=1)

    def features(self, z: Tensor, s: Tensor) -> Tensor:
        """Return all of them: (N, n)."""
        features = torch.cat([z, s.expand(len(z), -1), torch.ones_like(z[:, :1])], dim=1)
        for units in self.units:
            features = torch.cat([features, units(features)], dim=1)
        first, second = self.pairs
        return torch.cat([features, z[:, first] * z[:, second]], dim=1)

    def flat(self) -> Tensor:
        """Return all weights as one vector."""
        return torch.cat([weights.flatten() for weights in self.weights])

    def split(self, flat: Tensor) -> list[Tensor]:
        """View a vector like `flat()` as `weights`."""
        parts = torch.split(flat, [weights.numel() for weights in self.weights])
        return [part.view(like.shape) for part, like in zip(parts, self.weights, strict=True)]

    def with_flat(self, flat: Tensor) -> "Head":
        """Return the same architecture with other weights."""
        *inner, outer = self.split(flat)
        units = (Units(old.kind, new) for old, new in zip(self.units, inner, strict=True))
        return Head(self.dimension, tuple(units), replace(self.output, coefficients=outer))
