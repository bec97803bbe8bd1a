"""A user's choices are obeyed, and the result does not depend on what it should not."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from solver.methods import solve
from solver.problem import compile_problem, parse_problem
from solver.solution import evaluate
from solver.solution.files import saved
from tests.support.solving import Solved, axes

PULSE = {
    "domain": axes(x=(0, 2)),
    "definitions": {"pulse": "1.1 + exp(-((1 + x)*exp(-t) - 1.2)^2 / 0.1)"},
    "equation": {"velocity": ["1 + x"]},
    "initial": "pulse",
    "exact": "pulse",
    "boundary": {"x-": {"type": "dirichlet", "value": "pulse"}},
    "time": {"end": 0.5},
    "solver": {"tolerance": 1e-2},
}
WAVE = {
    "domain": axes(True, x=(-1, 1), y=(-1, 1), z=(-1, 1)),
    "equation": {"velocity": [1, 1, 1], "diffusion": 0.1},
    "initial": "2 + sin(pi*(x + y + z))",
    "exact": "2 + sin(pi*(x + y + z - 3*t)) * exp(-0.3*pi^2*t)",
    "time": {"end": 0.25},
}
STIRRED = {
    "domain": axes(True, x=(0, "2*pi")),
    "equation": {"velocity": ["sin(x)"]},
    "initial": "cos(x)",
    "exact": "cos(2*atan(tan(x/2)*exp(-t)))",
    "time": {"end": 1.5, "save": [0.5]},
    "solver": {"tolerance": 1e-2},
}


def reported(document, **choice):
    """Solve with some settings, which the result must name."""
    solved = Solved(document, **choice).check()
    for name, value in choice.items():
        used = solved.last.settings[name]
        assert used | value == used if name == "network" else used == value
    return solved


@pytest.mark.parametrize(
    "choices",
    [
        [{"targets": "traced"}, {"targets": "previous"}],
        [{"direction": "backward"}, {"direction": "forward"}],
        [{"targets": "previous"}, {"direction": "forward", "targets": "previous"}],
        [{"optimizer": "natural-gradient"}, {"optimizer": "adam"}],
        [{"points": 700}, {"points": 900}],
        [{"sampling": "uniform"}, {"sampling": "gradient"}, {"sampling": "zero-set"}],
        [{"precision": "float32"}, {"precision": "float64"}],
    ],
    ids=str,
)
def test_each_choice_gives_a_network_of_its_own(choices):
    # A seed repeats a solve, so a choice that was ignored would give the bytes of another.
    assert len({reported(PULSE, **choice).last.network for choice in choices}) == len(choices)


def test_given_steps_are_taken():
    times = [step.time for step in reported(PULSE, steps=3).steps]
    assert times == pytest.approx(np.linspace(0, 0.5, 4))


def test_every_fit_has_the_given_points():
    assert {step.metrics["points"] for step in Solved(PULSE, points=700).steps} - {0} == {700}


@pytest.mark.parametrize("activation", ["tanh", "sin", "hat"])
def test_the_stored_network_has_the_given_activation(activation):
    head = reported(PULSE, network={"activation": activation}).network().head
    assert set(head.activations[:-1]) == {activation}


def test_the_stored_network_has_the_given_layers_and_skip_links():
    head = reported(PULSE, network={"layers": [9, 7], "residual": True}).network().head
    assert ([len(weight) for weight in head.weights], head.residual) == ([9, 7, 1], True)


def test_a_positive_network_is_positive_by_its_last_layer():
    network = reported(PULSE, network={"positive": True}).network()
    assert (network.head.activations[-1], network.offset) == ("softplus", 0)
    assert network.scale > 0


@pytest.mark.parametrize(("targets", "inherited"), [("previous", 0.5), ("traced", 0)])
def test_only_previous_targets_inherit_the_error_of_an_earlier_network(targets, inherited):
    equation, exact = {"velocity": [1], "source": "cos(x)"}, "sin(x) + cos(x - t) - sin(x - t)"
    document = STIRRED | {"equation": equation, "exact": exact, "time": {"end": 0.5}}
    solved = Solved(document, targets=targets)
    start = solved.network(0)
    raised = dataclasses.replace(start, offset=start.offset + 0.5)
    first = dataclasses.replace(solved.steps[0], network=saved([(0.0, raised)]))
    solved.steps = [first, *solve(solved.problem, resume=[first])]
    points = solved.points()
    assert np.mean(solved(points) - solved.truth(points)) == pytest.approx(inherited, abs=0.02)


def test_fixed_layers_mean_one_plain_network():
    staged, plain = Solved(STIRRED).check(), Solved(STIRRED, network={"layers": [8, 8]}).check()
    assert staged.last.settings["network"]["stages"]
    assert staged.network().stages
    named = plain.last.settings["network"]
    assert (named["layers"], named["stages"]) == ([8, 8], [])
    assert [len(weight) for weight in plain.network().head.weights] == [8, 8, 1]
    assert not plain.network().stages


def with_foot(rate):
    """`STIRRED` with the foot of the velocity `rate * sin(x)`."""
    foot = f"2*atan2(sin(x/2)*exp(-{rate}*dt), cos(x/2))"
    return STIRRED | {"equation": {"velocity": ["sin(x)"], "foot": [foot]}}


def test_a_closed_form_foot_gives_the_solution():
    assert Solved(with_foot(1), network={"layers": [8, 8]}).check().rms() < 1e-2


def test_a_closed_form_foot_is_followed_in_place_of_the_velocity():
    # Submission would refuse a foot that disagrees with the velocity. Here it shows which is used.
    solver = {"tolerance": 1e-2, "max_seconds": 600, "network": {"layers": [8, 8]}}
    problem = compile_problem(with_foot(0.5) | {"solver": solver})
    *_, last = solve(problem)
    x = np.linspace(0, 2 * np.pi, 200)
    values, _ = evaluate(problem, last.network, 1.5, 1.5, x[:, None])
    assert np.abs(values - np.cos(2 * np.arctan(np.tan(x / 2) * math.exp(-0.75)))).max() < 0.05


def test_a_positive_network_is_positive_where_the_solution_vanishes():
    bump = "exp(-(x - t)^2/0.02)"
    document = PULSE | {"domain": axes(True, x=(-1, 2)), "boundary": {}, "initial": bump}
    solved = Solved(
        document | {"equation": {"velocity": [1]}, "exact": bump}, network={"positive": True}
    )
    assert solved.check()(solved.points()).min() >= 0


@pytest.mark.parametrize("enforcement", ["strong", "weak"])
def test_dirichlet_values_that_vary_in_time_with_diffusion(enforcement):
    wave = "sin(x + y/2 - t) * exp(-0.125*t)"
    document = {
        "domain": axes(x=(0, 2), y=(0, 1)),
        "equation": {"velocity": [1, 0], "diffusion": 0.1},
        "initial": wave,
        "exact": wave,
        "boundary": {"default": {"type": "dirichlet", "value": f"{wave} + x*(2 - x)*y*(1 - y)"}},
        "time": {"end": 0.2},
        "solver": {"targets": "previous"},
    }
    solved = Solved(document, tolerance=1e-2, boundary_enforcement=enforcement).check()
    edge = np.array([[0, 0.3], [2, 0.9], [0.7, 0], [1.1, 1], [2, 1]])
    for time in (0.2, 0.137):
        missed = np.abs(solved(edge, time) - solved.truth(edge, time)).max()
        assert missed < (1e-9 if enforcement == "strong" else 2e-2)


def test_too_few_steps_give_a_warning_that_names_them():
    solved = Solved(WAVE, steps=4, diffusion_order=1)
    assert solved.last.converged is False
    assert "'solver.steps'" in solved.last.warnings[0]
    assert solved.estimate["rms"] == pytest.approx(solved.rms(), rel=0.3)
    assert Solved(WAVE, steps=4, diffusion_order=2).rms() < solved.rms() / 5


def test_too_small_a_network_gives_a_warning_that_names_it():
    last = Solved(PULSE, tolerance=1e-5, network={"layers": [2], "activation": "sin"}).last
    assert last.converged is False
    assert "'solver.network.layers'" in last.warnings[0]


def test_a_short_budget_still_reaches_the_end_and_is_named():
    last = Solved(WAVE, tolerance=1e-12, max_seconds=2).last
    assert (last.time, last.converged) == (0.25, False)
    assert "'solver.max_seconds'" in last.warnings[0]


def test_inflow_without_a_condition_gives_a_warning():
    (warning,) = Solved(PULSE | {"boundary": {}}).last.warnings
    assert "enters through 'x-'" in warning


def test_a_seed_fixes_the_result_and_exact_does_not_touch_it():
    first = Solved(PULSE, seed=1).last.network
    assert Solved(PULSE | {"exact": "x"}, seed=1).last.network == first
    assert Solved(PULSE, seed=2).last.network != first


@pytest.mark.parametrize("document", [PULSE, WAVE, STIRRED], ids=["refit", "diffusion", "stages"])
def test_a_solve_resumes_from_its_stored_steps(document):
    solved = Solved(document, **({"tolerance": 1e-5} if document is WAVE else {}))
    kept = [dataclasses.replace(step) for step in solved.steps[: (len(solved.steps) + 1) // 2]]
    rest = list(solve(solved.problem, resume=kept))
    assert [step.index for step in kept + rest] == list(range(len(kept + rest)))
    solved.steps = kept + rest
    solved.check()
    assert list(solve(solved.problem, resume=solved.steps)) == []


@pytest.mark.parametrize("document", [PULSE, WAVE, STIRRED], ids=["refit", "diffusion", "stages"])
def test_every_tensor_follows_the_device(document):
    # A tensor made without naming its device lands on "meta", and cannot mix with the others.
    problem = parse_problem(document)
    with torch.device("meta"):
        *_, last = solve(problem, device="cpu")
    assert last.converged
    assert last.settings["device"] == "cpu"


def test_progress_goes_on_after_resuming():
    solved, seen = Solved(STIRRED), []
    list(solve(solved.problem, resume=solved.steps[:-1], on_progress=seen.append))
    assert seen[0].fraction == pytest.approx(solved.steps[-2].time / 1.5)


def test_progress_only_moves_forward():
    seen = []
    list(solve(parse_problem(STIRRED), on_progress=seen.append))
    fractions = [progress.fraction for progress in seen]
    assert fractions == sorted(fractions)
    assert 0 <= fractions[0] < fractions[-1] < 1


def scaled(length, duration, height, background):
    wave = "sin(2*x/L - t/T) * exp(-0.4*t/T) * exp(-t/T)"
    return {
        "domain": axes(x=(0, length)),
        "definitions": {"L": length, "T": duration, "H": height, "B": background * height},
        "equation": {
            "velocity": ["0.5*L/T"],
            "diffusion": "0.1*L^2/T",
            "decay": "1/T",
            "source": "B/T",
        },
        "initial": f"B + H*{wave}",
        "exact": f"B + H*{wave}",
        "boundary": {"default": {"type": "dirichlet", "value": f"B + H*{wave}"}},
        "time": {"end": "0.2*T"},
        "solver": {"tolerance": 1e-2},
    }


UNITS = st.sampled_from([1e-6, 1.0, 1e6])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(length=UNITS, duration=UNITS, height=UNITS, background=st.sampled_from([0, 300]))
def test_units_do_not_matter(length, duration, height, background):
    solved = Solved(scaled(length, duration, height, background), targets="previous").check()
    assert solved.rms() / height < 3e-3
