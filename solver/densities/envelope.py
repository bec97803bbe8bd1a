"""A mixture of Gaussians that bounds a network far from the particles, and restores its mass."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.densities.density import Density, Frame
from solver.densities.reading import weighted_draws
from solver.sampling.annealing import effective_share
from solver.sampling.gaussians import Gaussians
from solver.tensors import Random

LogMass = Callable[[Tensor], Tensor]
"""Takes parameters (G, p), and gives the logarithm (G,) of the true mass."""

COMPONENTS = 24
# The components' variances grow by this over the root of their dimension. One more, with this share
# and this width, covers the tails.
WIDENING, TAIL_SHARE, TAIL_WIDTH = 0.45, 0.01, 2.0
# The bound lies this far above the share of the particles that is within it.
MARGIN, WITHIN = 1.0, 0.999
# The mass is measured in so many independent groups of draws, at these times of a span.
GROUPS, TIMES = 32, (1.0, 1.0, 0.0, -1.0)
FIRST_DRAWS, MOST_NUMBERS, LEAST_EFFECTIVE = 512, 4_000_000, 20


def enveloped(density: Density, times: Tensor, points: Tensor, rng: Random) -> Density:
    """Give a density the envelope of particles (N, columns) at their times (N,)."""
    mixture = mixture_of(density, times, points, COMPONENTS, rng)
    factor = math.sqrt(1 + WIDENING / math.sqrt(len(density.chart.sources)))
    return replace(density, envelope=mixture.widened(factor, TAIL_SHARE, TAIL_WIDTH))


def mixture_of(
    density: Density, times: Tensor, points: Tensor, most: int, rng: Random
) -> Gaussians:
    """Fit at most so many Gaussians to the s and z of particles."""
    s = density.variables(times, points[:, density.chart.domain.dimension :])
    z = Frame.of(density.frame(s)).whitened(
        density.chart.thickened(points, density.radial_spreads, rng)
    )
    if density.stage or density.stop == density.start:
        s = torch.cat([0.3 * rng.normal(len(s), 1), s[:, 1:]], dim=1)
    return Gaussians.fitted(torch.cat([s, z], dim=1), most, rng)


def margin_for(excesses: Tensor) -> float:
    """Return a density's margin, given log u less the level and the envelope at particles (N,)."""
    finite = excesses[excesses.isfinite()]
    return float(finite.kthvalue(math.ceil(WITHIN * len(finite))).values) + MARGIN


class Mass(NamedTuple):
    """A density's mass over the true one, from weighted draws in independent groups."""

    ratios: Tensor  # (G,)
    s: Tensor  # (G, v)
    points: Tensor  # (N, columns), with
    weights: Tensor  # (N,), whose mean is the ratio
    reliable: bool  # whether enough draws count for their scatter to mean anything

    @property
    def ratio(self) -> float:
        """The mean of the ratios."""
        return float(self.ratios.mean())

    @property
    def error(self) -> float:
        """The standard error of that."""
        return float(self.ratios.std()) / math.sqrt(len(self.ratios))


def measured_mass(
    density: Density,
    log_mass: LogMass,
    goal: float,
    allowance: Allowance,
    rng: Random,
    taus: Sequence[float] = (1.0,),
) -> Mass:
    """Measure the mass at some times of a span, to a standard error of `goal` if work allows."""
    domain = density.chart.domain
    low, high = density.radial_spreads.new_tensor([domain.low, domain.high])[:, domain.dimension :]
    groups, count = GROUPS * (1 + min(len(low), 4)), FIRST_DRAWS
    parameters = low + (high - low) * rng.uniform(groups, len(low))
    lags = (1 - low.new_tensor(taus).repeat(groups // len(taus))) / 2
    times = density.stop - (density.stop - density.start) * lags
    while True:
        spent = allowance.budget.spent
        points, logs = weighted_draws(density, times, parameters, count, 0.0, rng)
        weights = (logs - log_mass(parameters)[:, None]).exp().nan_to_num(0, 0, 0)
        reliable = count * float(effective_share(logs).mean()) >= LEAST_EFFECTIVE
        ratios, s = weights.mean(dim=1), density.variables(times, parameters)
        mass = Mass(ratios, s, points.flatten(0, 1), weights.flatten(), reliable)
        error = math.sqrt(_regressed(density, mass)[2] / groups) if density.head else 0.0
        cost = allowance.budget.spent - spent
        more = min((error / goal) ** 2, MOST_NUMBERS / points.numel(), allowance.left() / cost)
        if not more > 1.5:
            return mass
        count <<= round(math.log2(more))


def with_mass(
    density: Density, log_mass: LogMass, goal: float, allowance: Allowance, rng: Random
) -> Density:
    """Add to a head what gives it the true mass, as far as importance sampling can tell it."""
    assert density.head is not None
    head, mass = density.head, measured_mass(density, log_mass, goal, allowance, rng, TIMES)
    if not mass.reliable:
        return density
    coefficients, signal, noise = _regressed(density, mass)
    # James and Stein's shrinkage: a correction that is mostly noise is mostly left out.
    flat, shrinkage = head.flat(), max(1 - noise / max(signal, 1e-300), 0.0)
    head.split(flat)[-1][:, head.inputs - 1] -= shrinkage * coefficients
    return replace(density, head=head.with_flat(flat))


def _regressed(density: Density, mass: Mass) -> tuple[Tensor, float, float]:
    """Fit the log ratios by a head's terms. Returns the fit's sum of squares, and noise's share."""
    assert density.head is not None
    basis, mean = density.head.output.basis(mass.s), mass.ratios.mean()
    # To first order about the mean, as the logarithm of a noisy ratio would be biased.
    logs = (mass.ratios / mean - 1 + mean.log()).nan_to_num(0, 0, 0)
    coefficients, (groups, terms) = torch.linalg.pinv(basis) @ logs, basis.shape
    fitted = basis @ coefficients
    noise = float((logs - fitted).square().sum()) * terms / max(groups - terms, 1)
    return coefficients, float(fitted.square().sum()), noise
