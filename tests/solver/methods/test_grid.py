"""The semi-Lagrangian grid: its orders, its estimates, and what it does when it cannot succeed."""

import json
import math
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open

from solver.errors import SolveError
from solver.grids import size
from solver.methods import solve
from solver.problem import parse_problem
from solver.solution import bundle
from tests.support.solving import Solved, axes

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"


def known(exact, domain, end=1, held=False, **equation):
    """A problem that starts from its exact solution, and if `held` has it on the boundary."""
    boundary = {"default": {"type": "dirichlet", "value": exact}} if held else {}
    stepped = {"targets": "previous"} if "diffusion" in equation else {}
    return {
        "domain": domain,
        "equation": equation,
        "initial": exact,
        "exact": exact,
        "boundary": boundary,
        "time": {"end": end},
        "solver": {"method": "grid", **stepped},
    }


def ranges(**limits):
    return {"parameters": [{"name": n, "min": a, "max": b} for n, (a, b) in limits.items()]}


RING, SQUARE = axes(True, x=(0, 1)), axes(x=(-1, 1), y=(-1, 1))
DISK = SQUARE | {"inside": "1 - x^2 - y^2"}
CARRIED = known("sin(2*pi*(x - 0.37*t))", RING, velocity=[0.37])
WAVE = known(
    "2 + sin(pi*(x + y - 1.5*t)) * exp(-0.1*pi^2*t)",
    axes(True, x=(-1, 1), y=(-1, 1)),
    velocity=[1, 0.5],
    diffusion=0.05,
)
HELD = known("exp(-0.2*t) * sin(x - t) * cos(y)", SQUARE, held=True, velocity=[1, 0], diffusion=0.1)
RELAXING = known(
    "exp(-x^2 / (2*v)) / sqrt(v)",
    axes(x=(-4, 4)),
    form="conservative",
    velocity=["-x"],
    diffusion=0.4,
) | {"definitions": {"v": "0.4 - 0.3*exp(-2*t)"}}
ANY_DIFFUSION = known(
    "exp(-(4*pi^2*D + c)*t) * sin(2*pi*(x - c*t))", RING, velocity=["c"], diffusion="D", decay="c"
) | ranges(D=(0, 0.02), c=(0.5, 1))


def orders(errors):
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


@pytest.mark.parametrize(
    ("document", "columns"), [(CARRIED, 1), (WAVE, 2)], ids=["traced", "sweeps"]
)
def test_it_is_of_fourth_order_in_space(document, columns):
    errors = [Solved(document, nodes=[n] * columns).rms() for n in (16, 32, 64)]
    assert orders(errors) == pytest.approx([4, 4], abs=0.3)


def test_the_stepwise_scheme_is_of_third_order_at_a_fixed_courant_number():
    errors = [Solved(CARRIED, points=n, steps=n).rms() for n in (32, 64, 128)]
    assert orders(errors) == pytest.approx([3, 3], abs=0.15)


@pytest.mark.parametrize(
    ("document", "settings", "order"),
    [
        (HELD, {"nodes": [64, 32]}, 2),
        (RELAXING, {"nodes": [200]}, 2),
        (RELAXING, {"nodes": [200], "diffusion_order": 1}, 1),
    ],
    ids=["sweeps", "all feet", "the paper's feet"],
)
def test_its_order_in_time_and_that_the_estimate_follows(document, settings, order):
    solves = [Solved(document, steps=steps, **settings) for steps in (8, 16)]
    assert orders([solved.rms() for solved in solves]) == pytest.approx([order], abs=0.25)
    for solved in solves:
        assert 0.5 <= solved.estimate["from_time_steps"] / solved.rms() <= 2


