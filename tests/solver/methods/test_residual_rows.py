"""The rows of the methods on the residual, against the equation differentiated by autograd."""

import pytest
import torch

from solver.fitting.rounds import residuals
from solver.methods.residuals.equation import Equation
from solver.methods.start import Start
from solver.networks.building import Design, built
from solver.problem import parse_problem

DOCUMENT = {
    "domain": {
        "axes": [
            {"name": "x", "min": 1, "max": "1 + 2*pi", "periodic": True},
            {"name": "y", "min": -1, "max": 3},
        ]
    },
    "parameters": [{"name": "p", "min": 0.1, "max": 0.3}],
    "equation": {
        "form": "conservative",
        "velocity": ["y + sin(x)", "t + p*y^2"],
        "diffusion": [["1 + 0.5*sin(x)", "p*y/4"], ["p*y/4", "2 + t + y/2"]],
        "decay": "p + y",
        "source": "t*cos(x)",
    },
    "initial": "5 + sin(x)*y",
    "boundary": {
        "y-": {"type": "no-flux"},
        "y+": {"type": "robin", "coefficient": "2 + p", "value": "t + sin(x)"},
    },
    "time": {"end": 2},
}


@pytest.fixture(scope="module")
def posed():
    start = Start.of(parse_problem(DOCUMENT), "cpu", (), None, None)
    equation = Equation(start.sampler, start.scale, start.bounds, start.past, timed=True)
    draw = start.sampler
    points = draw.problem.domain.sample(16, 0)
    design = Design((6, 6), ("tanh", "tanh", "identity"))
    return draw, equation, built(design, equation.inputs(0.0, points), 1, None, draw.rng).times(50)


def terms(posed, times, points):
    """Return u, du/dt, the gradient of u, the flux and its divergence."""
    draw, equation, head = posed
    times, points = times.clone().requires_grad_(), points.clone().requires_grad_()
    u = (
        equation.template.offset
        + equation.template.scale * head(equation.inputs(times, points))[:, 0]
    )
    rate, slopes = torch.autograd.grad(u.sum(), (times, points), create_graph=True)
    spreading = draw.problem.diffusion(times, points).view(-1, 2, 2) @ slopes[:, :2, None]
    flux = draw.problem.velocity(times, points) * u[:, None] - spreading[..., 0]
    parts = [
        torch.autograd.grad(flux[:, i].sum(), points, retain_graph=True)[0][:, i] for i in (0, 1)
    ]
    return u, rate, slopes, flux, sum(parts)


def test_the_interior_rows_are_the_equation(posed):
    draw, equation, head = posed
    problem, points, times = (
        draw.problem,
        draw.problem.domain.sample(16, 1),
        2 * draw.rng.uniform(16),
    )
    u, rate, _, _, divergence = terms(posed, times, points)
    expected = problem.source(times, points) - problem.decay(times, points) * u - divergence - rate
    found = residuals(head, equation.interior(times, points, times), torch.float64)[:, 0]
    assert torch.allclose(equation.template.scale * found, expected)


def test_the_boundary_rows_are_the_conditions(posed):
    draw, equation, head = posed
    edge, times = draw.transport.walls.sample(16, draw.rng), 2 * draw.rng.uniform(16)
    (x, y, p), sides = edge.point.T, equation.sides(times, edge)
    u, _, slopes, flux, _ = terms(posed, times, edge.point)
    expected = torch.where(y < 0, flux[:, 1], slopes[:, 1] + (2 + p) * u - times - x.sin())
    found = residuals(head, equation.boundary(times, sides), torch.float64)[:, 0]
    assert torch.allclose(equation.template.scale * found / sides.gains, expected)
