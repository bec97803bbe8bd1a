import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from solver.problem import compile_problem
from solver.transport.dormand_prince import stride
from solver.transport.step import Transport
from tests.support.solving import axes


def transport(velocity, domain=None, tolerance=1e-3, **more):
    equation = {"velocity": velocity} | more.pop("equation", {})
    document = {
        "domain": domain or axes(x=(0, 1)),
        "equation": equation,
        "initial": "x",
        "time": {"end": 1},
        "solver": {"tolerance": tolerance},
    }
    return Transport(compile_problem(document | more))


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def test_strides_are_of_fifth_order():
    def error(count):
        state, length = column(0.3, 1.0, 2.0), torch.full((3,), 2 / count, dtype=torch.float64)
        exact = 2 * torch.atan(torch.tan(state / 2) * math.exp(math.sin(2)))
        for step in range(count):
            state = stride(
                lambda t, x: x.sin() * t.cos()[:, None], step * length, state, length
            ).end
        return float((state - exact).abs().max())

    assert math.log2(error(16) / error(32)) == pytest.approx(5, abs=0.4)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_the_error_follows_the_tolerance(tolerance):
    velocity = ["y*cos(t)", "-c*sin(x)"]
    parameters = [{"name": "c", "min": 1, "max": 3}]
    flow = transport(velocity, axes(x=(-9, 9), y=(-9, 9)), tolerance, parameters=parameters).flow
    points = torch.tensor([[1, 2, 1.5], [-2, 0.5, 3], [0.1, -1, 2]], dtype=torch.float64)
    feet = flow.trace(points, 5.0, 0.0, None).points
    for (x, y, c), foot in zip(points.tolist(), feet.numpy(), strict=True):
        rate = lambda t, p, c=c: [p[1] * math.cos(t), -c * math.sin(p[0])]  # noqa: E731
        exact = solve_ivp(rate, (5, 0), [x, y], rtol=1e-13, atol=1e-13, method="DOP853").y[:, -1]
        assert np.abs(foot - [*exact, c]).max() < 0.05 * tolerance


def test_inflow_takes_the_boundary_value_at_the_time_of_entry():
    boundary = {"x-": {"type": "dirichlet", "value": "sin(5*t)"}}
    moving = transport(["1 + x"], boundary=boundary, equation={"decay": 2})
    x = column(0, 0.1, 0.5, 0.9, 1)
    age = torch.log(1 + x[:, 0]).clamp_max(0.5)
    start = torch.where(age < 0.5, torch.sin(5 * (0.5 - age)), (1 + x[:, 0]) * math.exp(-0.5) - 1)
    values = moving.step(moving.initial, 0.0, 0.5)(x)
    assert torch.allclose(values, start * torch.exp(-2 * age), atol=1e-5)


def test_an_obstacle_casts_a_shadow():
    domain = axes(x=(-1, 1), y=(-1, 1)) | {"inside": "x^2 + y^2 > 0.01"}
    boundary = {"wall": {"type": "dirichlet", "value": 7}}
    moving = transport([1, 0], domain, boundary=boundary)
    points = torch.tensor([[0.7, 0.05], [0.7, 0.2]], dtype=torch.float64)
    assert moving.step(moving.initial, 0.0, 1.0)(points).tolist() == pytest.approx([7, -0.3])


def test_a_face_without_a_condition_has_zero_gradient():
    moving = transport([1, 0.5], axes(x=(0, 1), y=(-2, 2)), initial="x + y")
    points = torch.tensor([[0.25, 1.0]], dtype=torch.float64)
    assert moving.step(moving.initial, 0.0, 1.0)(points).item() == pytest.approx(0.5, abs=1e-6)
    assert [moving.walls.names[side] for side in moving.inflow] == ["x-", "y-"]


@pytest.mark.parametrize(
    ("condition", "initial", "exact"),
    [
        ({"type": "neumann", "value": -1}, "x", lambda x: x - 0.5),
        ({"type": "robin", "coefficient": 2, "value": 0}, "exp(2*x)", lambda x: (2 * x - 1).exp()),
        ({"type": "no-flux"}, "1 + x", lambda x: torch.where(x < 0.5, 0, x + 0.5)),
    ],
)
def test_other_conditions_act_where_the_flow_enters(condition, initial, exact):
    moving = transport([1], boundary={"default": condition}, initial=initial)
    x = column(0, 0.2, 0.45, 0.8, 1)
    assert torch.allclose(moving.step(moving.initial, 0.0, 0.5)(x), exact(x[:, 0]), atol=1e-5)


def test_a_jump_in_the_velocity_is_crossed_precisely():
    moving = transport(["where(x < 0.5, 1, 3)"], axes(x=(-3, 1)), initial="exp(-x^2/1e-3)")
    x = torch.linspace(0.6, 0.7, 2000, dtype=torch.float64)
    feet = 0.5 - (0.55 - (x - 0.5) / 3)
    values = moving.step(moving.initial, 0.0, 0.55, negligible=1e-6)(x[:, None])
    assert torch.allclose(values, torch.exp(-(feet**2) / 1e-3), atol=2e-3)


def test_a_flow_that_converges_on_a_jump_comes_to_an_end():
    flow = transport(["sign(x - 0.5)"]).flow
    feet = flow.trace(column(0.1, 0.7), 1.0, 0.0, None).points
    assert torch.allclose(feet, column(0.5, 0.5), atol=0.02)


def test_a_brief_source_is_not_stepped_over():
    moving = transport([0], equation={"source": "where(abs(t - 0.63) < 0.002, 250, 0)"})
    assert moving.timing.switches == pytest.approx([0.628, 0.632])
    assert moving.step(moving.initial, 0.0, 1.0)(column(0.0)).item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("speed", "foot"), [("1", 0.4), ("t", 0.415)])
def test_feet_are_reused_only_if_the_flow_is_steady(speed, foot):
    document = {"domain": {"axes": [{"name": "x", "min": 0, "max": 1}]}, "initial": "x"}
    document |= {"equation": {"velocity": [speed], "diffusion": 1e-3}, "time": {"end": 1}}
    diffusion = Transport(compile_problem(document)).diffusion
    point = torch.tensor([[0.5]], dtype=torch.float64)
    early, late = (diffusion.feet(point, t, 0.1) for t in (0.2, 0.9))
    assert (early is late) == (speed == "1")
    assert float(late.weights[0] @ late.points[0, :, 0]) == pytest.approx(foot)
