"""Drift and noise: their shapes, their structure, and the terms of a density's equation."""

import pytest
import torch
from torch.testing import assert_close

from solver.problem import compile_problem
from tests.support.vectors import A, density, points, slopes

NOISES = {
    "none": (0, None),
    "constant": (0.5, 0.3),
    "a parameter": (["c*index(x)"], None),
    "a scalar that varies": ("sqrt(1 + x @ x)", None),
    "geometric": (["w*x"], None),
    "geometric, fully correlated": (["w*x + sin(shift(x, 1))"], 1),
    "a named matrix": ("A", -0.2),
    "scaled columns": ("A @ diag(cos(A @ x))", None),
    "scaled and correlated": ("A*x[2]", 0.5),
    "written out": ([["2*x[1]", 0], ["-x[1]", "sin(x[3])"], [0, "sin(x[3])/2"], [0, 0]], None),
    "scaled rows": ("diag(x) @ A", None),
    "scaled rows, written out": ([["x[1]", "2*x[1]"], [0, "-x[2]"], [1, 1], [0, 0]], None),
    "two columns": ([["x[1]", 1], ["x[2]*x[3]", "t"], [0, "x[4]"], ["c", 0]], [[1, 0.4], [0.4, 1]]),
}


def dynamics(noise=1, correlation=None, drift="-x"):
    equation = {"form": "fokker-planck", "drift": [drift], "noise": noise}
    return compile_problem(density(equation=equation | {"correlation": correlation})).dynamics


@pytest.mark.parametrize("name", NOISES)
def test_the_terms_of_a_density_are_those_of_autograd(name):
    own, at = dynamics(*NOISES[name], drift="sin(A @ x)"), points().requires_grad_()
    sigma = own.noise(0.3, at).expand(len(at), *own.noise_formula.shape)
    sigma = torch.diag_embed(sigma) if own.noise_shape == "diagonal" else sigma
    rho = torch.eye(own.wiener) if own.correlation is None else torch.tensor(own.correlation)
    covariance, factor = sigma @ rho.double() @ sigma.mT, own.factor(0.3, at)
    assert_close((factor @ factor.mT).expand_as(covariance), covariance)
    normals = points().flip(0)[:, : own.wiener]
    assert_close(own.spread(0.3, at, normals), (factor @ normals[:, :, None])[:, :, 0])

    def divergence(field):
        return sum(slopes(field[:, axis], at)[:, axis] for axis in range(4))

    expected = torch.stack([divergence(covariance[:, row]) / 2 for row in range(4)], dim=1)
    drift, correction, expansion = own.conservative(0.3, at)
    assert (correction is None) == own.additive
    assert_close(drift, own.drift(0.3, at))
    assert_close(0 * drift if correction is None else correction, expected)
    assert_close(expansion, divergence(drift - expected))


def test_scaled_rows_become_a_diagonal_with_a_correlation():
    own, at = dynamics("diag(x) @ A"), points()
    sigma, factor = at[:, :4, None] * torch.from_numpy(A), own.factor(0.0, at)
    assert own.noise_shape == "diagonal"
    assert_close(factor @ factor.mT, sigma @ sigma.mT)


def test_noise_that_is_the_same_at_all_points_has_one_row():
    assert dynamics("A*t").noise(0.3, points()).shape == (1, 4, 4)
    assert dynamics("c").noise(0.3, points()).shape == (6, 4)
    assert dynamics(0).noiseless
    assert dynamics("t").uses_time


@pytest.mark.parametrize(
    ("drift", "affine"),
    [
        ("c*(shift(x, 1, 0) - mean(x))/(1 + t) + sin(t)", True),
        ("where(t < 1, A @ x, w)", True),
        ("x*x[1]", False),
        ("1/(1 + x^2)", False),
        ("where(x < 1, x, 0)", False),
        ("B @ x", False),
    ],
)
def test_an_affine_drift_is_recognised(drift, affine):
    assert dynamics(drift=drift).affine == affine
