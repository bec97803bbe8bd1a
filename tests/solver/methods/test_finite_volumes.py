"""The finite-volume grid: its orders, what it conserves, and that it knows its error."""

import json
import math
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from scipy.special import erfc

from solver.errors import SolveError
from solver.grids.volumes import linear
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.mesh import Mesh
from solver.grids.volumes.solving import solve as solve_once
from solver.grids.volumes.survey import Survey
from solver.methods import solve
from solver.problem import compile_problem, parse_problem
from solver.solution import Solution, bundle
from tests.support.solving import Solved, axes

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"
LINE, SQUARE = axes(x=(0, 1)), axes(x=(-1, 1), y=(-1, 1))
DISK = SQUARE | {"inside": "1 - x^2 - y^2"}
CLOSED = {"default": {"type": "no-flux"}}


def known(exact, domain, end=1, boundary=None, initial=None, ranges=(), **equation):
    """A problem whose start and boundary are its exact solution, unless they are given."""
    held = {"default": {"type": "dirichlet", "value": exact}}
    start = {"initial": exact if initial is None else initial, "time": {"end": end}}
    return {
        "domain": domain,
        "parameters": [{"name": name, "min": low, "max": high} for name, low, high in ranges],
        "equation": equation,
        "exact": exact,
        "boundary": held if boundary is None else boundary,
        "solver": {"method": "grid", "targets": "grid", "tolerance": 3e-3},
    } | (start if end else {"time": {"steady": True}})


def on_even_cells(document, shape, steps=None):
    """Return the problem and one solve of it."""
    problem = compile_problem(document)
    survey, domain = Survey(problem), problem.domain
    mesh = Mesh.even(domain.low, domain.high, shape).on(survey.breaks)
    stops = steps and tuple(np.linspace(0, problem.end, steps + 1)[1:])
    resolution = Resolution(mesh, survey.timing, 1e-5, stops=stops)
    return problem, solve_once(problem, resolution, np.empty((1, 0)))[0]


def orders(errors):
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


