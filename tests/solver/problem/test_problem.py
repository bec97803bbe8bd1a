"""What a valid document compiles to."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import solver
from solver import examples
from solver.problem import ProblemSpec, compile_problem, parse_problem


def test_defaults(document):
    problem = parse_problem(document(equation__diffusion=[0, "0*x"], equation__decay="1 - 1"))
    assert (problem.diffusion, problem.decay, problem.source, problem.wall) == (None,) * 4
    assert problem.velocity.constant == (1, 0)
    assert list(problem.faces.values()) == [None] * 4
    assert problem.settings == problem.spec.solver
    assert (problem.settings.tolerance, problem.settings.network.layers) == (1e-3, None)


@pytest.mark.parametrize(
    ("given", "shape", "entries"),
    [(2, "scalar", (2,)), ([2, 0], "diagonal", (2, 0)), ([[4, 2], [2, 1]], "matrix", (4, 2, 2, 1))],
)
def test_diffusion_shapes(document, given, shape, entries):
    problem = parse_problem(document(equation__diffusion=given))
    assert (problem.diffusion_shape, problem.diffusion.constant) == (shape, entries)


def test_times_are_sorted_and_distinct(document):
    time = {"end": "2*T", "save": ["T", 0.3, "3*0.1", 0, "2*pi"]}
    problem = parse_problem(document(definitions={"T": "pi"}, time=time))
    assert problem.saved_times == (0, 0.3, math.pi, 2 * math.pi)


def test_the_default_condition_fills_the_rest(document):
    axes = [{"name": "x", "min": 0, "max": 1}, {"name": "y", "min": 0, "max": 1, "periodic": True}]
    boundary = {
        "x+": {"type": "robin", "coefficient": 2, "value": 3},
        "default": {"type": "no-flux"},
    }
    problem = parse_problem(document(domain={"axes": axes, "inside": "x - 0.1"}, boundary=boundary))
    assert {face: c.kind for face, c in problem.faces.items()} == {
        (0, 0): "no-flux",
        (0, 1): "robin",
    }
    assert (problem.faces[0, 1].coefficient.constant, problem.wall.value.constant) == (2, 0)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": {"x+": {"type": "dirichlet", "value": "sqrt(x - 1)"}}},
        {
            "boundary": {"wall": {"type": "dirichlet", "value": "sqrt(x - 0.499)"}},
            "domain__inside": "0.5 - x",
        },
        {"initial": "sin(x)/x"},
        {"equation__velocity": ["sqrt(0.5 - x)", 0], "domain__inside": "0.5 - x"},
        {"solver": {"steps": 4.0, "diffusion_order": 2, "targets": "traced", "points": None}},
    ],
)
def test_formulas_need_only_hold_where_they_are_used(document, changes):
    assert parse_problem(document(**changes)).end == 1


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("velocity", "foot"),
    [
        (["-40*y", "40*x"], ["x*cos(40*dt) + y*sin(40*dt)", "y*cos(40*dt) - x*sin(40*dt)"]),
        (["cos(t)", "-y"], ["x - sin(t) + sin(t - dt)", "y*exp(dt)"]),
        (["sign(y)", 0], ["mod(x - sign(y)*dt + 1, 2) - 1", "y"]),
    ],
)
def test_a_true_foot_is_accepted(document, periodic, velocity, foot):
    axes = [{"name": name, "min": -1, "max": 1, "periodic": periodic} for name in "xy"]
    problem = parse_problem(
        document(domain__axes=axes, equation={"velocity": velocity, "foot": foot})
    )
    points = problem.domain.sample(8, seed=0)
    moved = (points - problem.foot(0.5, points, dt=1e-7)) / 1e-7
    torch.testing.assert_close(moved, problem.velocity(0.5, points), atol=1e-3, rtol=0)


def test_every_field_is_described():
    schema = ProblemSpec.model_json_schema()
    for model in (schema, *schema["$defs"].values()):
        assert model["additionalProperties"] is False
        assert all("description" in field for field in model["properties"].values())


def test_the_spec_and_the_examples_load_without_torch():
    code = "import sys, solver.problem.spec, solver.examples; sys.exit('torch' in sys.modules)"
    root = Path(solver.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", code], cwd=root, check=False).returncode == 0


def test_every_example_file_is_listed():
    files = Path(examples.__file__).parent.glob("*.json")
    assert sorted(examples.names()) == sorted(file.stem for file in files)
    with pytest.raises(KeyError):
        examples.load("../pulse-1d")


@pytest.mark.parametrize("name", examples.names())
def test_examples_are_valid(name):
    assert parse_problem(examples.load(name)).name == name
    assert examples.summary(name).endswith(".")


@pytest.mark.parametrize("name", ["pulse-1d", "rotation-2d", "periodic-8d"])
def test_exact_solutions_solve_their_equations(name):
    problem = compile_problem(examples.load(name))
    u, points, t, h = problem.exact, problem.domain.sample(256, seed=0), problem.end / 3, 1e-7
    residual = (u(t + h, points) - u(t - h, points)) / (2 * h)
    for axis, speed in enumerate(problem.velocity):
        residual += speed(t, points) * u.derivative(axis)(t, points)
        if problem.diffusion is not None:
            residual -= problem.diffusion[0].constant * u.derivative(axis).derivative(axis)(
                t, points
            )
    assert residual.abs().max() < 1e-6
    torch.testing.assert_close(u(0.0, points), problem.initial(0.0, points))
