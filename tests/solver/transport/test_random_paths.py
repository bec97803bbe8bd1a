"""The random step against moments that are known in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg

from solver.problem import compile_problem
from solver.sampling.normals import increments, sobol_normals
from solver.transport.random_paths import RandomStep


def step_of(axes, **equation):
    domain = {
        "axes": [{"name": name, "min": low, "max": "inf"} for name, low in axes.items()],
        "interest": {name: [1, 2] for name in axes},
    }
    document = {"domain": domain, "equation": {"form": "backward", **equation}, "terminal": 0}
    problem = compile_problem(document | {"time": {"end": 1}})
    return RandomStep(problem.dynamics, problem.domain)


def ends(step, start, steps, paths=1 << 16, dtype=torch.float64):
    moves = increments(sobol_normals(1, paths, steps * step.dynamics.wiener, 0), steps).to(dtype)
    points = torch.tensor(start, dtype=dtype).expand(paths, -1)
    for index, normals in enumerate(moves):
        points = step(index / steps, 1 / steps, points, normals.T)
    return points.double().numpy()


def test_geometric_dynamics_take_one_exact_step():
    axes = {"x": 0, "y": 0}
    step = step_of(axes, drift=["0.1*x", "-y"], noise=["0.3*x", "0.5*y"], correlation=-0.6)
    x, y = ends(step, [1.0, 2.0], 1).T
    assert step.exact
    assert (x * y).mean() == pytest.approx(2 * math.exp(0.1 - 1 - 0.6 * 0.15), rel=3e-4)


def test_stiff_linear_dynamics_take_one_exact_step():
    axes = {"x": "-inf", "y": "-inf"}
    step = step_of(axes, drift=["2000*(y - x)", "3 - y"], noise=[1, 2])
    slope = np.array([[-2000.0, 2000], [0, -1]])
    steady, flow = linalg.solve_continuous_lyapunov(slope, -np.diag([1.0, 4])), linalg.expm(slope)
    found = ends(step, [1.0, 1.0], 1)
    assert step.exact
    assert found.mean(axis=0) == pytest.approx(3 + flow @ [-2, -2], abs=1e-3)
    assert np.cov(found.T) == pytest.approx(steady - flow @ steady @ flow.T, abs=2e-3)


# The second moments of linear dynamics obey linear equations. Neither pair of noises commutes.
NOISES = {
    "matrix": ([["0.7*y", 0.3], ["0.2*y", "0.8*x"]], None),
    "diagonal": (["0.6*y + 0.2*x", "0.8*x + 0.3"], 0.5),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_general_step_has_weak_order_two(kind):
    noise, correlation = NOISES[kind]
    extra = {} if correlation is None else {"correlation": correlation}
    step = step_of({"x": "-inf", "y": "-inf"}, drift=["y", "-x"], noise=noise, **extra)
    factors = step.dynamics.factor(0.0, torch.eye(3, 2, dtype=torch.float64)).numpy()
    factors = np.concatenate([factors[:2] - factors[2], factors[2:]])
    fields = np.pad(factors.transpose(2, 1, 0), ((0, 0), (0, 1), (0, 0)))
    slope, one = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0.0]]), np.eye(3)
    rate = np.kron(slope, one) + np.kron(one, slope) + sum(np.kron(f, f) for f in fields)
    true = (linalg.expm(rate) @ np.ones(9)).reshape(3, 3)[:2, :2]

    def error(steps):
        found = ends(step, [1.0, 1.0], steps, 1 << 18)
        return np.abs(found.T @ found / len(found) - true).max()

    assert error(8) < error(2) / 10


def test_a_square_root_that_reaches_zero_stays_real():
    step = step_of({"v": 0}, drift=["0.5*(0.04 - v)"], noise="0.5*sqrt(v)")
    found = ends(step, [0.02], 128, 1 << 14, torch.float32)
    assert (found < 0).any()
    assert found.clip(0).mean() == pytest.approx(0.04 - 0.02 * math.exp(-0.5), rel=0.02)
