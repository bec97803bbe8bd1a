"""Exports against the served values, on random weights: those miss the boundary by a lot."""

import io
import json
import subprocess
import sys
from itertools import pairwise

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from solver.networks.activations import ACTIVATIONS
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import compile_problem
from solver.problem.box import Box
from solver.problem.formulas.operations import FUNCTIONS
from solver.solution import Solution
from solver.solution.export import TooLargeError, as_onnx, as_pt2, files
from solver.solution.files import saved
from solver.tensors import Random

X, Y = {"name": "x", "min": -1, "max": 1}, {"name": "y", "min": -0.5, "max": 1.5}
TURNING = {"name": "θ", "min": 0, "max": "2*pi", "periodic": True}
GRID = np.linspace(-1, 1, 7) ** 3
TABLE = {
    "coordinates": [GRID.tolist(), [-0.5, 0, 1.5]],
    "values": np.add.outer(GRID**2, [0, 0.1, 1]).tolist(),
}


def dirichlet(value):
    return {"type": "dirichlet", "value": value}


def strong(axes, velocity, diffusion=0, inside=None, **more):
    return {
        "domain": {"axes": axes} | ({"inside": inside} if inside else {}),
        "equation": {"velocity": velocity, "diffusion": diffusion},
        "initial": 0,
        "time": {"end": 1},
        "solver": {"boundary_enforcement": "strong"},
        **more,
    }


PROBLEMS = {
    "far from the origin": strong([{"name": "x", "min": 5e5, "max": 5e5 + 0.3}], [1]),
    "inflow": strong(
        [X, TURNING],
        ["sin(θ) + c", 1],
        parameters=[{"name": "c", "min": 0, "max": 0.5}],
        boundary={"x-": dirichlet("c*t + cos(θ)"), "x+": {"type": "no-flux"}},
    ),
    "corners": strong(
        [X, Y],
        [0, 0],
        0.1,
        boundary={"x-": dirichlet(2), "y-": {"type": "no-flux"}, "default": dirichlet("x*y")},
    ),
    "a wall that meets faces": strong(
        [X, Y], [1, "x"], 0.1, "1.2 - x^2 - y^2", boundary={"default": dirichlet("exp(x) + y")}
    ),
    "tables": strong(
        [X, Y],
        [1, "x"],
        inside="0.6 - depth(x, y)",
        tables={"depth": TABLE},
        boundary={"wall": dirichlet(1), "y-": dirichlet("depth(x, t)")},
    ),
}


def solution_of(document, activation="tanh", stages=2):
    problem, rng = compile_problem(document), Random(0)
    domain = problem.domain

    def mlp(inputs, outputs, size):
        weights = [rng.normal(m, n + 1) / n**0.5 for n, m in pairwise([inputs, 6, 9, 7, outputs])]
        return Mlp(tuple(weights), (activation,) * 3 + ("identity",), residual=True).times(size)

    columns, turning = len(domain.names), sum(domain.periodic)
    stages = tuple(mlp(columns, domain.dimension, 0.1) for _ in range(stages))
    head = mlp(columns + turning, 1, 1)
    network = Network(Box(domain), head, stages, bool(turning), 0.3, 1.7)
    bounds = network(domain.sample(100, 0)).quantile(torch.tensor([0.1, 0.9]).double()).tolist()
    network = Network(Box(domain), head, stages, bool(turning), 0.3, 1.7, tuple(bounds))
    return Solution.of(problem, saved([(0.5, network)]), 0.5, 0.5)


def points_of(solution):
    """Inside, on the boundary, and some periods away."""
    transport = solution.transport
    inner = solution.problem.domain.sample(2000, 1)
    points = torch.cat([inner, transport.walls.sample(200, Random(1)).point])
    return points + 4 * transport.box.half * transport.box.periodic


def run_onnx(content, points):
    session = onnxruntime.InferenceSession(content)
    return session.run(["values"], {"points": points.numpy()})[0]


def assert_exports_agree(solution):
    points = points_of(solution)
    in_torch = files.Player(*files.recorded(solution, files.MAX_PT2_OPERATIONS))
    for values in (run_onnx(as_onnx(solution), points), in_torch(points)):
        np.testing.assert_allclose(values, solution(points), rtol=0, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_export_gives_the_served_values(name):
    solution = solution_of(PROBLEMS[name])
    if "boundary" in PROBLEMS[name]:
        points = points_of(solution)
        assert (solution(points) - solution.network(points)).abs().max() > 0.1
    assert_exports_agree(solution)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_is_exported(activation):
    assert_exports_agree(solution_of(PROBLEMS["inflow"], activation, stages=0))


def call_of(function):
    arguments = {1: "x", 3: "x > 0, x, t"}.get(FUNCTIONS[function], "x, 0.3 - x^2")
    return f"{function}({'x + 1.1' if function in ('log', 'sqrt') else arguments})"


@pytest.mark.parametrize(
    "formula",
    [
        *map(call_of, FUNCTIONS),
        "exp(100 + x) * erfc(10 + x/20)",
        "atan(1 / (x > 0))",
        "(x + 2)^x / (x - 3)",
        "(x <= 0 and t != 1) or not (floor(x) == 0)",
    ],
)
def test_every_function_is_exported(formula):
    problem = strong([X, Y], [0, 1], boundary={"y-": dirichlet(formula)})
    assert_exports_agree(solution_of(problem, stages=0))


def test_a_coast_is_exported():
    tables = {"w": TABLE | {"values": [*TABLE["values"][:5], [1, 2, None], [1, None, None]]}}
    boundary = {"wall": dirichlet("w(x, y)")}
    problem = strong([X, Y], [0, 0], 0.1, "known(w, x, y)", tables=tables, boundary=boundary)
    assert_exports_agree(solution_of(problem, stages=0))


def test_an_onnx_file_is_valid_and_takes_any_batch():
    solution = solution_of(PROBLEMS["inflow"])
    model = onnx.load(io.BytesIO(content := as_onnx(solution)))
    onnx.checker.check_model(model, full_check=True)
    facts = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert (facts["columns"], facts["time"]) == (["x", "θ", "c"], 0.5)
    for count in (0, 1, 3):
        assert run_onnx(content, points_of(solution)[:count]).shape == (count,)


def test_too_long_a_program_is_refused(monkeypatch):
    monkeypatch.setattr(files, "MAX_ONNX_OPERATIONS", 10)
    with pytest.raises(TooLargeError):
        as_onnx(solution_of(PROBLEMS["corners"]))


STRANGER = """
import sys
sys.modules.update(dict.fromkeys(["app", "worker", "solver"]))  # importing these now fails
import numpy, torch
module = torch.export.load("u.pt2").module()
points = torch.from_numpy(numpy.load("points.npy"))
numpy.save("values.npy", torch.cat([module(points[:1]), module(points[:0]), module(points[1:])]))
"""


def test_a_torch_program_runs_where_this_package_cannot_be_imported(tmp_path):
    problem = PROBLEMS["inflow"] | {"tables": {"depth": TABLE}}
    problem["boundary"] = {"default": dirichlet("depth(sin(θ), c) + (θ > 1 or c == t)")}
    solution = solution_of(problem, stages=0)
    points = points_of(solution)
    (tmp_path / "u.pt2").write_bytes(content := as_pt2(solution))
    np.save(tmp_path / "points.npy", points)
    subprocess.run([sys.executable, "-I", "-c", STRANGER], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "values.npy"), solution(points), atol=1e-8)
    assert b"solution/export" not in content
