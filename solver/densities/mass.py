"""Measuring a network's mass by importance sampling from its envelope, and restoring it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.densities.density import Density
from solver.densities.reading import weighted_draws
from solver.networks.polynomials import Polynomial, Term, highest_degree, up_to
from solver.sampling.annealing import effective_share
from solver.tensors import TINY, Random

LogMass = Callable[[Tensor], Tensor]
"""Takes parameters (G, p), and gives the logarithm (G,) of the true mass."""

# The mass is measured in so many independent groups of draws, and as many more for each parameter
# up to the second number. They lie at these times of a span.
GROUPS, MOST_PARAMETERS, TIMES = 32, 4, (1.0, 1.0, 0.0, -1.0)
FIRST_DRAWS, MOST_NUMBERS, LEAST_EFFECTIVE = 512, 2_000_000, 20
# The correction has at most this degree in the parameters, and so many groups for each term.
MOST_DEGREE, GROUPS_PER_TERM = 8, 3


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


class _Excess(NamedTuple):
    """The logarithms of some ratios as a polynomial in s, and that fit's sums of squares."""

    polynomial: Polynomial
    signal: float
    noise: float  # the part of the signal that noise alone would give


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
    groups, count = GROUPS * (1 + min(len(low), MOST_PARAMETERS)), FIRST_DRAWS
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
        error = math.sqrt(_excess(mass).noise / groups) if density.head else 0.0
        cost = allowance.budget.spent - spent
        more = min((error / goal) ** 2, MOST_NUMBERS / points.numel(), allowance.left() / cost)
        if not more > 1.5:
            return mass
        count <<= round(math.log2(more))


def with_mass(
    density: Density, log_mass: LogMass, goal: float, allowance: Allowance, rng: Random
) -> Density:
    """Add to a frame's level what gives the true mass, as far as the draws can tell it."""
    mass = measured_mass(density, log_mass, goal, allowance, rng, TIMES)
    if not mass.reliable:
        return density
    excess, signal, noise = _excess(mass)
    # James and Stein's shrinkage: a correction that is mostly noise is mostly left out.
    levels = -max(1 - noise / (signal + TINY), 0.0) * excess.coefficients
    outputs = torch.nn.functional.pad(levels, (density.frame.coefficients.shape[1] - 1, 0))
    return replace(density, frame=density.frame.plus(Polynomial(excess.factors, outputs)))


def _excess(mass: Mass) -> _Excess:
    """Choose the degree in the parameters by generalised cross-validation."""
    logs, (groups, v) = mass.ratios.clamp_min(TINY).log()[:, None], mass.s.shape
    in_time: list[Term] = [{0: n} for n in range(1, len(set(mass.s[:, 0].tolist())))]
    most = highest_degree(v - 1, groups // GROUPS_PER_TERM, MOST_DEGREE) if v > 1 else 0

    def scored(degree: int) -> tuple[float, _Excess]:
        terms = up_to(degree, range(1, v)) + in_time
        polynomial = Polynomial.fitted(terms, mass.s, logs)
        fitted, free = polynomial(mass.s), groups - len(terms)
        variance = float((logs - fitted).square().sum()) / free
        return variance / free, _Excess(
            polynomial, float(fitted.square().sum()), variance * len(terms)
        )

    return min(map(scored, range(most + 1)), key=lambda pair: pair[0])[1]
