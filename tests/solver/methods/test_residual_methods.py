"""The methods `pinn`, `discrete-pinn` and `neural-galerkin`, against exact solutions."""

import re
from dataclasses import replace

import pytest
import torch

from solver.errors import SolveError
from solver.methods import solve
from solver.problem import parse_problem
from tests.support.solving import Solved, axes

EXPLICIT = ["discrete-pinn", "neural-galerkin"]
METHODS = ["pinn", *EXPLICIT]
SMALL = {"layers": [8, 8]}


def known(exact, end, **more):
    return {"initial": exact, "exact": exact, "time": {"end": end}, **more}


WAVE = known(
    "2 + sin(x - t) * exp(-0.2*t)",
    1,
    domain=axes(True, x=(0, "2*pi")),
    equation={"velocity": [1], "diffusion": 0.2},
)
# A wave of unknown speed flows in through a Dirichlet side, and out through a free one.
INFLOW = known(
    "sin(3*(x - a*t))",
    0.5,
    domain=axes(x=(0, 1)),
    parameters=[{"name": "a", "min": 0.5, "max": 1}],
    equation={"velocity": ["a"]},
    boundary={"x-": {"type": "dirichlet", "value": "sin(-3*a*t)"}},
)
ROD = known(
    "x + exp(-0.1*t) * cos(x - 0.5)",
    1,
    domain=axes(x=(0, 2)),
    equation={"velocity": [0], "diffusion": 0.1},
    boundary={
        "x-": {"type": "dirichlet", "value": "exp(-0.1*t) * cos(0.5)"},
        "x+": {"type": "neumann", "value": "1 - exp(-0.1*t) * sin(1.5)"},
    },
)
PULSE = known(
    "exp(8*(cos(x - t) - 1))", 6, domain=axes(True, x=(0, "2*pi")), equation={"velocity": [1]}
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("document", [WAVE, ROD], ids=["periodic", "walls"])
def test_diffusion_is_solved_and_its_error_known(method, document):
    solved = Solved(document, method=method, tolerance=5e-3, network=SMALL).check()
    assert solved.estimate["rms"] <= 5 * solved.rms()
    assert solved.rms(0.37) < 5e-3


@pytest.mark.parametrize("method", METHODS)
def test_inflow_with_a_parameter_is_solved_and_resumed(method):
    solved = Solved(INFLOW, method=method, tolerance=1e-2, network=SMALL).check()
    # A tensor made without naming its device lands on "meta", and cannot mix with the others.
    with torch.device("meta"):
        rest = list(solve(solved.problem, device="cpu", resume=solved.steps[:-3]))
    assert [step.time for step in rest] == [step.time for step in solved.steps[-3:]]
    assert rest[-1].converged
    assert rest[-1].settings["targets"] is None
    error = rest[-1].snapshot["exact_error"]["rms"]
    assert error == pytest.approx(solved.rms(), rel=0.05 if method == "pinn" else 0.5)


def test_a_source_is_followed_from_a_constant_start():
    equation = {"velocity": [0], "source": "exp(4*(cos(x) - 1))"}
    document = known("t * exp(4*(cos(x) - 1))", 1, domain=WAVE["domain"], equation=equation)
    Solved(document, method="neural-galerkin", tolerance=1e-2, network=SMALL).check()


@pytest.mark.parametrize("method", EXPLICIT)
def test_given_steps_are_taken_and_the_error_falls_with_them(method):
    settings = {"method": method, "tolerance": 1e-4, "network": SMALL}
    wave = known("sin(x - t)", 3, domain=WAVE["domain"], equation={"velocity": [1]})
    coarse, fine = (Solved(wave, steps=steps, **settings) for steps in (4, 8))
    assert fine.last.settings["steps"] == len(fine.steps) - 1 == 8
    assert coarse.rms() > 4 * fine.rms()
    assert not coarse.last.converged
    assert "'solver.steps' above 4" in coarse.last.warnings[0]


@pytest.mark.parametrize("method", EXPLICIT)
def test_an_unstable_run_names_its_time_step(method):
    with pytest.raises(SolveError, match=re.escape("time step of 2. Raise 'solver.steps' above 3")):
        Solved(PULSE, method=method, steps=3, tolerance=1e-2)


def test_a_spent_budget_that_forces_an_unstable_step_is_named():
    problem = parse_problem(PULSE | {"solver": {"method": "neural-galerkin", "tolerance": 0.01}})
    late = replace(next(solve(problem)), seconds=2 * problem.settings.max_seconds)
    with pytest.raises(SolveError, match=r"time step of .* Raise 'solver.max_seconds'"):
        list(solve(problem, resume=[late]))
