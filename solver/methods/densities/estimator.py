"""The error of a density, the integral of |u - true| over that of true, from unseen particles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance, Budget
from solver.densities.counting import counted_error
from solver.densities.density import Density, Frame
from solver.densities.mass import measured_mass
from solver.densities.reading import log_density
from solver.densities.training import tail_preference
from solver.methods.densities.cloud import Draw
from solver.methods.estimator import CARE_SHARE, STANDARD_ERRORS
from solver.methods.history import History, Snapshot, State
from solver.problem import Problem
from solver.tensors import rows_of

# The truth is found at so many of the held-out particles, and of the network's own draws.
PARTICLES, DRAWS = 256, 48
CANDIDATES = 4096
# The estimates may take this share of the budget, and so have between these shares of the usual
# points. A stride takes these seconds, and as many again for each 1000 weights.
SHARE, LEAST_CARE, MOST_CARE, STRIDE_SECONDS = 0.2, 1 / 8, 4.0, 1e-6
# Errors below this share of the tolerance are not resolved.
RESOLUTION = 1e-3
MASS_GOAL = 0.2


class Truth(NamedTuple):
    """Two independent estimates (N, 2) of log u at some points."""

    logs: Tensor
    scaled: bool = True
    """Whether they have the right mass too. If not, they are right up to a constant."""


TruthAt = Callable[[State[Density], History[Density], Draw, Tensor], Truth]
Strides = Callable[[float], float]
"""Takes a time, and gives the most strides of all the paths that find the truth at one point."""


class DensityEstimator:
    """Splits |v - u| in two: up to u it is seen at particles, and the rest at draws from v.

    A peak that the network misses shows in the first part, and an invented one in the second.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        truth: TruthAt,
        method: str,
        strides: Strides,
        unseen: float = 0.0,
    ) -> None:
        """No particle stands for the share `unseen` of the mass, so it all counts as error."""
        self._problem, self._budget, self._truth, self._method = problem, budget, truth, method
        self._strides, self._unseen = strides, unseen

    def snapshot(self, state: State[Density], draw: Draw, past: History[Density]) -> Snapshot:
        """Return the error, the mass and the range of a state."""
        problem, budget, spent = self._problem, self._budget, self._budget.spent
        allowed = SHARE * budget.total / max(len(problem.saved_times) - 1, 1)
        care = min(max(allowed / self._cost(state, state.time), LEAST_CARE), 1.0)
        if not self._strides(state.time):
            care = CANDIDATES / PARTICLES  # with no random paths, the truth is cheap
        snapshot = self._measured(state, draw, past, care)
        # The budget reserves twice this.
        budget.estimate_work = min(self._cost(state, problem.end), allowed) / 2
        low, high = snapshot["estimated_error"]["range"]
        if low <= problem.settings.tolerance < high:
            left = Allowance(budget, CARE_SHARE / budget.estimates, progress=False).left()
            more = min(care * left / (budget.spent - spent), MOST_CARE)
            if more > 2 * care:
                return self._measured(state, draw, past, more)
        return snapshot

    def _cost(self, state: State[Density], time: float) -> float:
        """Guess the work of an estimate with the usual points."""
        each = STRIDE_SECONDS * (1 + state.network.size / 1000)
        return (PARTICLES + DRAWS) * each * (self._strides(time) + 1)

    def _measured(
        self, state: State[Density], draw: Draw, past: History[Density], care: float
    ) -> Snapshot:
        density, rng, d = state.network, draw.rng, self._problem.domain.dimension
        candidates = draw.held_out.picked(min(CANDIDATES, len(draw.held_out)), rng)
        logs = log_density(density, candidates, state.time)
        level = Frame.of(density.frame(density.variables(state.time, candidates[:, d:]))).level
        picked, chance = rng.thin(tail_preference(logs - level), round(care * PARTICLES))
        weights = 1 / (len(candidates) * chance)

        goal = MASS_GOAL * self._problem.settings.tolerance
        allowance = Allowance(self._budget, 0.05 / self._budget.estimates, progress=False)
        mass = measured_mass(density, draw.log_mass, goal, allowance, rng)
        shares = mass.weights / len(mass.weights)
        # Mass that the particles do not have lies above their envelope, and so has high weights.
        own, own_chance = rng.thin(shares.square(), round(care * DRAWS))
        points = torch.cat([candidates[picked], mass.points[own]])
        truth = self._truth(state, past, draw, points)
        ratios = (truth.logs - log_density(density, points, state.time)[:, None]).clamp(-30, 30)
        ratios = ratios.nan_to_num(-30.0).exp()
        weights = weights / weights.sum()
        seen = float(weights @ (1 / ratios[: len(picked)].mean(dim=1)).clamp_max(2))
        if not truth.scaled:
            ratios = ratios * seen
        square, noise = _squared_error(ratios, weights, shares[own] / own_chance)
        if not truth.scaled:
            square += max((mass.ratio - 1) ** 2 - mass.error**2, mass.error**2)
        method, counted = self._method, counted_error(density, state.time, draw.held_out, mass)
        if counted**2 > square:
            method, square = "particle counts", counted**2
        size = float(draw.log_mass(draw.held_out.parameters).exp().mean())
        figures = error_figures(self._problem, (square**0.5 + self._unseen) ** 2, noise, method)
        # The envelope's draws seldom hit a thin, bent cloud. Its particles then tell the mass.
        size *= mass.ratio if mass.reliable or not truth.scaled else seen
        return described(self._problem, state.time, figures, candidates, logs, size)


