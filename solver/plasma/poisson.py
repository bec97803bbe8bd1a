"""A network for the potential, in place of the exact solution in Fourier modes."""

import math

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.plasma.modes import Modes
from solver.tensors import TINY, Random

# The residual may be this share of the tolerance.
GOAL = 0.05
# The fewest and the most hidden units.
UNITS = (16, 96)
# A step's training ends after so many iterations, at one that gains less, or at the top damping.
MAX_ITERATIONS, MIN_GAIN = 12, 1.2
DAMPINGS = (1e-13, 1e-2)
# A field that passes through zero is fitted as if it had this share of its largest size so far.
FLOOR = 0.01


class PotentialNetwork:
    """A PINN for the potential (section 4.6.1 of the paper), trained on from step to step.

    It has one hidden layer of sines, which sees a cosine and a sine of each position and so is
    periodic. Gauss-Newton steps on the residual of the Poisson equation train it.
    """

    def __init__(self, modes: Modes, tolerance: float, allowance: Allowance, rng: Random) -> None:
        """Once the `allowance` is spent, only the last layer is fitted."""
        self._modes, self._goal, self._allowance = modes, GOAL * tolerance, allowance
        d, self._shape = modes.dimension, [4 * top + 4 for top in modes.tops]
        turns = [torch.arange(count, device=rng.device).double() / count for count in self._shape]
        turns_of = torch.cartesian_prod(*turns).view(-1, d)
        self._series = modes.at(modes.low + modes.lengths * turns_of)
        angles, waves = 2 * math.pi * turns_of, (2 * math.pi / modes.lengths).repeat(2)
        self._unit = float(waves.square().max())
        waves = waves / waves.max()
        self._features = torch.cat([angles.cos(), angles.sin()], dim=1)
        along = torch.diag(waves.new_ones(d)).repeat(1, 2)[:, None]
        self._slopes = along * waves * torch.cat([-angles.sin(), angles.cos()], dim=1)
        self._bends = -waves.square() * self._features
        units = min(max(2 * len(modes), UNITS[0]), UNITS[1])
        # A unit holds the modes up to about the size of its weights.
        reach = (modes.numbers.amax(dim=0).repeat(2) / 2) * rng.uniform(units, 1)
        biases = 2 * math.pi * rng.uniform(units, 1)
        self._hidden = torch.cat([reach * rng.normal(units, 2 * d), biases], dim=1)
        self._largest, self._damping = 0.0, DAMPINGS[1] ** 3

    def __call__(self, density: Tensor) -> Tensor:
        """Train on a density's modes (M,). Returns those of the Laplacian, with the same mean."""
        source = (self._series[:, 1:] @ density[1:]).real
        self._largest = max(self._largest, size := float(source.norm()))
        if not size:
            return density
        scale = max(size, FLOOR * self._largest)
        source = source / scale
        last, missed = self._last_layer(self._hidden, source)
        for _ in range(MAX_ITERATIONS):
            before = float(missed.norm())
            if before < self._goal or not self._allowance.covers():
                break
            hidden = self._improved(last, missed)
            new_last, new_missed = self._last_layer(hidden, source)
            better = bool(new_missed.norm() < before)
            self._damping = min(max(self._damping * (0.3 if better else 10), DAMPINGS[0]), 1.0)
            if better:
                self._hidden, last, missed = hidden, new_last, new_missed
            if self._damping > DAMPINGS[1] or (better and before < MIN_GAIN * missed.norm()):
                break
        return self._modes_of(scale * last, density[0])

    def _layer(self, hidden: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each unit's sum (N, U), its gradient (d, N, U) and its Laplacian (N, U)."""
        weights = hidden[:, :-1].T
        sums = self._features @ weights + hidden[:, -1]
        return sums, self._slopes @ weights, self._bends @ weights

    def _laplacians(self, hidden: Tensor) -> Tensor:
        sums, slopes, bends = self._layer(hidden)
        return sums.cos() * bends - sums.sin() * slopes.square().sum(dim=0)

    def _last_layer(self, hidden: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best last layer (U,) for a hidden one, and its residual (N,)."""
        laplacians = self._laplacians(hidden)
        last = _least_squares(laplacians, source, DAMPINGS[0])
        return last, laplacians @ last - source

    def _improved(self, last: Tensor, missed: Tensor) -> Tensor:
        sums, slopes, bends = self._layer(self._hidden)
        sines, cosines = sums.sin() * last, sums.cos() * last
        by_bias = -cosines * slopes.square().sum(dim=0) - sines * bends
        by_weight = (
            by_bias[..., None] * self._features[:, None]
            - 2 * sines[..., None] * torch.einsum("dnu,dnf->nuf", slopes, self._slopes)
            + cosines[..., None] * self._bends[:, None]
        )
        by_hidden = torch.cat([by_weight, by_bias[..., None]], dim=2).flatten(1)
        jacobian = torch.cat([by_hidden, self._laplacians(self._hidden)], dim=1)
        step = _least_squares(jacobian, missed, self._damping)
        return self._hidden - step[: self._hidden.numel()].view_as(self._hidden)

    def _modes_of(self, last: Tensor, mean: Tensor) -> Tensor:
        """Take the potential's Fourier series, in which the field is stored."""
        potential = self._layer(self._hidden)[0].sin() @ last / self._unit
        spectrum = torch.fft.rfftn(potential.view(self._shape), norm="forward").reshape(-1)
        squares = self._modes.waves.square().sum(dim=1)
        laplacian: Tensor = -squares * spectrum[self._modes.places(self._shape)]
        laplacian[0] = mean
        return laplacian


def _least_squares(matrix: Tensor, right: Tensor, damping: float) -> Tensor:
    work.count("potential", matrix.numel() * matrix.shape[1])
    gram = matrix.T @ matrix
    gram.diagonal().add_(damping * gram.diagonal().mean() + TINY)
    solution: Tensor = torch.linalg.solve(gram, matrix.T @ right)
    return solution
