"""The physics-informed neural network.

Section 2.2.1 of the paper: one network of time and place is fitted to the equation's residual,
the initial condition and the boundary conditions at once, here by the natural gradient.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Budget
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.controller import GOAL, FixedTimes
from solver.methods.estimator import SampledEstimator
from solver.methods.history import Effort, Entry, History, Plan, State
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.residuals.anchors import UNUSED_SETTINGS, anchor_times, reserve_estimates
from solver.methods.residuals.equation import Equation, Residual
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
# In training, the error is estimated at the start, and at up to this many of the later saved times.
CHECKED_TIMES = 3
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
        _SpaceTimeFit(budget, times),
        sampler,
        FixedTimes(transport.problem, budget, times),
        SampledEstimator(transport, start.scale, budget),
        _Report(sampler, budget, start.stored),
    )


class _SpaceTimeFit:
    """Trains the network once. Each step is then that network at one time."""

    def __init__(self, budget: Budget, times: list[float]) -> None:
        self._budget, self._times = budget, times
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
        reserve_estimates(draw.transport, self._budget, equation.network(head, 0.0), self._times)
        fits, loose = [], max(LOOSE_GOAL, effort.goal)
        for share in HORIZONS:
            fits.append(
                training(share * end, head).run([head], loose, allowance.part(HORIZON_SHARE))
            )
            head, sample = fits[-1].mlp, draw.uniform(HELD_POINTS)
            values = equation.network(head, share * end)(sample.points)
            equation.note_deviation(weighted_std(values, sample.weights))
        # The loss does not tell the error, so its goal is lowered until the estimate is met.
        whole, goal = training(end, head), effort.goal
        while (fit := whole.run([head], goal, allowance)).limit is None and fit.error:
            if (error := self._error(fit, equation, draw)) <= MET * effort.goal:
                break
            head, goal = fit.mlp, fit.error * min(max(GOAL * effort.goal / error, 0.2), 0.7)
        return replace(Fit.joined([*fits, fit]), limit=fit.limit)

    def _error(self, fit: Fit, equation: Equation, draw: Collocation) -> float:
        """Estimate the largest relative error, on a history and particles that are thrown away."""
        transport, saved = draw.transport, draw.problem.saved_times
        scale = ErrorScale(transport)
        sampler, past = Collocation(transport, scale, draw.rng), History(draw.problem, scale)
        estimator = SampledEstimator(transport, scale, self._budget)
        checked = {0.0, *saved[: 0 : -math.ceil((len(saved) - 1) / CHECKED_TIMES)]}
        sampler.survey()
        for t in (0.0, *self._times):
            state, snapshot = State(t, equation.network(fit.mlp, t), fit), None
            if t in checked:
                # The final estimates must not have the points that decided to stop.
                sampler.at(past, t).rng = draw.rng
                snapshot = estimator.snapshot(state, sampler, past)
            past.append(Entry(Plan(t, None), state, snapshot))
        errors = [entry.snapshot["estimated_error"] for entry in past if entry.snapshot]
        return float(max(max(each["relative"], each["narrow_features"] or 0) for each in errors))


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