def _squared_error(ratios: Tensor, weights: Tensor, own_weights: Tensor) -> tuple[float, float]:
    """Take true/network (N, 2) at particles, then at draws. Give the squared error and its noise.

    The mean size of the noise is known from the two estimates' difference, and is taken out.
    """
    at_particles, at_draws = torch.split(ratios, [len(weights), len(own_weights)])
    sizes = (1 / at_particles.mean(dim=1) - 1).abs().clamp_max(1)
    noises = at_particles.diff(dim=1)[:, 0].abs() / at_particles.sum(dim=1)
    seen, noise = weights @ sizes, weights @ noises
    terms = 2 * weights * (seen * sizes - noise * noises)
    invented = own_weights * (1 - 2 * at_draws.mean(dim=1)).relu()
    error = (seen**2 - noise**2).relu().sqrt() + invented.sum()
    scatter = (terms - terms.mean()).norm().hypot(2 * error * (invented - invented.mean()).norm())
    return float(error**2), float(scatter)


def error_figures(problem: Problem, square: float, noise: float, method: str) -> Snapshot:
    """Describe an error, given its square and that square's standard error."""
    least = (RESOLUTION * problem.settings.tolerance) ** 2
    ends = (square + sign * STANDARD_ERRORS * noise for sign in (-1, 1))
    return {
        "rms": None,
        "max": None,
        # An error that is lost in the noise is given as that noise.
        "relative": math.sqrt(max(square, noise, least)),
        "method": method,
        "narrow_features": None,
        "range": [math.sqrt(max(end, least)) for end in ends],
    }


def described(
    problem: Problem, time: float, figures: Snapshot, particles: Tensor, logs: Tensor, mass: float
) -> Snapshot:
    """Return a snapshot, given the network's logs (N,) at particles (N, columns)."""
    exact = None
    if problem.exact is not None:
        truth = problem.exact(time, problem.domain.wrap(particles))
        rows = rows_of(truth > 0)
        error = float((logs[rows] - truth[rows].log()).expm1().abs().mean())
        exact = {"rms": None, "max": None, "relative": error if math.isfinite(error) else None}
    return {
        "time": time,
        "estimated_error": figures,
        "exact_error": exact,
        "mass": mass,
        "min": 0.0,
        "max": float(logs.max().exp()),
    }
