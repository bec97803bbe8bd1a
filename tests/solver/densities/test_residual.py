"""The derivatives that are written out agree with autograd's."""

import torch

from solver.densities.passes import Inputs, Pass
from solver.densities.paths import Paths
from solver.densities.residual import Residual
from solver.problem import compile_problem
from solver.tensors import Random
from tests.support.densities import tangled


def gradient(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]


def test_the_residual_is_that_of_the_fokker_planck_equation():
    document, (_, density, _) = tangled()
    document["equation"] = {
        "form": "fokker-planck",
        "drift": ["c + sin(a)*w", "s*(1 - s)", "p*(1 - p)*n", "t*(n - 2)", "s - w^3"],
        "noise": ["1 + 0.3*cos(a)", "0.3*s", "p*(1 - p)", "c*(2 - n)", "0.5 + 0.1*w*p"],
        "correlation": 0.2,
    }
    problem = compile_problem(document)
    points = (0.2 + 0.6 * Random(0).uniform(16, 6) + torch.eye(6)[5]).requires_grad_()
    t = torch.full((16,), 0.3, dtype=torch.float64, requires_grad=True)
    u = density.log(points, t, enveloped=False).exp()
    factor = problem.dynamics.factor(0.3, points)
    spread, drift = factor @ factor.mT, problem.dynamics.drift(0.3, points)
    rate = gradient(u, t)
    for i in range(5):
        diffused = sum(gradient(spread[:, i, j] * u, points)[:, j] for j in range(5)) / 2
        rate = rate + gradient(drift[:, i] * u - diffused, points)[:, i]

    local = Residual(Paths(problem), density, torch.float64)(0.3, points.detach())
    assert torch.allclose(local.log, u.log())
    assert torch.allclose(local.residual, rate / u, rtol=1e-6, atol=1e-6)


def test_the_gradient_and_the_jacobian_along_the_weights():
    head, rng = tangled()[1][1].head, Random(0)
    z, s, seed = rng.normal(9, 6), rng.uniform(9, 2), rng.normal(9)
    flat = head.flat().requires_grad_()
    expected = gradient(seed * head.with_flat(flat)(z, s), flat)
    passed = Pass(head, head.weights, Inputs.of(head, z, s, torch.float64))
    assert torch.allclose(passed.values, head(z, s))
    assert torch.allclose(passed.gradient(seed), expected)
    assert torch.allclose(passed.jacobian(seed).sum(dim=1), expected)
