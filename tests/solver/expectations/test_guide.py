"""A guide's derivatives, which are in closed form, against autograd."""

from dataclasses import replace

import torch

from solver.expectations.features import features_of, time_features
from solver.expectations.guide import Equation, NetworkGuide
from solver.expectations.model import Inputs, Model
from solver.problem import parse_problem
from solver.problem.box import Box
from solver.tensors import Random
from tests.support.backward import backward, open_axis


def test_the_rate_is_the_equations_operator():
    dynamics = {"drift": ["sin(x) - t"], "noise": ["1 + x^2/4"], "correlation": 0.3}
    problem = parse_problem(backward([open_axis("x", 4)], {"x": [0, 3]}, "sum(x^4)", **dynamics))
    rng, points = Random(0), problem.covered.sample(64, 0)
    times = rng.uniform(64)
    features = [*features_of(problem, times, points, points), *time_features(problem)]
    inputs = Inputs.scaled(Box(problem.covered), features, times, points)
    model = Model.new(problem, inputs, [0], inputs(times, points), rng).with_powers()
    model = model.with_sums(model.inputs(times, points), rng.normal(64), rng)
    model = replace(model, mlp=model.mlp.with_flat(0.3 * rng.normal(len(model.mlp.flat()))))
    _, slopes, rates = NetworkGuide(Equation(problem, inputs), model).derivatives(times, points)

    def value(at):
        return model(at[:1], at[None, 1:])[0]

    at = torch.cat([times[:1], points[0]])
    first = torch.autograd.functional.jacobian(value, at)
    second = torch.autograd.functional.hessian(value, at)[1:, 1:]
    noise = 1 + at[1:] ** 2 / 4
    covariance = noise.outer(noise) * (0.3 + 0.7 * torch.eye(4))
    rate = first[0] + (at[1:].sin() - at[0]) @ first[1:] + (covariance * second).sum() / 2
    torch.testing.assert_close((slopes[0], rates[0]), (first[1:], rate), rtol=1e-5, atol=0)
