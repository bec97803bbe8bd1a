"""What `tolerance` means: the norms in which errors count, and where they are likely."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from solver.problem.box import Box
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, weighted_rms, weighted_std, with_gradient
from solver.transport.step import Transport

# A fit weighs a point by this power of its share of the domain. Below 1, peaks count for more
# than their volume, at almost no cost in the RMS error.
FIT_POWER = 0.6
# A narrow feature's own RMS error may be this many tolerances of the solution's range.
FEATURE_ALLOWANCE = 1.0
# The fit favours narrow features by this much more than the tolerance does.
FEATURE_FAVOUR = 1e3
# A level set's band, |u| < width, holds this share of the enclosed volume. An RMS error of
# BAND_SCALE widths in the band would then misplace about the whole enclosed volume.
BAND_VOLUME = 0.2
BAND_SCALE = 12.5
# The rest of the domain has this weight in the fit beside the band's, so u is roughly right there.
FAR_FROM_BAND = 1e-3
# u counts as constant if its deviation is below this share of its size.
CONSTANT = 1e-12
# An error in a target that is below this share of the tolerance does not count.
NEGLIGIBLE = 0.02
# What a value gains along a characteristic is known to this many times a stride's tolerance.
TRACING_NOISE = 20


@dataclass(frozen=True)
class ErrorNorm:
    """The sizes of a solution at one time, against which its errors are measured."""

    deviation: float  # the standard deviation of u, or 0 if it is constant
    scale: float  # what an RMS error is divided by
    span: float  # max - min
    band: float | None = None  # the width of a level set's band
    in_band: float = 1.0  # the share of the domain that the band fills

    @staticmethod
    def of(
        sample: Sample, values: Tensor, largest: float, level_set: bool, noise: float
    ) -> "ErrorNorm":
        """Measure true values (N,). `largest` is the largest deviation at other saved times.

        u counts as constant if it varies by no more than `noise`.
        """
        size = float(values.abs().max())
        deviation = weighted_std(values, sample.weights)
        deviation = deviation if deviation > CONSTANT * size + noise else 0.0
        scale = max(deviation, largest) or size or 1.0
        enclosed = float(sample.weights @ (values < 0).double())
        plain = ErrorNorm(deviation, scale, max(float(values.max() - values.min()), scale))
        if level_set and enclosed > 0:
            distances, order = values.abs().sort()
            within = int((sample.weights[order].cumsum(0) < BAND_VOLUME * enclosed).sum())
            if band := float(distances[min(max(within, 4), len(order) - 1)]):
                in_band = float(sample.weights @ near_zero(values, band))
                return replace(plain, band=band, in_band=in_band)
        return plain

    def density(self, values: Tensor) -> Tensor:
        """Return what a squared error counts (N,) at true values, averaged over the domain."""
        if self.band is None:
            return torch.full_like(values, self.scale**-2)
        return near_zero(values, self.band) / (self.in_band * (BAND_SCALE * self.band) ** 2)

    def norms(self, sample: Sample, values: Tensor) -> Tensor:
        """Return weights (N, 2) on squared errors: overall, and on narrow features.

        Both norms must be within the tolerance.
        """
        norms = [sample.weights * self.density(values)]
        near = sample.near_features if self.band is None else None
        norms.append(
            0 * sample.weights if near is None else near / (FEATURE_ALLOWANCE * self.span) ** 2
        )
        return torch.stack(norms, dim=1)

    def fit_weights(self, sample: Sample, values: Tensor) -> Tensor:
        """Return the weights (N,) of the loss."""
        if self.band is not None:
            weights = sample.weights * (near_zero(values, self.band) + FAR_FROM_BAND * self.in_band)
        else:
            weights = sample.weights.pow(FIT_POWER)
        weights = weights / weights.sum()
        if sample.near_features is None or self.band is not None:
            return weights
        return weights + sample.near_features * min(
            0.1, FEATURE_FAVOUR * (self.scale / self.span) ** 2
        )

    def relative(self, sample: Sample, values: Tensor, errors: Tensor) -> float:
        """Return the figure that the tolerance bounds, for known errors (N,) of true values."""
        if self.band is None:
            return weighted_rms(errors, sample.weights) / self.scale
        misplaced = (values < 0) != (values + errors < 0)
        return float(sample.weights @ misplaced.double() / (sample.weights @ (values < 0).double()))


class ErrorScale:
    """What a solve has learned of the size of u. Its fits and its estimates share it."""

    def __init__(self, transport: Transport) -> None:
        self._problem = transport.problem
        self._noise = transport.reacts * TRACING_NOISE * transport.flow.tolerance
        self._background: float | None = None
        self.deviation = 0.0
        """The largest standard deviation of u at the saved times, as far as it is known."""
        self.band: float | None = None
        self.negligible = 0.0
        """An RMS error in u that a step may make to save work."""

    def norm(self, sample: Sample, values: Tensor) -> ErrorNorm:
        """Return the norm at a time at which u has these values (N,)."""
        noise = 0.0
        if self._background is not None and not self.deviation:
            # A u that has been constant so far may vary by the error of tracing alone.
            noise = self._noise * float((values - self._background).abs().max())
        norm = ErrorNorm.of(sample, values, self.deviation, self._problem.level_set, noise)
        self.band = norm.band or self.band
        return norm

    def note(self, deviation: float, background: float | None = None) -> None:
        """Note u's deviation at a saved time. The first `background` is its value at the start."""
        self.deviation = max(self.deviation, deviation)
        self._background = background if self._background is None else self._background
        if not self._problem.level_set:
            self.negligible = NEGLIGIBLE * self._problem.settings.tolerance * self.deviation


def near_zero(values: Tensor, width: float) -> Tensor:
    """Return 1 where u is 0, falling off beyond a width."""
    return torch.reciprocal((1 + (values / width).square()).square())


def steepness(field: Field, box: Box) -> Field:
    """Return where to sample: by the root of the gradient's length, so that tails count too."""
    return partial(_steepness, field, box)


def _steepness(field: Field, box: Box, points: Tensor) -> Tensor:
    slopes = with_gradient(field, points)[1] * box.half
    return slopes.square().sum(dim=1).clamp_min(TINY).sqrt().sqrt()