WAVE = "exp(-0.2*t) * sin(x - t) * cos(y)"
COOLED = "exp(-0.2*t) * (2*sin(x)*cos(y) + x*cos(x)*cos(y) - y*sin(x)*sin(y))"
LAYERS = known(
    "where(x < 0.3, sin(x), sin(0.3)*cos(2*(x - 0.3)) + cos(0.3)/0.2*sin(2*(x - 0.3))) * exp(-t)",
    LINE,
    capacity="where(x < 0.3, 1, 0.4)",
    diffusion="where(x < 0.3, 1, 0.1)",
)
SMOOTH = {
    "layers": LAYERS,
    "flow": known(WAVE, SQUARE, velocity=[1, 0], diffusion=0.1),
    "cut cells": known(WAVE, DISK, velocity=[1, 0], diffusion=0.1),
    "robin wall": known(
        "exp(-0.2*t) * sin(x) * cos(y)",
        DISK,
        boundary={"wall": {"type": "robin", "coefficient": 2, "value": COOLED}},
        diffusion=0.1,
    ),
    "matrix": known("exp(-0.54*t) * sin(x + 2*y)", DISK, diffusion=[[0.1, 0.06], [0.06, 0.05]]),
    "sphere": known(
        "exp(-0.9*t) * sin(3*r + 1e-9)/(r + 1e-9/3)",
        axes(r=(0, 1)) | {"coordinates": "spherical"},
        diffusion=0.1,
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_it_is_of_second_order_in_space(name):
    errors = []
    for count in (20, 40):
        problem, solved = on_even_cells(SMOOTH[name], [count] * len(SMOOTH[name]["domain"]["axes"]))
        points = problem.domain.sample(4096, 0)
        gaps = solved.at(1.0, points.numpy())[0] - problem.exact(1.0, points).numpy()
        errors.append(np.sqrt(np.mean(gaps**2)))
    assert 1.8 < orders(errors)[0] < 2.7


@pytest.mark.parametrize("diffusion", [0.02, "0.02*(1 + sin(3*t))"])
def test_it_is_of_fourth_order_in_time(diffusion):
    ring = axes(True, x=(0, 1))
    document = known("sin(2*pi*x)", ring, boundary={}, velocity=[1], diffusion=diffusion)
    document["equation"]["source"] = "cos(5*t)"
    values = [on_even_cells(document, [32], steps)[1].values[1.0] for steps in (8, 16, 32, 64)]
    changes = [np.abs(fine - coarse).max() for coarse, fine in pairwise(values)]
    assert orders(changes) == pytest.approx([4, 4], abs=0.2)


def test_one_long_step_damps_a_jump():
    document = known(0, LINE, end=1e4, boundary=CLOSED, initial="x < 0.5", diffusion=1)
    assert on_even_cells(document, [64], 1)[1].values[1e4] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("domain", "velocity", "jump"),
    [(LINE, ["sin(5*x)"], "x < 0.37"), (DISK, ["x*y", "0.3"], "x + y^2 < 0.2")],
    ids=["on a face", "across cut cells"],
)
def test_mass_is_kept_to_rounding_across_a_jump_in_the_diffusion(domain, velocity, jump):
    terms = {"form": "conservative", "velocity": velocity, "diffusion": f"where({jump}, 1, 1e-3)"}
    document = known("1 + x", domain, boundary=CLOSED, **terms)
    _, solved = on_even_cells(document, [24] * len(velocity))
    assert solved.masses[1.0] == pytest.approx(solved.masses[0.0], rel=1e-13)
    assert np.abs(solved.values[1.0] - solved.values[0.0]).max() > 0.1


def test_multigrid_gives_what_the_factors_do(monkeypatch):
    cube = axes(x=(0, 1), y=(0, 1), z=(0, 1))
    document = known("x*y + z^2", cube, end=0, velocity=[3, "x", 0], diffusion=[1, 0.1, 0.5])
    direct = on_even_cells(document, [10] * 3)[1].values[0.0]
    monkeypatch.setattr(linear, "MOST_DIRECT", 0)
    assert on_even_cells(document, [10] * 3)[1].values[0.0] == pytest.approx(direct, abs=1e-7)


HOT = known(
    "erfc(x / sqrt(0.04*t + 1e-300))",
    LINE,
    initial=0,
    boundary={"x-": {"type": "dirichlet", "value": 1}},
    diffusion=0.01,
)
MOVING = known(
    "(min(x, a) + 20*max(x - a, 0)) / (a + 20*(1 - a))",
    LINE,
    end=0,
    ranges=[("a", 0.3, 0.7)],
    diffusion="where(x < a, 20, 1)",
)
RANGED = known("h * LAYERS", LINE, ranges=[("h", 1, 2), ("unused", 0, 1)], **LAYERS["equation"]) | {
    "definitions": {"LAYERS": LAYERS["exact"]}
}
UNTUNED = {
    "sudden heat": HOT,
    "parameters": RANGED,
    "an interface that moves with a parameter": MOVING,
    "straight in each layer": known(
        "min(x, 0.3) + 5*max(x - 0.3, 0)", LINE, end=0, diffusion="where(x < 0.3, 5, 1)"
    ),
    "outflow layer": known(
        "exp((x - 1)/1e-3) + x", LINE, end=0, velocity=[1], diffusion=1e-3, source=1
    ),
    "pile": known(
        "exp(50*(x - 1))",
        LINE,
        end=20,
        initial=0.02,
        boundary=CLOSED,
        form="conservative",
        velocity=[1],
        diffusion=0.02,
    ),
    "brief pulse": known(
        "sin(x)*exp(-t) + (1 + erf((t - 0.4321)/1e-4)) * sqrt(pi)/2",
        axes(True, x=(0, "2*pi")),
        boundary={},
        diffusion=1,
        source="1e4 * exp(-((t - 0.4321)/1e-4)^2)",
    ),
    "round inclusion": known(
        "where(x^2 + y^2 < 0.25, 2/11*x, x - 9/44*x/(x^2 + y^2))",
        SQUARE,
        end=0,
        diffusion="where(x^2 + y^2 < 0.25, 10, 1)",
    ),
    "a corner of the wall": known(
        "exp(-0.1*pi^2*t) * cos(pi*x) * cos(pi*y)",
        SQUARE | {"inside": "x < 0 or y < 0"},
        boundary=CLOSED,
        diffusion=0.05,
    ),
    "globe": known(
        "sin(lat*pi/180) * exp(-2e7*t/6371000^2)",
        {
            "axes": [*axes(True, lon=(0, 360))["axes"], *axes(lat=(-90, 90))["axes"]],
            "coordinates": "geographic",
        },
        end=1e6,
        boundary={},
        velocity=["6*cos(lat*pi/180)", 0],
        diffusion=1e7,
    ),
}


@pytest.mark.parametrize("name", UNTUNED)
def test_it_meets_the_tolerance_untuned_and_knows_its_error(name):
    solved = Solved(UNTUNED[name]).check()
    assert solved.last.settings["scheme"] == "finite volumes"
    between = 0.37 * solved.problem.end
    assert solved.rms(between) < 6e-3 * solved.truth(solved.points(), between).std()


@pytest.mark.parametrize(
    "diffusion",
    ["where(0.4 < x < 0.40001, 1/100001, 1)", "1/(1 + 1e5/sqrt(pi)*exp(-((x - 0.4)/1e-5)^2))"],
)
def test_a_thin_film_is_not_missed(diffusion):
    solved = Solved(known("x", LINE, end=0, diffusion=diffusion))
    assert solved([0.2, 0.6]) == pytest.approx([0.1, 0.8], abs=1e-3)


def test_a_point_source_in_a_sphere_within_a_region_of_interest():
    domain = axes(r=(0, 1)) | {"coordinates": "spherical", "interest": {"r": [0.05, 0.5]}}
    source = [{"at": [0], "rate": 1}]
    solved = Solved(known(0, domain, 0.02, initial=0, diffusion=1, point_sources=source))
    r = np.linspace(0.05, 0.5, 500)
    u = erfc(r / 0.08**0.5) / (4 * np.pi * r)
    assert solved(r) == pytest.approx(u, abs=2e-3)
    mass = np.trapezoid(4 * np.pi * r**2 * u, r)
    assert solved.last.snapshot["mass"] == pytest.approx(mass, rel=3e-3)


def test_a_sharp_front_neither_rings_nor_smears():
    front = "erfc((x - 0.1 - t) / sqrt(8e-4*t + 1e-300)) / 2"
    inlet = {"x-": {"type": "flux", "value": 1}}
    document = known(front, LINE, 0.5, inlet, "x < 0.1", velocity=[1], diffusion=2e-4)
    values = Solved(document).check()(np.linspace(0, 1, 4000))
    assert np.diff(values).max() < 1e-4


def test_the_first_moments_and_their_rate_are_right():
    solved, x = Solved(HOT), np.geomspace(1e-8, 1, 2000)
    for t in (1e-7, 1e-4):
        squares = (solved(x, t) - erfc(x / np.sqrt(0.04 * t))) ** 2
        assert (
            math.sqrt(np.gradient(x) @ squares) < 3e-3 * solved.last.snapshot["standard_deviation"]
        )
    step, x = solved.steps[-3], np.linspace(0, 0.5, 20)
    rates = Solution.of(solved.problem, step.network, step.time, 0.8).rates(
        torch.tensor(x)[:, None]
    )
    s = x / math.sqrt(0.04 * 0.8)
    assert rates.numpy() == pytest.approx(s * np.exp(-(s**2)) / (math.pi**0.5 * 0.8), abs=0.01)


def test_u_is_right_at_the_end_of_a_flash_that_is_not_saved():
    flash = {"x-": {"type": "flux", "value": "1e4 * (t < 1e-4)"}}
    solved = Solved(known(0, LINE, 1, flash, diffusion=0.1))
    assert solved([0.0], 1e-4) == pytest.approx(2e4 * math.sqrt(1e-3 / math.pi), rel=0.02)


def test_a_layer_at_a_curved_wall_that_no_cell_sees_is_in_the_estimate():
    exact = "x + erfc((1 - sqrt(x^2 + y^2)) / sqrt(4e-6*t + 1e-300))"
    hot = {"wall": {"type": "dirichlet", "value": "1 + x"}}
    solved = Solved(known(exact, DISK, 1, hot, "x", diffusion=1e-6), nodes=[24, 24])
    assert not solved.last.converged
    assert 0.5 < solved.estimate["rms"] / solved.rms() < 2


@pytest.mark.parametrize(("source", "reason"), [(1, "no steady state"), (0, "many steady states")])
def test_a_closed_part_has_no_single_steady_state(source, reason):
    boundary = CLOSED | {"x-": {"type": "dirichlet", "value": 1}}
    parted = LINE | {"inside": "abs(x - 0.5) - 0.1"}
    with pytest.raises(SolveError, match=reason):
        Solved(known(0, parted, 0, boundary, diffusion=1, source=source))


def test_fixed_nodes_and_steps_are_kept_and_named_when_too_few():
    last = Solved(LAYERS, nodes=[10], steps=3, tolerance=1e-4).last
    assert (last.settings["nodes"], last.settings["steps"], last.converged) == ([10], 3, False)
    assert "'solver.nodes'" in last.warnings[0]


def test_a_seed_repeats_a_solve_and_a_resumed_one_keeps_its_mesh():
    solved = Solved(RANGED)
    again = list(solve(solved.problem))
    assert [step.network for step in again] == [step.network for step in solved.steps]
    whole, solved.steps = solved.steps, [*again[:3], *solve(solved.problem, resume=again[:3])]
    assert [step.time for step in solved.steps] == [step.time for step in whole]
    assert solved.check().last.settings["nodes"] == whole[-1].settings["nodes"]
    assert whole[-1].settings["nodes"][1:] == [2, 1]


@pytest.mark.parametrize(
    ("document", "scheme"),
    [
        (known("sin(2*pi*x)", axes(True, x=(0, 1)), boundary={}, diffusion=0.01), "sweeps"),
        (known("sin(x - t)", LINE, velocity=[1]), "traced"),
        (known("exp(-t) * sin(x)", LINE, diffusion=1), "finite volumes"),
    ],
)
def test_characteristics_are_kept_where_they_win(document, scheme):
    first = next(solve(parse_problem(document | {"solver": {"method": "grid"}})))
    assert first.settings["scheme"] == scheme


@pytest.mark.parametrize("document", [RANGED, MOVING], ids=["breaks", "many nodes"])
def test_the_manuals_numpy_code_gives_the_served_values(document, tmp_path):
    solved, path, scope = Solved(document), tmp_path / "grid.safetensors", {}
    path.write_bytes(bundle(solved.problem, [(solved.last.time, solved.last.network)]))
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    exec(next(block for block in blocks if "def evaluate_graded" in block), scope)  # noqa: S102
    points = solved.points(200)
    points[:3, 0] = 0, 0.3, 1
    assert scope["evaluate_graded"](path, points) == pytest.approx(solved(points), abs=1e-12)
    with safe_open(path, "numpy") as file:
        assert file.metadata()["format_version"] == "3"
        assert json.loads(file.metadata()["problem"])["solver"]["method"] == "grid"