@pytest.mark.parametrize(
    ("document", "scheme"),
    [
        (WAVE, "sweeps"),
        (HELD, "sweeps"),
        (ANY_DIFFUSION, "sweeps"),
        (
            known("exp((x - 1)/0.02)", axes(x=(0, 1)), held=True, velocity=[1], diffusion=0.02),
            "sweeps",
        ),
        (RELAXING, "all feet"),
        (
            known("exp(-t) * cos(pi*x)", axes(x=(0, 1)), velocity=[0], diffusion="1/pi^2"),
            "all feet",
        ),
        (
            known("sin(3*(x - c*t)) * cos(y)", DISK, held=True, velocity=["c", 0])
            | ranges(c=(0.5, 1)),
            "traced",
        ),
    ],
    ids=[
        "periodic",
        "dirichlet",
        "parameters",
        "layer",
        "conservative",
        "neumann",
        "disk",
    ],
)
def test_it_meets_the_tolerance_untuned_and_knows_its_error(document, scheme):
    solved = Solved(document).check()
    assert solved.last.settings["scheme"] == scheme
    between = 0.37 * solved.problem.end
    deviation = solved.truth(solved.points(), 0).std()
    assert solved.rms(between) < 2 * solved.problem.settings.tolerance * deviation


def test_a_curved_wall_with_diffusion():
    solved = Solved(HELD | {"domain": DISK, "time": {"end": 0.2}}, nodes=[12, 12], tolerance=2e-2)
    assert solved.check().last.settings["scheme"] == "all feet"


def test_a_jump_is_smoothed_from_its_formula():
    smoothed = known(
        "erf(x / sqrt(0.08*t + 1e-300))", axes(x=(-1, 2)), velocity=[0], diffusion=0.02
    )
    solved = Solved(smoothed | {"initial": "sign(x)"}, tolerance=2e-2)
    assert solved.last.converged
    assert 0.5 * solved.rms() <= solved.estimate["rms"] <= 5 * solved.rms()


def test_nodes_go_only_along_columns_on_which_u_depends():
    document = CARRIED | {"domain": axes(True, x=(0, 1), y=(0, 1))} | ranges(unused=(0, 1))
    solved = Solved(document | {"equation": {"velocity": [0.37, 1]}}).check()
    assert solved.last.settings["nodes"][1:] == [1, 1]


def test_the_mass_is_the_integral():
    assert Solved(RELAXING).last.snapshot["mass"] == pytest.approx(math.sqrt(2 * math.pi), rel=1e-3)


def test_exact_changes_nothing_but_the_metrics():
    assert Solved(WAVE | {"exact": "x"}).last.network == Solved(WAVE).last.network


def test_a_spike_between_the_nodes_is_resolved_or_reported():
    spiked = known("sin(2*pi*x) + exp(-((x - 0.3)/0.003)^2)", RING, velocity=[0])
    assert Solved(spiked)([[0.3]]) == pytest.approx(math.sin(0.6 * math.pi) + 1, abs=1e-2)
    coarse = Solved(spiked, nodes=[20], tolerance=0.1).last
    assert not coarse.converged
    assert any("narrow feature" in w and "'solver.nodes'" in w for w in coarse.warnings)


def test_a_brief_point_source_that_every_node_misses_is_reported():
    source = "1e4 * exp(-((x - 0.41)^2 + (y - 0.23)^2) / 0.003^2) * (t < 0.03)"
    document = WAVE | {"equation": {"velocity": [0, 0], "diffusion": 1e-4, "source": source}}
    last = Solved(document, nodes=[24, 24], tolerance=0.1).last
    assert not last.converged
    assert "thinner than the grid's cells" in last.warnings[-1]


def test_a_solve_keeps_within_what_may_be_stored(monkeypatch):
    monkeypatch.setattr(size, "MAX_STORED_BYTES", 20_000)
    steps = list(solve(parse_problem(HELD | {"solver": HELD["solver"] | {"tolerance": 1e-4}})))
    assert sum(step.metrics["points"] for step in steps) * 4 <= 20_000
    assert not steps[-1].converged
    assert "more than a job may store" in steps[-1].warnings[0]


