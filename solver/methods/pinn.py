"""The physics-informed neural network.

Section 2.2.1 of the paper: one network of time and place is fitted to the equation's residual,
the initial condition and the boundary conditions at once, here by the natural gradient.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from solver.fitting.training import Fit, Training
from solver.methods.designs import space_time_design
from solver.methods.loop import marched
from solver.methods.residuals.anchors import UNUSED_SETTINGS, anchor_times, reserve_estimates
from solver.methods.residuals.equation import Equation
from solver.methods.residuals.monitor import largest_error
from solver.methods.residuals.spacetime import SpaceTime
from solver.methods.run import Run
from solver.methods.steppers.common import GOAL, Outcome, joined
from solver.networks.building import built
from solver.networks.mlp import Mlp
from solver.steps import Step
from solver.tensors import weighted_std

HELD_POINTS = 4096
# Early times decide the later ones, so training starts on these shares of the run. Each has this
# share of the budget to reach a loose goal.
HORIZONS, HORIZON_SHARE, LOOSE_GOAL = (0.25, 0.5, 0.75), 0.13, 0.03
# Training stops at this share of the tolerance, which leaves room for sampling error.
MET = 0.75
_CAUSES = {
    "time": "The time budget ran out. Raise 'solver.max_seconds' or 'solver.tolerance'.",
    "stall": "The training stalled. Raise 'solver.tolerance', or give the method 'nsl'.",
    None: "The training stopped too soon. Ask for a lower 'solver.tolerance' than you need.",
}


def pinn(run: Run) -> Iterator[Step]:
    """Yield the steps that the run has not taken yet."""
    yield from marched(run, _Slices(run))


class _Slices:
    """Trains the network once. Each step is then that network at one time."""

    def __init__(self, run: Run) -> None:
        self._run, self._equation, self._times = run, Equation(run, timed=True), anchor_times(run)
        self._loss = SpaceTime(run, self._equation)
        self._fit: Fit | None = None

    def first(self) -> Outcome:
        """Train the network, and give it at the start."""
        self._fit = self._trained()
        return self._slice(self._fit, 0.0)

    def next(self) -> Outcome:
        """Give the network at the next time."""
        run = self._run
        self._fit = self._fit or self._resumed()
        t = next(t for t in self._times if t > run.time)
        run.move_on(t)
        return self._slice(replace(self._fit, iterations=0), t)

    def _trained(self, head: Mlp | None = None) -> Fit:
        run, equation, end = self._run, self._equation, self._run.problem.end
        if head is None:
            inputs = self._loss.rows(end, HELD_POINTS, None).inputs
            head = built(space_time_design(run), inputs, 1, None, run.rng)
        reserve_estimates(run, equation.network(head, 0.0), self._times)
        fits, goal = [], max(LOOSE_GOAL, run.settings.tolerance)
        for share in HORIZONS:
            fits.append(
                self._training(share * end, head).run([head], goal, run.deadline(HORIZON_SHARE))
            )
            head, sample = fits[-1].mlp, run.sampler.uniform(HELD_POINTS, run.rng)
            values = equation.network(head, share * end)(sample.points)
            equation.note_deviation(weighted_std(values, sample.weights))
        last = self._finished(head)
        return replace(joined([*fits, last]), limit=last.limit)

    def _finished(self, head: Mlp) -> Fit:
        """Train on the whole run, with ever lower goals for the loss until the error is met."""
        run, tolerance = self._run, self._run.settings.tolerance
        training, goal, deadline = self._training(run.problem.end, head), tolerance, run.deadline(1)
        while (fit := training.run([head], goal, deadline)).limit is None:
            error = largest_error(run, self._equation, fit.mlp, self._times)
            if error <= MET * tolerance or not fit.error:
                break
            head, goal = fit.mlp, fit.error * min(max(GOAL * tolerance / error, 0.2), 0.7)
        return fit

    def _training(self, horizon: float, head: Mlp) -> Training:
        run, rows = self._run, partial(self._loss.rows, horizon)
        return Training(rows, rows(HELD_POINTS, head), run.rules, run.rng, run.watch)

    def _resumed(self) -> Fit:
        """Rebuild the network from its last two times. From one alone, train it again."""
        run, metrics = self._run, self._run.steps[-1].metrics
        self._equation.blank = run.networks[-1]
        latest, earlier = run.networks[-1].head, run.networks[-2:][0].head
        first, others = latest.weights[0], latest.weights[1:]
        known = latest is not earlier and torch.equal(others[-1], earlier.weights[-1])
        slope = torch.zeros_like(first[:, -1])
        if known:
            change = first[:, -1] - earlier.weights[0][:, -1]
            slope = change * run.problem.end / (2 * (run.time - run.steps[-2].time))
        bias = first[:, -1] - slope * (2 * run.time / run.problem.end - 1)
        first = torch.cat([first[:, :-1], slope[:, None], bias[:, None]], dim=1)
        head = replace(latest, weights=(first, *others))
        if not known:
            return self._trained(head)
        dtype = getattr(torch, metrics["precision"])
        return Fit(head, metrics["residual"], 0, metrics["points"], dtype, metrics["limited_by"])

    def _slice(self, fit: Fit, t: float) -> Outcome:
        network, settings = self._equation.network(fit.mlp, t), UNUSED_SETTINGS | {"steps": None}
        return Outcome(t, network, fit, settings=settings, cause=_CAUSES[fit.limit])
