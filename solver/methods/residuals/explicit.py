"""Marching a network by the classical Runge-Kutta method, with steps that keep it stable."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from solver.errors import SolveError
from solver.fitting.training import Fit
from solver.methods.residuals.anchors import UNUSED_SETTINGS, anchor_times, reserve_estimates
from solver.methods.residuals.controller import Errors, Pace
from solver.methods.residuals.equation import Equation
from solver.methods.residuals.start import initial_fit
from solver.methods.residuals.system import System
from solver.methods.run import Run
from solver.methods.schedule import fixed_times, stops_of
from solver.methods.steppers.common import Outcome, joined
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
# factor, if the budget has room for steps that cost so many times more, and up to this size.
PATIENCE, MISSING, DEARER, MAX_WEIGHTS = 6, 2.0, 8.0, 1400
# After this share of the run, most of the error has been made.
TOO_LATE, TROUBLE_POINTS = 0.75, 256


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


class Explicit:
    """Takes as many steps from one stored network to the next as stability and accuracy need."""

    def __init__(self, run: Run, scheme: Scheme, embedded_share: float) -> None:
        """The last stage's rate and one at the step's end give the error of a third-order method.

        The scheme's own is `embedded_share` of that.
        """
        self._embedded_share = embedded_share
        self._run, self._scheme, self._equation = run, scheme, Equation(run, timed=False)
        self._stops, steps = stops_of(run), run.settings.steps
        if steps is None:
            self._times = anchor_times(run)
        else:
            self._times = fixed_times(run, self._stops, steps)
        self._pace: Pace | None = None
        self._velocity: Tensor | None = None  # of the weights
        self._tried = self._misses = 0

    def first(self) -> Outcome:
        """Fit the initial condition."""
        fit = initial_fit(self._run, self._equation)
        return Outcome(0.0, self._equation.network(fit.mlp, 0.0), fit, settings=UNUSED_SETTINGS)

    def next(self) -> Outcome:
        """Step to the next time that gets a network."""
        run, t = self._run, self._run.time
        if self._pace is None:
            self._pace, self._equation.blank = Pace(run), run.networks[-1]
            reserve_estimates(run, run.networks[-1], self._times)
        pace = self._pace
        stop = self._stop(pace)
        run.deadline((stop - t) / (run.problem.end - t))
        run.move_on(t)
        head, fits, time_error, forced = run.networks[-1].head, [], 0.0, False
        while t < stop:
            dt = pace.length(t, stop)
            if (taken := self._step(pace, head, t, dt)) is not None:
                fits.append(taken[0])
                head, time_error = taken[0].mlp, time_error + taken[1].time
                forced |= pace.forced
                t = stop if t + dt > stop - 1e-9 * dt else t + dt
            run.watch()
        run.follow(stop)
        fit = replace(joined(fits), error=sum(each.error for each in fits))
        metrics: dict[str, float | bool] = {
            "time_steps": len(fits),
            "time_error": time_error,
            "next_step": pace.wanted,
            "damping": pace.damping,
            "hurried": forced and run.settings.steps is None,
        }
        if self._hides_data(stop):
            metrics["reckless"] = True
        history = [*(step.metrics for step in run.steps), {"residual": fit.error, **metrics}]
        settings = UNUSED_SETTINGS | {"steps": sum(m.get("time_steps", 0) for m in history)}
        network, cause = self._equation.network(head, stop), _cause(run, history)
        return Outcome(stop, network, fit, metrics=metrics, settings=settings, cause=cause)

    def _hides_data(self, stop: float) -> bool:
        """Tell whether the estimate with diffusion may miss what the data do up to this time."""
        transport, start = self._run.transport, self._run.time
        long = stop - start > 2 * transport.timing.longest_stride
        return transport.diffusion is not None and (
            long or any(start < s < stop for s in self._stops)
        )

    def _stop(self, pace: Pace) -> float:
        """Return the next time to store. Some are passed over if the budget forces long steps."""
        run, t = self._run, self._run.time
        if run.settings.steps is None:
            soonest = t + pace.shortest(t) / 2
            return next(s for s in self._times if s > (t if s in self._stops else soonest))
        if run.budget.spent > run.budget.seconds:
            raise SolveError(
                f"The time budget ran out at t = {t:.6g}, after {len(run.steps) - 1} time steps. "
                "Raise 'solver.max_seconds', or lower 'solver.steps'."
            )
        return next(s for s in self._times if s > t)

    def _step(self, pace: Pace, head: Mlp, t: float, dt: float) -> tuple[Fit, Errors] | None:
        """Try a step. Returns nothing if it must be tried again."""
        run, equation, started = self._run, self._equation, time.monotonic()
        field = equation.network(head, t).in_precision(run.dtype)
        if self._tried % REFOCUS_EVERY == 0:
            run.follow(t)
            run.refocus(field)
        self._tried += 1
        count = run.settings.points or max(FEWEST_POINTS, POINTS_PER_WEIGHT * head.size)
        sample = run.collocation_points(count, field)
        equation.note_deviation(weighted_std(field(sample.points), sample.weights))
        system, flat, damping = System(run, equation, sample, t, dt), head.flat(), pace.damping
        guess = 0 * flat
        if self._velocity is not None and pace.tries <= 1:
            guess = MOMENTUM * dt * self._velocity
        advance = self._scheme(system, head, guess, damping)
        move = advance.head.flat() - flat
        embedded = system.size(dt / 6 * (system.rates(advance.head, 1.0) - advance.last_rates))
        loss = max(system.loss(advance.defects), (pace.allowed(dt) * equation.deviation) ** 2)
        errors = Errors(
            math.hypot(self._embedded_share * embedded, advance.error),
            system.size(advance.defects),
            loss / (float(move @ move) + TINY),
        )
        pace.note_seconds(time.monotonic() - started)
        if not pace.accepts(t, dt, errors):
            return None
        head, self._velocity = advance.head, move / dt
        self._misses = self._misses + 1 if errors.defect > MISSING * pace.allowed(dt) else 0
        if self._misses >= PATIENCE and self._may_widen(pace, head, t + dt, dt):
            head = widened(head, system.worst(advance.defects, TROUBLE_POINTS), run.rng)
            self._velocity, self._misses, pace.seconds = None, 0, 0.0
        dtype = system.precision(damping)
        return Fit(head, errors.defect, advance.iterations, count, dtype), errors

    def _may_widen(self, pace: Pace, head: Mlp, t: float, dt: float) -> bool:
        run, affordable = self._run, DEARER * pace.shortest(t) < min(dt, pace.wanted)
        early = t < TOO_LATE * run.problem.end
        return run.rules.widen and head.size < MAX_WEIGHTS and affordable and early


def _cause(run: Run, history: list[dict[str, float]]) -> str | None:
    """Name the main source of the error so far, unless that is the first fit."""
    first, later = history[0], history[1:]
    defects, times = (sum(m[name] for m in later) for name in ("residual", "time_error"))
    settings = run.settings
    if first["residual"] > defects + times:
        return None
    # If the steps saw no error of their own, they have passed over its cause.
    unseen = defects + times < settings.tolerance
    if settings.steps is not None and (times > defects / 2 or unseen):
        return f"The time step is too long. Raise 'solver.steps' above {settings.steps}."
    if any(m["hurried"] for m in later):
        return "The time budget allowed too few time steps. Raise 'solver.max_seconds'."
    if unseen:
        return (
            "The steps' errors grew on their way. Ask for a lower 'solver.tolerance' than you need."
        )
    mend = "Raise 'solver.max_seconds'" if run.rules.widen else "Give wider 'solver.network.layers'"
    return f"The network could not follow the equation closely. {mend}, or give the method 'nsl'."
