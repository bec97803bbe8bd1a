"""Whole solves with nothing but a tolerance: each must meet it, and know its error."""

import numpy as np
import pytest

from solver.errors import SolveError
from tests.support.solving import Solved, axes


def problem(domain, exact, end=1, **more):
    equation = more.pop("equation")
    document = {"domain": domain, "equation": equation, "initial": exact, "exact": exact}
    return document | {"time": {"end": end}} | more


def dirichlet(value):
    return {"default": {"type": "dirichlet", "value": value}}


SIX = [f"x{i}" for i in range(6)]
KINDS = {
    "several-modes-in-six-dimensions": problem(
        axes(True, **dict.fromkeys(SIX, (-1, 1))),
        "sin(pi*(x0 + x1 - x3 - t))*exp(-0.06*pi^2*t) + cos(pi*(2*x2 - x5 - t))*exp(-0.1*pi^2*t)",
        end=0.5,
        equation={"velocity": [1] * 6, "diffusion": 0.02},
    ),
    "a-parametric-flow-that-is-not-affine": problem(
        axes(x=(-1, 1), y=(-1, 1)) | {"inside": "1 - x^2 - y^2"},
        "exp(-((x*cos(w*t) + y*sin(w*t) - 0.4)^2 + (y*cos(w*t) - x*sin(w*t))^2) / 0.08)",
        parameters=[{"name": "k", "min": 1, "max": 2}],
        definitions={"w": "k*(1 - x^2 - y^2)"},
        equation={"velocity": ["-w*y", "w*x"]},
        solver={"tolerance": 5e-3},
    ),
    "inflow-that-varies-in-time": problem(
        axes(x=(0, 2)),
        "sin(4*(t - x))*exp(-x)",
        equation={"velocity": [1], "decay": 1},
        boundary=dirichlet("sin(4*t)"),
    ),
    "a-pulse-that-leaves-through-a-wall": problem(
        axes(x=(0, 1)),
        "pulse",
        end=0.5,
        definitions={"pulse": "exp(-(x - 0.5 - t)^2/(0.02 + 0.08*t)) / sqrt(1 + 4*t)"},
        equation={"velocity": [1], "diffusion": 0.02},
        boundary=dirichlet("pulse + x*(1 - x)"),
        solver={"targets": "previous"},
    ),
    "a-source-from-a-start-of-zero": problem(
        axes(True, x=(0, "2*pi")),
        "t*sin(x)",
        equation={"velocity": [0], "diffusion": 0.5, "source": "(1 + 0.5*t)*sin(x)"},
    ),
    "a-compressing-flow": problem(
        axes(x=(-3, 3)),
        "exp(t - 2*(x*exp(t))^2)",
        equation={"form": "conservative", "velocity": ["-x"]},
        boundary=dirichlet(0),
    ),
    "a-pulse-on-a-thousandth-of-the-domain": problem(
        axes(True, x=(0, 1)),
        "exp(-((x - 0.3 - 0.4*t) / 0.00025)^2)",
        equation={"velocity": [0.4]},
        solver={"tolerance": 3e-3},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_converges_and_knows_its_error(kind):
    solved = Solved(KINDS[kind]).check()
    assert solved.last.snapshot["exact_error"]["rms"] == pytest.approx(solved.rms(), rel=0.7)


def test_a_time_between_the_saved_ones_is_as_accurate():
    solved = Solved(KINDS["a-pulse-that-leaves-through-a-wall"])
    points = np.linspace(0, 1, 50)[:, None]
    values, gradients = solved(points, 0.3217, gradient=True)
    slopes = (solved.truth(points + 1e-6, 0.3217) - solved.truth(points - 1e-6, 0.3217)) / 2e-6
    assert np.abs(values - solved.truth(points, 0.3217)).max() < 1e-3
    assert np.abs(gradients[:, 0] - slopes).max() < 0.1


def test_a_narrow_peak_in_eight_dimensions_is_resolved():
    names = [f"x{i}" for i in range(8)]
    square = " + ".join(f"({name} - 0.2 - 0.1*t)^2" for name in names)
    domain = axes(**dict.fromkeys(names, (-1, 1)))
    peak = problem(domain, f"1 + exp(-({square}) / 0.005)", equation={"velocity": [0.1] * 8})
    solved = Solved(peak | {"boundary": dirichlet(1)}, tolerance=2e-2)
    near = 0.3 + 0.03 * np.random.default_rng(0).normal(size=(2000, 8))
    assert solved.last.converged
    assert np.abs(solved(near) - solved.truth(near)).max() < 0.03
    assert solved.rms() < 1e-4


def test_a_narrow_peak_that_is_not_resolved_is_reported():
    document = problem(
        axes(True, x=(0, 1), y=(0, 1)),
        "sin(2*pi*x) + exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-8)",
        equation={"velocity": [0, 0]},
    )
    last = Solved(document, network={"layers": [2]}).last
    assert last.converged is False
    assert "narrow feature is not resolved" in " ".join(last.warnings)


def test_a_jump_stays_sharp_and_within_its_bounds():
    box = "where(abs(x - t/2 - 0.3) < 0.1, 2, 1)"
    solved = Solved(
        problem(axes(True, x=(0, 1)), box, equation={"velocity": [0.5]}), tolerance=0.03
    )
    values = solved(solved.points())
    assert (values.min(), values.max()) == (1, 2)
    assert np.abs(values - solved.truth(solved.points())).mean() < 3e-3


def test_a_level_set_is_measured_by_its_misplaced_volume():
    document = problem(
        axes(x=(-1, 1), y=(-1, 1)) | {"inside": "1 - x^2 - y^2"},
        "(x*cos(w*t) + y*sin(w*t) - 0.4)^2 + (y*cos(w*t) - x*sin(w*t))^2 - 0.09",
        definitions={"w": "3*(1 - x^2 - y^2)"},
        equation={"velocity": ["-w*y", "w*x"]},
        level_set=True,
    )
    solved = Solved(document, tolerance=1e-2, targets="previous")
    points = solved.points(100_000)
    inside = solved.truth(points) < 0
    misplaced = ((solved(points) < 0) != inside).sum() / inside.sum()
    assert solved.last.converged
    assert solved.last.settings["sampling"] == "zero-set"
    assert misplaced < 1e-2
    assert solved.estimate["relative"] == pytest.approx(misplaced, rel=0.7, abs=1e-3)


@pytest.mark.parametrize("targets", ["previous", "grid"])
def test_a_closed_problem_keeps_its_mass(targets):
    document = {
        "domain": axes(x=(-1, 1)),
        "equation": {"form": "conservative", "velocity": ["0.2 - x"], "diffusion": 0.2},
        "initial": "1 + x/2",
        "boundary": {"default": {"type": "no-flux"}},
        "time": {"end": 0.4, "save": [0.2]},
    }
    steps = Solved(document, tolerance=5e-2, targets=targets).steps
    masses = [step.snapshot["mass"] for step in steps if step.snapshot]
    assert masses == pytest.approx([2, 2, 2], rel=1e-3)


def test_a_value_that_switches_on_ends_a_step():
    document = problem(
        axes(x=(0, 3)),
        "erfc(x / sqrt(4*max(t - 0.93, 1e-30)))",
        equation={"velocity": [0], "diffusion": 1},
        boundary={"x-": {"type": "dirichlet", "value": "t > 0.93"}},
        initial=0,
    )
    solved = Solved(document, tolerance=2e-2, targets="previous").check()
    assert min(abs(step.time - 0.93) for step in solved.steps) < 1e-9


def test_a_step_may_diffuse_further_than_the_domain_is_wide():
    document = problem(
        axes(x=(0, 1)),
        "x + sin(pi*x)*exp(-pi^2*t)",
        equation={"velocity": [0], "diffusion": 1},
        boundary=dirichlet("x"),
    )
    assert Solved(document, steps=1).rms() < 5e-4


def test_a_tabulated_velocity_agrees_with_its_formula():
    grid = np.linspace(1, 0, 41)
    document = problem(
        axes(x=(0, 1)),
        "sin(3*((1 + x)*exp(-t) - 1))",
        end=0.5,
        tables={"wind": {"coordinates": [grid.tolist()], "values": (1 + grid).tolist()}},
        equation={"velocity": ["wind(x)"]},
        boundary=dirichlet("sin(3*(exp(-t) - 1))"),
    )
    assert Solved(document).check().rms() < 1e-3


def test_a_solution_that_overflows_fails():
    growing = problem(axes(x=(0, 1)), "1 + x", equation={"velocity": [0], "decay": -1000})
    with pytest.raises(SolveError, match="not finite"):
        Solved(growing)


def test_a_network_that_is_no_better_than_a_constant_fails():
    ripples = problem(axes(x=(0, 1)), "sin(400*x^2)", equation={"velocity": [0]})
    with pytest.raises(SolveError, match="no better than a constant"):
        Solved(ripples, network={"layers": [1]})
