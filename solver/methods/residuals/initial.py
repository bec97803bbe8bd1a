"""The first network of a method that moves its weights through time."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from solver.accuracy.norm import CONSTANT, ErrorNorm
from solver.fitting.data import Data
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.history import Effort
from solver.methods.residuals.equation import Equation
from solver.methods.semi_lagrangian.designs import evolving_designs
from solver.networks.building import built
from solver.tensors import TINY, weighted_std

HELD_POINTS = 4096
# After a constant start, u is previewed at this share of the run, to this relative error.
PREVIEW, PREVIEW_GOAL = 0.02, 5e-3


def initial_fit(draw: Collocation, equation: Equation, effort: Effort) -> Fit:
    """Fit the initial condition, with a head that suits the steps to come."""

    def rows(count: int) -> Data:
        sample = draw.points(count, draw.transport.initial)
        sample = draw.adaptive.with_corner_points(sample, draw.rng)
        # In units of the head, the range of u is about 1.
        norms = ErrorNorm(equation.deviation, equation.deviation, 1.0).norms(sample, sample.weights)
        return replace(equation.initial(sample), norms=norms)

    targets = rows(HELD_POINTS).targets
    if targets.max() - targets.min() < CONSTANT and not draw.problem.settings.network.positive:
        return _constant_fit(draw, equation, effort, float(targets[0]))
    return _fit(draw, rows, effort)


def _constant_fit(draw: Collocation, equation: Equation, effort: Effort, value: float) -> Fit:
    """Return a constant head whose hidden units already have the shape that u is about to take.

    Behind a last layer of zeros, the equation could not move them there.
    """
    preview = draw.transport.traced(PREVIEW * draw.problem.end)
    survey = draw.uniform(HELD_POINTS)
    values = preview(survey.points).nan_to_num(0.0, 0.0, 0.0)
    mean, size = values.mean(), (values - values.mean()).abs().max()
    deviation = weighted_std(values, survey.weights)
    varies = deviation > draw.problem.settings.tolerance * PREVIEW * equation.template.scale + TINY

    def rows(count: int) -> Data:
        sample = draw.uniform(count)
        shape = ((preview(sample.points) - mean) / size).nan_to_num(0.0, 0.0, 0.0)
        return replace(equation.initial(sample), targets=shape[:, None])

    goal = PREVIEW_GOAL * deviation / float(size) if varies else math.inf
    fit = _fit(draw, rows, replace(effort, goal=goal))
    last = torch.zeros_like(fit.mlp.weights[-1])
    last[:, -1] = value
    head = replace(fit.mlp, weights=(*fit.mlp.weights[:-1], last))
    return replace(fit, mlp=head, error=0.0, limit=None)


def _fit(draw: Collocation, rows: Callable[[int], Data], effort: Effort) -> Fit:
    held = rows(HELD_POINTS)
    heads = [built(design, held.inputs, 1, None, draw.rng) for design in evolving_designs(draw)]
    training = Training(lambda count, _: rows(count), held, Rules.of(draw.problem), draw.rng)
    return training.run(heads, effort.goal, effort.allowance)
