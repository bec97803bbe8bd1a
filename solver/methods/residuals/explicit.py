"""Marching a network by the classical Runge-Kutta method, with steps that keep it stable."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from solver.fitting.training import Fit
from solver.methods.collocation import Collocation
from solver.methods.estimator import SampledEstimator
from solver.methods.history import Effort, History, State
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.residuals.anchors import UNUSED_SETTINGS
from solver.methods.residuals.controller import Errors, ExplicitController
from solver.methods.residuals.equation import Equation, Residual
from solver.methods.residuals.initial import initial_fit
from solver.methods.residuals.system import System
from solver.methods.start import Start
from solver.networks.building import widened
from solver.networks.mlp import Mlp
from solver.tensors import TINY, weighted_std

# Each step draws new points, so it needs few for each weight.
POINTS_PER_WEIGHT, FEWEST_POINTS = 5, 512
REFOCUS_EVERY = 4
# The damping draws the weights' move towards this share of the move before, rather than to rest.
# At 1, moves that change no value would never die out.
MOMENTUM = 0.85
# A network is widened after so many steps on end that miss their share of the tolerance by this
# factor, up to this size.
PATIENCE, MISSING, MAX_WEIGHTS, WIDENING_POINTS = 6, 2.0, 1400, 256


@dataclass(frozen=True)
class Advance:
    """One step of a scheme."""

    head: Mlp
    last_rates: Tensor  # (N,), of the fourth stage
    defects: Tensor  # (N,): the part of the step that the network could not follow
    error: float  # relative: what the scheme's fits or linearisation lost by the step's length
    iterations: int


Scheme = Callable[[System, Mlp, Tensor, float], Advance]
"""Steps a head, given a guess at the move of its weights (P,) and a damping towards that."""


def explicit(start: Start, scheme: Scheme, embedded_share: float) -> Method[Residual]:
    """Assemble a method from its scheme.

    The last stage's rate and one at the step's end give the error of a third-order method. The
    scheme's own is `embedded_share` of that.
    """
    transport, sampler, budget = start.transport, start.sampler, start.budget
    sampler.moves_ahead, controller = False, ExplicitController(transport, budget)
    return Method(
        Equation(sampler, start.scale, start.bounds, start.past, timed=False),
        _RungeKutta(controller, scheme, embedded_share),
        sampler,
        controller,
        SampledEstimator(transport, start.scale, budget),
        _Report(sampler, budget, start.stored),
    )


class _RungeKutta:
    """Takes as many steps from one stored network to the next as stability and accuracy need."""

    def __init__(self, controller: ExplicitController, scheme: Scheme, embedded: float) -> None:
        self._controller, self._scheme, self._embedded_share = controller, scheme, embedded
        self._velocity: Tensor | None = None  # of the weights
        self._tried = self._misses = 0

    def fit(
        self,
        target: Residual,
        draw: Collocation,
        past: History,
        effort: Effort,
        tried: State | None,
    ) -> State:
        equation, stop = target
        effort.allowance.begin()
        fits = [] if past else [initial_fit(draw, equation, effort)]
        t = past.time
        while t < stop:
            head, dt = fits[-1].mlp if fits else past.network.head, self._controller.length(t, stop)
            if (fit := self._step(equation, draw, head, t, dt)) is not None:
                fits.append(fit)
                t = stop if t + dt > stop - 1e-9 * dt else t + dt
            effort.allowance.budget.watch()
        draw.follow(stop)
        fit = replace(Fit.joined(fits), error=sum(each.error for each in fits))
        return State(stop, equation.network(fit.mlp, stop), fit)

    def _step(
        self, equation: Equation, draw: Collocation, head: Mlp, t: float, dt: float
    ) -> Fit | None:
        """Try a step. Returns nothing if it must be tried again."""
        controller, settings = self._controller, draw.problem.settings
        field = equation.network(head, t).in_precision(draw.problem.dtype)
        if self._tried % REFOCUS_EVERY == 0:
            draw.follow(t)
            draw.refocus(field)
        self._tried += 1
        count = settings.points or max(FEWEST_POINTS, POINTS_PER_WEIGHT * head.size)
        sample = draw.points(count, field)
        equation.note_deviation(weighted_std(field(sample.points), sample.weights))
        system, flat = System(draw, equation, sample, t, dt), head.flat()
        guess, damping, allowed = 0 * flat, controller.damping, controller.allowed(dt)
        if self._velocity is not None and controller.tries <= 1:
            guess = MOMENTUM * dt * self._velocity
        advance = self._scheme(system, head, guess, damping)
        move = advance.head.flat() - flat
        embedded = system.size(dt / 6 * (system.rates(advance.head, 1.0) - advance.last_rates))
        loss = max(system.loss(advance.defects), (allowed * equation.deviation) ** 2)
        errors = Errors(
            math.hypot(self._embedded_share * embedded, advance.error),
            system.size(advance.defects),
            loss / (float(move @ move) + TINY),
        )
        if not controller.accepts(t, dt, errors):
            return None
        head, self._velocity = advance.head, move / dt
        self._misses = self._misses + 1 if errors.defect > MISSING * allowed else 0
        small = settings.network.layers is None and head.size < MAX_WEIGHTS
        if self._misses >= PATIENCE and small and controller.allows_widening(t + dt, dt):
            head = widened(head, system.worst(advance.defects, WIDENING_POINTS), draw.rng)
            self._velocity, self._misses = None, 0
        return Fit(head, errors.defect, advance.iterations, count, system.precision(damping))


class _Report(Report):
    def _settings(self, past: History) -> dict[str, Any]:
        steps = sum(entry.plan.time_steps or 0 for entry in past)
        return super()._settings(past) | UNUSED_SETTINGS | {"steps": steps}

    def _cause(self, past: History) -> str | None:
        """Name the main source of the error so far, unless that is the first fit."""
        settings, (first, *later) = self._problem.settings, past
        defects = sum(entry.state.fit.error for entry in later)
        times = sum(entry.plan.time_error or 0.0 for entry in later)
        if not later or first.state.fit.error > defects + times:
            return None
        # If the steps saw no error of their own, they have passed over its cause.
        unseen = defects + times < settings.tolerance
        if settings.steps is not None and (times > defects / 2 or unseen):
            return f"The time step is too long. Raise 'solver.steps' above {settings.steps}."
        if any(entry.plan.hurried for entry in later):
            return "The time budget allowed too few time steps. Raise 'solver.max_seconds'."
        if unseen:
            return (
                "The steps' errors grew on their way. Ask for a lower 'solver.tolerance' than you "
                "need."
            )
        mend = "Raise 'solver.max_seconds'"
        if settings.network.layers:
            mend = "Give wider 'solver.network.layers'"
        return (
            f"The network could not follow the equation closely. {mend}, or give the method 'nsl'."
        )
