"""Data that a long stride or step could pass over, and other ways to be wrong unawares."""

import math

import pytest
import torch

from solver.problem import compile_problem
from solver.transport.step import Transport
from tests.support.solving import Solved, axes

LINE, RING = axes(x=(0, 1)), axes(True, x=(0, 1))


def solved(domain, equation, initial=0, end=1, solver=(), **more):
    document = {"domain": domain, "equation": equation, "initial": initial, "time": {"end": end}}
    return Solved(document | more, **{"tolerance": 0.05, **dict(solver)})


def test_a_thin_strip_of_decay_acts_on_what_crosses_it():
    equation = {"velocity": [1], "decay": "where(abs(x - 0.3) < 0.005, 100, 0)"}
    last = solved(RING, equation, "sin(2*pi*x)").last
    assert last.snapshot["max"] == pytest.approx(1 / math.e, rel=0.1)


@pytest.mark.parametrize(
    "pulse",
    ["where(t > 0.3004 and t < 0.3007, 1/0.0003, 0)", "exp(-((t - 0.3)/2e-4)^2) / (2e-4*sqrt(pi))"],
    ids=["switched", "smooth"],
)
def test_a_brief_source_leaves_its_mass(pulse):
    last = solved(RING, {"velocity": [1], "source": f"{pulse} * (1 + sin(2*pi*x))"}).last
    assert last.snapshot["mass"] == pytest.approx(1, rel=0.03)


def test_a_pulse_on_a_small_patch_of_a_side_is_seen():
    value = "where(t > 0.3 and t < 0.45 and abs(y - 0.4) < 0.003, 1, 0)"
    document = {
        "domain": axes(x=(0, 1), y=(0, 1)),
        "equation": {"velocity": [0, 0], "diffusion": 0.005},
        "initial": 0,
        "boundary": {"x-": {"type": "dirichlet", "value": value}},
        "time": {"end": 1},
    }
    assert Transport(compile_problem(document)).timing.switches == pytest.approx([0.3, 0.45])


@pytest.mark.parametrize("steps", [2, 4])
def test_fixed_steps_end_at_switches_or_say_that_they_cannot(steps):
    boundary = {"x-": {"type": "dirichlet", "value": "t > 0.27 and t < 0.36"}}
    equation = {"velocity": [0], "diffusion": 0.05}
    last = solved(
        LINE, equation, solver={"steps": steps, "tolerance": 0.15}, boundary=boundary
    ).last
    if steps == 2:
        assert last.converged is False
        assert "'solver.steps'" in last.warnings[-1]
    else:
        mass = 2 * math.sqrt(0.05 / math.pi) * (math.sqrt(0.73) - math.sqrt(0.64))
        assert last.snapshot["mass"] == pytest.approx(mass, rel=0.1)


def test_a_solution_that_stays_constant_in_space_converges():
    equation = {"velocity": ["sin(2*pi*y)", "sin(2*pi*x)"], "source": "cos(3*t)"}
    last = solved(axes(True, x=(0, 1), y=(0, 1)), equation).last
    assert last.converged
    assert last.snapshot["mass"] == pytest.approx(math.sin(3) / 3, rel=1e-4)


def test_a_jump_that_no_tracer_meets_is_still_carried():
    equation = {"velocity": [0, "0.2*sin(2*pi*x)"]}
    document = {"domain": axes(True, x=(0, 1), y=(0, 1)), "equation": equation}
    document |= {"initial": "0.3 < y < 0.7", "time": {"end": 1}}
    assert Solved(document, tolerance=0.06, targets="previous").last.converged


def test_a_characteristic_along_a_side_still_meets_the_inlet():
    wave = "sin(3*(x - t)) * cos(pi*y)"
    document = {"domain": axes(x=(0, 1), y=(0, 1)), "equation": {"velocity": [1, 0]}}
    document |= {"initial": wave, "time": {"end": 1}}
    document["boundary"] = {"x-": {"type": "dirichlet", "value": wave}}
    transport = Transport(compile_problem(document))
    on_sides = torch.tensor([[0.2, 0], [1, 1]], dtype=torch.float64)
    found = transport.step(transport.initial, 0.0, 1.5)(on_sides)
    assert found.tolist() == pytest.approx([math.sin(-3.9), -math.sin(-1.5)], abs=1e-6)


@pytest.mark.parametrize(
    ("inside", "diffusion", "width"),
    [
        ("abs(x - 0.43) - 0.004", 0.1, 0.008),
        (None, "0.1 / (1 + 200*exp(-((x - 0.43)/0.002)^2))", 0.009),
        ("(x - 0.5)^2 + (y - 0.5)^2 - 0.01", 0.1, None),
        ("0.249 - (x - 0.5)^2 - (y - 0.5)^2", 0.1, None),
        (None, "(x - 0.5)^2 + abs(y - 0.5)", None),
        (None, "1 + 0.9*sin(60*x)", None),
    ],
)
def test_thin_barriers_are_told_from_obstacles_and_smooth_minima(inside, diffusion, width):
    document = {"domain": axes(x=(0, 1), y=(0, 1)) | {"inside": inside}, "initial": "x"}
    document |= {"equation": {"velocity": [0, 0], "diffusion": diffusion}, "time": {"end": 1}}
    found = [barrier.width for barrier in Transport(compile_problem(document)).barriers]
    assert found == pytest.approx([width] if width else [], rel=0.1)


def test_steps_that_pass_over_a_thin_wall_are_warned_of():
    document = {"domain": LINE | {"inside": "abs(x - 0.43) - 0.004"}, "initial": "x"}
    document |= {"equation": {"velocity": [0], "diffusion": 0.1}, "time": {"end": 0.1}}
    last = Solved(document, tolerance=0.1, steps=1).last
    assert not last.converged
    assert any("leaks through" in warning for warning in last.warnings)


def test_everything_may_leave_the_domain():
    last = solved(LINE, {"velocity": ["1 + 0.5*sin(3*x)"]}, "sin(3*x + 1)", end=4).last
    assert last.snapshot["mass"] == pytest.approx(math.sin(1), rel=0.02)


def test_a_dirichlet_inlet_beside_an_open_outlet_with_a_parameter():
    exact = "(erfc((x - v*t)/sqrt(8*t)) + exp(v*x/2)*erfc((x + v*t)/sqrt(8*t))) / 2"
    solved(
        axes(x=(0, 60)),
        {"velocity": ["v"], "diffusion": 2},
        end=10,
        parameters=[{"name": "v", "min": 0.5, "max": 1}],
        boundary={"x-": {"type": "dirichlet", "value": 1}},
        solver={"targets": "previous"},
        exact=exact.replace("8*t", "8*t + 1e-30"),
    ).check()