def test_a_grid_that_loses_the_solution_fails():
    with pytest.raises(SolveError, match=r"grid of 8 nodes is no better.*'solver.nodes'"):
        Solved(known("sin(16*pi*x)", RING, velocity=[0]), nodes=[8])


@pytest.mark.parametrize("document", [HELD, RELAXING], ids=["sweeps", "all feet"])
def test_a_resumed_solve_ends_as_it_would_have(document):
    solved = Solved(document)
    whole, values, estimate = solved.steps, solved(solved.points()), solved.estimate
    kept = whole[: len(whole) // 2]
    solved.steps = [*kept, *solve(solved.problem, resume=kept)]
    assert [step.time for step in solved.steps] == [step.time for step in whole]
    assert solved.steps[-1].settings == whole[-1].settings
    assert np.abs(solved(solved.points()) - values).max() < 1e-6
    resumed = solved.steps[-1].snapshot["estimated_error"]
    assert resumed["rms"] == pytest.approx(estimate["rms"], rel=0.01)


@pytest.mark.parametrize("document", [HELD, RELAXING], ids=["sweeps", "all feet"])
def test_every_tensor_follows_the_device_and_progress_moves_forward(document):
    settings = document["solver"] | {"tolerance": 0.05}
    problem, seen = parse_problem(document | {"solver": settings}), []
    with torch.device("meta"):
        *_, last = solve(problem, device="cpu", on_progress=seen.append)
    assert last.converged
    assert all(a.fraction <= b.fraction < 1 for a, b in pairwise(seen))


@pytest.mark.parametrize("time", [1, 0.7])
def test_gradients(time):
    solved = Solved(WAVE, tolerance=1e-4)
    points = solved.points(200)
    slope = (
        np.pi * np.cos(np.pi * (points.sum(axis=1) - 1.5 * time)) * np.exp(-0.1 * np.pi**2 * time)
    )
    assert np.abs(solved(points, time, gradient=True)[1] - slope[:, None]).max() < 5e-3


def test_the_manuals_numpy_code_gives_the_served_values(tmp_path):
    solved = Solved(ANY_DIFFUSION | ranges(D=(0, 0.02), c=(0.5, 1), unused=(0, 1)))
    path, scope = tmp_path / "grid.safetensors", {}
    saved = [(step.time, step.network) for step in solved.steps if step.snapshot]
    path.write_bytes(bundle(solved.problem, saved))
    exec(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], scope)  # noqa: S102
    points = solved.points(500) + np.array([3, 0, 0, 0])
    for time in (0, 1):
        assert (
            np.abs(scope["evaluate_grid"](path, points, time) - solved(points, time)).max() < 1e-12
        )
    with safe_open(path, "numpy") as file:
        assert file.metadata()["format_version"] == "2"
        assert json.loads(file.metadata()["problem"])["solver"]["method"] == "grid"


def test_a_range_of_a_parameter_that_every_coarse_node_misses():
    document = {"domain": axes(True, x=(0, 1)), "parameters": [{"name": "d", "min": -1, "max": 1}]}
    document |= {"equation": {"velocity": [0], "diffusion": "20*d^2"}, "initial": "sin(2*pi*x)"}
    document |= {"exact": "exp(-80*pi^2*d^2*t) * sin(2*pi*x)", "time": {"end": 1}}
    Solved(document, method="grid").check()


def test_a_pulse_that_comes_and_goes_between_saved_times():
    pulse = "x - t + sqrt(0.5/(0.5 + t)) * exp(-(x + 0.3 - t)^2 / (0.002 + 0.004*t))"
    document = {"domain": axes(x=(0, 1)), "equation": {"velocity": [1], "diffusion": 1e-3}}
    document |= {"initial": "x", "exact": pulse, "time": {"end": 2}}
    document["boundary"] = {"default": {"type": "dirichlet", "value": pulse}}
    solved = Solved(document, method="grid", tolerance=0.01)
    assert solved.last.converged
    assert max(solved.rms(t) for t in (0.5, 0.83, 1.1)) < 0.04 * 12**-0.5
