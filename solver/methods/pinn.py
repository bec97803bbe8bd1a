"""The physics-informed neural network.

Section 2.2.1 of the paper: one network of time and place is fitted to the equation's residual,
the initial condition and the boundary conditions at once, here by the natural gradient.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Allowance
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.controller import GOAL, FixedTimes
from solver.methods.estimator import SampledEstimator
from solver.methods.history import Effort, History, State
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.residuals.anchors import UNUSED_SETTINGS, anchor_times, reserve_estimates
from solver.methods.residuals.equation import Equation, Residual
from solver.methods.residuals.monitor import largest_error
from solver.methods.residuals.spacetime import SpaceTime
from solver.methods.semi_lagrangian.designs import space_time_design
from solver.methods.start import Start
from solver.networks.building import built
from solver.networks.mlp import Mlp
from solver.tensors import weighted_std

HELD_POINTS = 4096
# Early times decide the later ones, so training starts on these shares of the run. Each has this
# share of the budget to reach a loose goal.
HORIZONS, HORIZON_SHARE, LOOSE_GOAL = (0.25, 0.5, 0.75), 0.11, 0.03
# Training stops at this share of the tolerance, which leaves room for sampling error.
MET = 0.75
_CAUSES = {
    "time": "The time budget ran out. Raise 'solver.max_seconds' or 'solver.tolerance'.",
    "stall": "The training stalled. Raise 'solver.tolerance', or give the method 'nsl'.",
    None: "The training stopped too soon. Ask for a lower 'solver.tolerance' than you need.",
}


def pinn(start: Start) -> Method[Residual]:
    """Assemble the method."""
    transport, sampler, budget = start.transport, start.sampler, start.budget
    times = anchor_times(transport)
    return Method(
        Equation(sampler, start.scale, start.bounds, start.past, timed=True),
        _SpaceTimeFit(start.scale, times),
        sampler,
        FixedTimes(transport.problem, budget, times),
        SampledEstimator(transport, start.scale, budget),
        _Report(sampler, budget, start.stored),
    )


class _SpaceTimeFit:
    """Trains the network once. Each step is then that network at one time."""

    def __init__(self, scale: ErrorScale, times: list[float]) -> None:
        self._scale, self._times = scale, times
        self._fit: Fit | None = None

    def fit(
        self,
        target: Residual,
        draw: Collocation,
        past: History,
        effort: Effort,
        tried: State | None,
    ) -> State:
        fit, head = self._fit, None
        if fit is None and past:
            head, whole = _with_time(past, draw.problem.end)
            fit = replace(past[-1].state.fit, mlp=head, iterations=0) if whole else None
        fit = fit or self._trained(target.equation, draw, effort, head)
        self._fit = replace(fit, iterations=0)
        return State(target.time, target.equation.network(fit.mlp, target.time), fit)

    def _trained(
        self, equation: Equation, draw: Collocation, effort: Effort, head: Mlp | None
    ) -> Fit:
        loss, end, allowance = SpaceTime(draw, equation), draw.problem.end, effort.allowance

        def training(horizon: float, head: Mlp) -> Training:
            rows = partial(loss.rows, horizon)
            return Training(rows, rows(HELD_POINTS, head), Rules.of(draw.problem), draw.rng)

        if head is None:
            inputs = loss.rows(end, HELD_POINTS, None).inputs
            head = built(space_time_design(draw), inputs, 1, None, draw.rng)
        reserve_estimates(
            draw.transport, allowance.budget, equation.network(head, 0.0), self._times
        )
        fits, loose = [], max(LOOSE_GOAL, effort.goal)
        for share in HORIZONS:
            fits.append(
                training(share * end, head).run([head], loose, allowance.part(HORIZON_SHARE))
            )
            head, sample = fits[-1].mlp, draw.uniform(HELD_POINTS)
            values = equation.network(head, share * end)(sample.points)
            equation.note_deviation(weighted_std(values, sample.weights))
        last = self._finished(training(end, head), head, equation, draw, allowance)
        return replace(Fit.joined([*fits, last]), limit=last.limit)

    def _finished(
        self,
        training: Training,
        head: Mlp,
        equation: Equation,
        draw: Collocation,
        allowance: Allowance,
    ) -> Fit:
        """Train on the whole run, with ever lower goals for the loss until the error is met."""
        goal = tolerance = draw.problem.settings.tolerance
        while (fit := training.run([head], goal, allowance)).limit is None:
            error = largest_error(draw, equation, fit.mlp, self._times, self._scale.negligible)
            if error <= MET * tolerance or not fit.error:
                break
            head, goal = fit.mlp, fit.error * min(max(GOAL * tolerance / error, 0.2), 0.7)
        return fit


def _with_time(past: History, end: float) -> tuple[Mlp, bool]:
    """Give the latest head its input for time back. Tells whether the past was enough for that."""
    earlier, latest = past.entries[-2:][0].state, past[-1].state
    head, before = latest.network.head, earlier.network.head
    first, slope = head.weights[0], torch.zeros_like(head.weights[0][:, -1])
    if whole := latest is not earlier and torch.equal(head.weights[-1], before.weights[-1]):
        slope = (first - before.weights[0])[:, -1] * end / (2 * (latest.time - earlier.time))
    bias = first[:, -1] - slope * (2 * latest.time / end - 1)
    first = torch.cat([first[:, :-1], slope[:, None], bias[:, None]], dim=1)
    return replace(head, weights=(first, *head.weights[1:])), whole


class _Report(Report):
    def _settings(self, past: History) -> dict[str, Any]:
        return super()._settings(past) | UNUSED_SETTINGS | {"steps": None}

    def _cause(self, past: History) -> str:
        return _CAUSES[past[-1].state.fit.limit]
