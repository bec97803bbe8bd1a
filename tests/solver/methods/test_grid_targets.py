"""Networks fitted to the finite-volume grid."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import nsl
from solver import work
from solver.budget import Budget
from solver.methods import solve
from solver.methods.grid_targets import values
from solver.methods.grid_targets.choice import why_grid
from solver.problem import compile_problem, parse_problem
from solver.solution import Solution, bundle
from solver.solution.export import as_onnx
from solver.solution.files import unpacked
from solver.tensors import weighted_rms
from solver.validation.grid_advice import GRID_IS_ENOUGH, advice
from tests.support.solving import Solved, axes

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"


def held(value):
    return {"type": "dirichlet", "value": value}


# The wall clashes with the start, and switches off half way.
HEATED = {
    "domain": axes(x=(0, 1)),
    "parameters": [{"name": "D", "min": 0.004, "max": 0.016}],
    "equation": {"diffusion": "D"},
    "initial": 0,
    "boundary": {"x-": held("t < 0.5"), "x+": held(0)},
    "time": {"end": 1, "save": [0.25]},
    "exact": "erfc(x/sqrt(4*D*t + 1e-30)) - (t > 0.5)*erfc(x/sqrt(4*D*abs(t - 0.5) + 1e-30))",
    "solver": {"tolerance": 1e-2, "points": 8000},
}
# Two materials meet at a place that is a parameter.
LAYERS = {
    "domain": axes(x=(0, 1)),
    "parameters": [{"name": "a", "min": 0.4, "max": 0.6}],
    "equation": {"diffusion": "where(x < a, 1, 0.2)"},
    "boundary": {"x-": held(0), "x+": held(1)},
    "time": {"steady": True},
    "exact": "where(x < a, x, 5*x - 4*a) / (5 - 4*a)",
    "solver": {"tolerance": 1e-2},
}
WAVE = {
    "domain": axes(True, x=(0, 1)),
    "equation": {"velocity": [1], "diffusion": 0.01},
    "initial": "sin(2*pi*x)",
    "time": {"end": 0.3},
    "exact": "sin(2*pi*(x - t)) * exp(-0.04*pi^2*t)",
    "solver": {"tolerance": 1e-2},
}
PULSE = {
    "domain": axes(x=(0, 10)),
    "equation": {"velocity": [1], "diffusion": 0.01},
    "initial": "exp(-10*(x - 3)^2)",
    "boundary": {"default": held(0)},
    "time": {"end": 2},
}


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        (PULSE, None),
        (WAVE, None),
        (PULSE | {"time": {"end": 8}}, "walls"),
        (PULSE | {"equation": {"diffusion": "0.001 + 0.1*exp(-x^2)"}}, "varies"),
        (HEATED, "walls"),
        (HEATED | {"solver": {"targets": "previous"}}, None),
        (HEATED | {"solver": {"steps": 10}}, None),
        (HEATED | {"equation": {"velocity": [1], "diffusion": 1e-7}}, None),
        (LAYERS, "steady"),
        (WAVE | {"solver": {"targets": "grid"}}, "asked"),
    ],
)
def test_the_grid_is_chosen_by_the_kind_of_problem(document, reason):
    found = why_grid(compile_problem(document))
    assert found is None if reason is None else reason in found


def test_the_choice_is_reported_and_the_estimate_has_both_parts():
    solved = Solved(HEATED).check()
    settings, error = solved.last.settings, solved.estimate
    assert (settings["targets"], settings["grid"]["periods"]) == ("grid", 2)
    assert [step.time for step in solved.steps] == [0, 0.25, 1]
    assert 0 < min(error["from_grid"], error["from_fit"]) < error["rms"]
    assert not solved.last.warnings


@pytest.mark.parametrize("time", [0.01, 0.1, 0.4, 0.52, 0.8])
def test_values_and_gradients_are_right_between_saved_times(time):
    solved = Solved(HEATED)
    points = torch.from_numpy(solved.points(2000)).requires_grad_()
    truth = solved.problem.exact(time, points)
    (slopes,) = torch.autograd.grad(truth.sum(), points)
    served, gradients = solved(points.detach(), time, gradient=True)
    scale = solved.truth(solved.points(), 0.25).std()
    assert np.sqrt(np.mean((served - truth.detach().numpy()) ** 2)) < 2e-2 * scale
    missed = np.linalg.norm(gradients - slopes.numpy(), axis=0)
    assert (missed < 0.2 * slopes.norm(dim=0).numpy()).all()


def test_a_steady_network_has_a_kink_where_materials_meet():
    solved = Solved(LAYERS).check()
    assert [step.time for step in solved.steps] == [0]
    _, gradients = solved([[0.45 - 1e-6, 0.45], [0.45 + 1e-6, 0.45]], gradient=True)
    assert gradients[1, 0] - gradients[0, 0] == pytest.approx(4 / 3.2, rel=0.4)


def test_a_point_source_is_resolved_in_the_region_of_interest():
    document = {
        "domain": axes(x=(-1, 1), y=(-1, 1)) | {"interest": {"x": [-0.5, 0.5], "y": [-0.2, 0.4]}},
        "equation": {"diffusion": 1, "point_sources": [{"at": [0.1, 0], "rate": "4*pi"}]},
        "definitions": {"well": "-log((x - 0.1)^2 + y^2)"},
        "boundary": {"default": held("well")},
        "time": {"steady": True},
        "exact": "well",
    }
    solved = Solved(document, tolerance=3e-2)
    points = solved.problem.domain.of_interest.sample(4096, 1).numpy()
    truth = solved.truth(points)
    assert solved.last.converged
    assert np.sqrt(np.mean((solved(points) - truth) ** 2)) < 3e-2 * truth.std()


def test_a_smooth_solution_keeps_the_first_file_version():
    solved = Solved(WAVE, targets="grid").check()
    content = bundle(solved.problem, [(step.time, step.network) for step in solved.steps])
    assert unpacked(content)[1]["format_version"] == "1"
    assert solved.rms(0.17) < 1e-2


@pytest.mark.parametrize("document", [HEATED, LAYERS], ids=["heated", "layers"])
def test_every_download_gives_the_served_values(document, tmp_path):
    solved, scope, path = Solved(document), {}, tmp_path / "u.safetensors"
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], scope)  # noqa: S102
    path.write_bytes(bundle(solved.problem, [(step.time, step.network) for step in solved.steps]))
    points, end = solved.points(300), solved.problem.end
    program = as_onnx(Solution.of(solved.problem, solved.last.network, end, end))
    in_onnx = onnxruntime.InferenceSession(program).run(None, {"points": points})[0]
    for found in (scope["evaluate"](path, points), in_onnx):
        np.testing.assert_allclose(found, solved(points), atol=1e-10)
    np.testing.assert_allclose(nsl.load(path)(points, 0.7 * end), solved(points, 0.7 * end))


def test_a_solve_resumes_and_keeps_to_its_device():
    solved, seen = Solved(HEATED), []
    with torch.device("meta"):
        rest = list(solve(solved.problem, resume=solved.steps[:1], on_progress=seen.append))
    solved.steps[1:] = rest
    assert [step.index for step in solved.check().steps] == [0, 1, 2]
    assert solved.rms(0.7) < 2e-2 * solved.truth(solved.points(), 0.25).std()
    assert all(a.fraction <= b.fraction < 1 for a, b in pairwise(seen))


def test_a_solve_that_began_with_explicit_steps_goes_on_with_them():
    first = next(solve(parse_problem(WAVE)))
    now = parse_problem(WAVE | {"solver": {"tolerance": 0.1, "targets": "grid"}})
    assert next(solve(now, resume=[first])).settings["targets"] == "previous"


def test_a_grid_that_is_short_of_its_goal_is_extrapolated(monkeypatch):
    monkeypatch.setattr(values, "GRID_WORK", 0.0)
    mode = "sin(pi*x)*exp(-pi^2*t)"
    document = PULSE | {"domain": axes(x=(0, 1)), "equation": {"diffusion": 1}, "initial": mode}
    document |= {"exact": mode, "time": {"end": 0.1}}
    problem = parse_problem(document | {"solver": {"targets": "grid", "tolerance": 1e-6}})
    (grid,) = values.GridSolves(problem, Budget(600), torch.device("cpu")).fields
    rows = grid.unseen[problem.end]
    true = weighted_rms(rows.values - problem.exact(problem.end, rows.points), rows.weights)
    assert grid.extrapolated
    assert true < grid.trial.errors[problem.end].total / 2
    assert true / 2 < grid.error(problem.end).total


def test_a_seed_repeats_the_networks():
    solved = Solved(LAYERS)
    assert [step.network for step in solve(solved.problem)] == [solved.last.network]


def test_a_short_budget_is_kept_and_the_miss_is_explained():
    problem = parse_problem(HEATED | {"solver": {"tolerance": 1e-6, "max_seconds": 2}})
    steps = list(solve(problem, clock=work_clock))
    assert sum(step.metrics["work"] for step in steps) < 2.4
    assert steps[-1].converged is False
    assert "Raise 'solver.max_seconds'" in steps[-1].warnings[-1]
    snapshot = steps[-1].snapshot
    assert 0.5 < snapshot["estimated_error"]["rms"] / snapshot["exact_error"]["rms"] < 5


def work_clock():
    return work.meter().total


def test_without_parameters_the_advice_is_that_a_grid_is_enough():
    fixed = HEATED | {"parameters": [], "definitions": {"D": 0.01}}
    assert advice(fixed, parse_problem(fixed)) == [GRID_IS_ENOUGH]
    assert advice(HEATED, parse_problem(HEATED)) == []
