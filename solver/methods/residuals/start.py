"""The first network of a method that moves its weights through time."""

from collections.abc import Callable
from dataclasses import replace

import torch

from solver.accuracy.norm import CONSTANT, ErrorNorm
from solver.fitting.data import Data
from solver.fitting.training import Fit, Training
from solver.methods.designs import evolving_designs
from solver.methods.residuals.equation import Equation
from solver.methods.run import Run
from solver.networks.building import built
from solver.tensors import TINY, weighted_std

# The shares of the tolerance and of the budget that the first fit gets, and its held-out points.
GOAL, SHARE, HELD_POINTS = 0.3, 0.2, 4096
# After a constant start, u is previewed at this share of the run, to this relative error.
PREVIEW, PREVIEW_GOAL = 0.02, 5e-3


def initial_fit(run: Run, equation: Equation) -> Fit:
    """Fit the initial condition, with a head that suits the steps to come."""

    def rows(count: int) -> Data:
        sample = run.collocation_points(count, run.transport.initial)
        sample = run.sampler.with_corner_points(sample, run.rng)
        # In units of the head, the range of u is about 1.
        norms = ErrorNorm(equation.deviation, equation.deviation, 1.0).norms(sample, sample.weights)
        return replace(equation.initial(sample), norms=norms)

    targets = rows(HELD_POINTS).targets
    if targets.max() - targets.min() < CONSTANT and not run.settings.network.positive:
        return _constant_fit(run, equation, float(targets[0]))
    return _fit(run, rows, GOAL * run.settings.tolerance)


def _constant_fit(run: Run, equation: Equation, value: float) -> Fit:
    """Return a constant head whose hidden units already have the shape that u is about to take.

    Behind a last layer of zeros, the equation could not move them there.
    """
    preview = run.transport.step(run.transport.initial, 0.0, PREVIEW * run.problem.end)
    survey = run.sampler.uniform(HELD_POINTS, run.rng)
    values = preview(survey.points).nan_to_num(0.0, 0.0, 0.0)
    mean, size = values.mean(), (values - values.mean()).abs().max()
    deviation = weighted_std(values, survey.weights)
    varies = deviation > run.settings.tolerance * PREVIEW * equation.blank.scale + TINY

    def rows(count: int) -> Data:
        sample = run.sampler.uniform(count, run.rng)
        shape = ((preview(sample.points) - mean) / size).nan_to_num(0.0, 0.0, 0.0)
        return replace(equation.initial(sample), targets=shape[:, None])

    fit = _fit(run, rows, PREVIEW_GOAL * deviation / float(size) if varies else torch.inf)
    last = torch.zeros_like(fit.mlp.weights[-1])
    last[:, -1] = value
    head = replace(fit.mlp, weights=(*fit.mlp.weights[:-1], last))
    return replace(fit, mlp=head, error=0.0, limit=None)


def _fit(run: Run, rows: Callable[[int], Data], goal: float) -> Fit:
    held = rows(HELD_POINTS)
    heads = [built(design, held.inputs, 1, None, run.rng) for design in evolving_designs(run)]
    training = Training(lambda count, _: rows(count), held, run.rules, run.rng, run.watch)
    return training.run(heads, goal, run.deadline(SHARE))
