"""Gaussians under linear dynamics: their moments are exact, and the network is their frame."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solver.densities.density import Density, Frame, unit_parameters
from solver.densities.linear import Transition, carried, stationary
from solver.densities.reading import log_density
from solver.fitting.training import Fit, Limit
from solver.methods.densities.controller import Halving
from solver.methods.densities.estimator import described, error_figures
from solver.methods.densities.report import DensityReport
from solver.methods.densities.start import DensityStart
from solver.methods.history import Effort, History, Snapshot, State
from solver.methods.loop import Method, Propagator
from solver.networks.polynomials import Polynomial, highest_degree, products, up_to
from solver.sampling.gaussians import Gaussians

# The frame has this degree in time, and is fitted at so many times.
DEGREE, TIMES = 10, 17
# Its degree in the parameters is at most this. It has so many draws of them for each term, and the
# draws' matrices hold at most so many numbers.
MOST_DEGREE, DRAWS_PER_TERM, DRAWS, NUMBERS = 20, 3, (32, 768), 200_000
# A span is fitted to this share of the tolerance, which costs little. It may be this short.
GOAL, SHORTEST = 0.02, 1e-12
# The error is measured at so many parameters, with so many particles in all.
CHECKS, PARTICLES = 64, 4096
# Coefficients that change in time are held for 2^-n of a stretch, with n from these on.
HALVINGS, CHECK_HALVINGS = 5, 10


class Moments(NamedTuple):
    """The frames of C Gaussians, at K times of a span and G parameters."""

    start: float
    stop: float
    taus: Tensor  # (K,)
    frames: Tensor  # (C, K, G, numbers)


def stays_gaussian(start: DensityStart) -> bool:
    """Tell whether the formulas keep the density a sum of Gaussians."""
    dynamics, problem = start.paths.dynamics, start.problem
    if (
        not (dynamics.affine and dynamics.additive and start.paths.chart.plain)
        or problem.conditions
    ):
        return False
    parameters = start.parameters(CHECKS, start.seeded(0, 4))
    return problem.steady or start.initial.gaussians(parameters) is not None


def by_moments(start: DensityStart) -> Method[Moments, Tensor, Density]:
    """Assemble that solve. One object is all of its parts that know the moments."""
    problem, budget, parts = start.problem, start.budget, _Gaussian(start)
    controller = Halving(problem, budget, start.stops, parts.error_in_time, GOAL, SHORTEST)
    report = DensityReport(problem, budget, start.stored, "moments")
    return Method(parts, parts, parts, controller, parts, report)


class _Gaussian(Propagator[Moments, Density]):
    def __init__(self, start: DensityStart) -> None:
        self._start, self._problem, self._dynamics = start, start.problem, start.paths.dynamics
        self._accuracy = 0.1 * GOAL * self._problem.settings.tolerance
        domain, d = self._problem.domain, self._dynamics.dimension
        draws = start.parameters(min(max(NUMBERS // d**2, DRAWS[0]), DRAWS[1]), start.seeded(0, 5))
        # Denser towards the ends, as polynomials of high degree need.
        self._units = (unit_parameters(domain, draws) * math.pi / 2).sin()
        low, high = draws.new_tensor([domain.low, domain.high])[:, d:]
        self._parameters: Tensor = (low + high + (high - low) * self._units) / 2
        gaussians, self._log_masses = self._initial(self._parameters)
        self._reached = {0.0: gaussians}

    def catch_up(self, past: History[Any]) -> None:
        for earlier, later in pairwise(past):
            self._moments(earlier.state.time, later.state.time)

    def at(self, past: History[Any], time: float) -> Tensor:
        """Return the parameters at which the moments are known."""
        return self._parameters

    def target(self, past: History[Density], time: float) -> Moments:
        self._reached = {past.time: self._reached[past.time]}
        return self._moments(past.time, time)

    def error_in_time(self, past: History[Density], time: float) -> float:
        """Return how closely a polynomial follows the moments up to a time."""
        _, _, taus, frames = self.target(past, time)
        values = frames.transpose(0, 1).flatten(1)
        fitted = Polynomial.fitted(up_to(DEGREE, [0]), taus[:, None], values)(taus[:, None])
        return _distance(fitted.view(-1, frames.shape[3]), values.view(-1, frames.shape[3]))

    def fit(
        self,
        target: Moments,
        draw: Tensor,
        past: History[Density],
        effort: Effort,
        tried: State[Density] | None,
    ) -> State[Density]:
        fits = [
            self._term(target, frames, effort.goal * GOAL if not past else effort.goal)
            for frames in target.frames
        ]
        (first, *others), error = [fit[0] for fit in fits], max(fit[1] for fit in fits)
        density, points = replace(first, others=tuple(others)), len(target.taus) * len(draw)
        limit: Limit | None = "stall" if error > effort.goal else None
        return State(target.stop, density, Fit(density, error, 1, points, torch.float64, limit))

    def snapshot(self, state: State[Density], draw: Tensor, past: History[Density]) -> Snapshot:
        """Measure at fresh parameters, whose moments are carried from time 0 anew."""
        problem, rng = self._problem, self._start.seeded(len(past), 0)
        parameters = self._start.parameters(CHECKS, rng)
        gaussians, log_masses = self._initial(parameters)
        given = (parameters, CHECK_HALVINGS, self._accuracy, self._start.budget)
        for first, last in pairwise(t for t in self._start.stops if t <= state.time):
            gaussians = carried(gaussians, self._dynamics, first, last, *given)
        factors = torch.linalg.cholesky(gaussians.covariance).transpose(0, 1)
        truth = Gaussians(
            log_masses.T.log_softmax(1), gaussians.shift[..., 0].transpose(0, 1), factors
        )
        axes = truth.draw(PARTICLES // len(parameters), rng)
        points = torch.cat([axes, parameters[:, None].expand(-1, axes.shape[1], -1)], 2).flatten(
            0, 1
        )
        logs, masses = log_density(state.network, points, state.time), log_masses.logsumexp(dim=0)
        ratios = (logs.view(axes.shape[:2]) - truth.log(axes) - masses[:, None]).exp()
        errors = (ratios - 1).abs().clamp_max(2).mean(dim=1)
        error = float(errors.mean())
        noise = 2 * error * float(errors.std()) / len(errors) ** 0.5 if len(errors) > 1 else 0.0
        figures = error_figures(problem, error**2, noise, "exact moments")
        mass = float((ratios.mean(dim=1) * masses.exp()).mean())
        return described(problem, state.time, figures, points, logs, mass)

    def _initial(self, parameters: Tensor) -> tuple[Transition, Tensor]:
        """Return the Gaussians (C, G) of time 0, and the logarithms of their masses."""
        if self._problem.steady:
            gaussian = stationary(self._dynamics, parameters)
            return Transition(*(part[None] for part in gaussian)), parameters.new_zeros(
                1, len(parameters)
            )
        peaks = self._start.initial.peaks(parameters, exact=True)
        centres, roots = peaks.centres.transpose(0, 1), peaks.roots.transpose(0, 1)
        gaussians = Transition(torch.zeros_like(roots), centres[..., None], roots @ roots.mT)
        return gaussians, peaks.log_masses.T

    def _moments(self, start: float, stop: float) -> Moments:
        count = TIMES if stop > start else 1
        taus = -torch.linspace(0, math.pi, count, dtype=torch.float64).cos().to(self._units)
        states = [self._reached[start]]
        for first, last in pairwise((start + (stop - start) * (taus + 1) / 2).tolist()):
            given = (self._parameters, HALVINGS, self._accuracy, self._start.budget)
            states.append(carried(states[-1], self._dynamics, first, last, *given))
        self._reached[stop] = states[-1]
        frames = [state.frame(self._log_masses).joined() for state in states]
        return Moments(
            start,
            stop,
            taus,
            torch.unflatten(torch.stack(frames), 1, self._log_masses.shape).transpose(0, 1),
        )

    def _term(self, target: Moments, frames: Tensor, goal: float) -> tuple[Density, float]:
        """Fit frames (K, G, numbers) in time, and those coefficients in the parameters."""
        taus, units, (_, groups, numbers) = target.taus[:, None], self._units, frames.shape
        in_time, p = up_to(DEGREE if len(taus) > 1 else 0, [0]), units.shape[1]
        timed = Polynomial.fitted(in_time, taus, frames.flatten(1))
        values = timed.coefficients.view(-1, groups, numbers).transpose(0, 1).flatten(1)
        s = torch.nn.functional.pad(units, (1, 0))
        most = highest_degree(p, groups // DRAWS_PER_TERM, MOST_DEGREE) if p else 0
        for degree in [*range(0, most, 2), most]:
            terms = up_to(degree, range(1, p + 1))
            spread = Polynomial.fitted(terms, s, values)
            fitted = timed.basis(taus) @ spread(s).view(groups, -1, numbers)
            error = _distance(fitted.flatten(0, 1), frames.transpose(0, 1).flatten(0, 1))
            if error <= goal:
                break
        blank = Polynomial.zero(products(terms, in_time), p + 1, numbers, frames)
        frame = replace(blank, coefficients=spread.coefficients.view(-1, numbers))
        chart = self._start.paths.chart
        return Density(chart, target.start, target.stop, frame, frames.new_zeros(0)), error


def _distance(fitted: Tensor, frames: Tensor) -> float:
    return Frame.of(fitted).distance(Frame.of(frames))
