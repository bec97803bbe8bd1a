"""Vlasov-Poisson solves that are resumed, odd, or refused."""

import numpy as np
import pytest
import torch

from solver.errors import InvalidInputError
from solver.methods import solve
from solver.problem import parse_problem
from tests.support.plasmas import MAXWELLIAN, plasma, rms, wave, wave_on_a_grid
from tests.support.solving import Solved


def energies(steps):
    return np.array([step.metrics["electric_energy"] for step in steps])


@pytest.mark.parametrize("targets", ["traced", "previous"])
def test_a_resumed_solve_keeps_its_field(targets):
    solved = Solved(
        wave(0.3, 3) | {"time": {"end": 3, "save": [1]}}, tolerance=0.02, targets=targets
    )
    whole = solved.steps
    stop = next(step.index for step in whole if step.time == 1) + 2
    assert not whole[stop - 1].anchor
    rest = list(solve(solved.problem, resume=whole[:stop]))
    solved.steps = whole[:stop] + rest
    assert [(s.index, s.time) for s in solved.steps] == [(s.index, s.time) for s in whole]
    change = abs(energies(solved.steps) - energies(whole)).max()
    assert change <= (0 if targets == "traced" else 0.01 * energies(whole).max())
    nodes, u, _ = wave_on_a_grid(0.3, 3, steps=150)
    assert rest[-1].converged
    assert rms(solved(nodes) - u) <= 0.02 * u.std()


def test_every_tensor_follows_the_device():
    document = wave("a", 0.5, parameters=[{"name": "a", "min": 0, "max": 0.1}])
    problem = parse_problem(document | {"solver": {"tolerance": 0.1, "poisson": "pinn"}})
    with torch.device("meta"):
        *_, last = solve(problem, device="cpu")
    assert last.converged


def test_a_uniform_plasma_has_no_field():
    solved = Solved(plasma(MAXWELLIAN, 3), tolerance=0.02)
    assert solved.last.converged
    assert energies(solved.steps).max() < 1e-20


def test_a_cold_plasma_oscillates_at_the_root_of_its_density():
    # It swings by many times its own width in v, so no fixed background follows it.
    cold = "4 * exp(-(v/0.02)^2/2) / (0.02*sqrt(2*pi)) * (1 + 0.1*cos(x))"
    solved = Solved(plasma(cold, 1.5, "2*pi", speed=0.5), tolerance=0.05)
    times = np.array([step.time for step in solved.steps])
    expected = np.pi / 2 * (0.4 * np.cos(2 * times)) ** 2
    assert abs(energies(solved.steps) - expected).max() < 0.04 * expected.max()


def test_the_jump_of_a_water_bag_is_carried():
    solved = Solved(plasma("(abs(v) < 1) * (0.5 + 0.05*cos(x/2))", 3, speed=2), tolerance=0.06)
    assert solved.last.converged


def test_a_short_wave_is_not_missed():
    solved = Solved(plasma(f"{MAXWELLIAN} * (1 + 0.01*cos(9*x))", 0.1), tolerance=0.05)
    assert energies(solved.steps)[0] == pytest.approx(np.pi * (0.01 / 9) ** 2, rel=1e-3)


def test_close_saved_times_do_not_deepen_the_networks():
    times = {"end": 1, "save": [0.1, 0.2, 0.3, 0.4]}
    solved = Solved(wave(0.2, 1) | {"time": times}, tolerance=0.03)
    nodes, u, _ = wave_on_a_grid(0.2, 0.4, steps=20)
    assert solved.last.converged
    assert len(solved.last.settings["network"]["stages"]) <= 4
    assert rms(solved(nodes, 0.4) - u) <= 0.03 * u.std()


def test_one_plain_network_as_in_the_paper():
    solved = Solved(wave(0.1, 1), tolerance=0.03, targets="previous", network={"layers": [16, 16]})
    nodes, u, _ = wave_on_a_grid(0.1, 1, steps=50)
    assert solved.last.settings["network"]["layers"] == [16, 16]
    assert not any(solved.last.settings["network"]["stages"])
    assert rms(solved(nodes) - u) <= 0.03 * u.std()


@pytest.mark.parametrize(
    "document",
    [wave(0.01, 0.5, speed=3), plasma("exp(-(v/0.2)^2) * 3 * (1 + 0.9*cos(x/2))", 1.5, speed=1)],
    ids=["at the start", "once accelerated"],
)
def test_a_velocity_box_that_cuts_u_off_is_named(document):
    last = Solved(document, tolerance=0.02).last
    assert not last.converged
    assert any("cuts the distribution off" in text and "'v'" in text for text in last.warnings)


X, V = wave(0, 1)["domain"]["axes"]
FORM, LINEAR = {"form": "vlasov-poisson"}, {"velocity": [1, 0]}


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"domain": {"axes": [X | {"periodic": False}, V]}}, "/domain/axes/0/periodic", "periodic"),
        ({"domain": {"axes": [X, V, V | {"name": "w"}]}}, "/domain/axes", "3 axes"),
        ({"domain": {"axes": [X]}, "initial": 1}, "/domain/axes", "is 1 axis"),
        ({"domain": {"axes": [X, V | {"max": 2}]}}, "/domain/axes/1/max", "cuts the distribution"),
        ({"domain": {"axes": [X, V], "inside": "5 - v"}}, "/domain/inside", "Remove"),
        ({"initial": f"{MAXWELLIAN} * cos(x)"}, "/initial", "negative"),
        ({"initial": 0}, "/initial", "0 at every"),
        ({"initial": f"1e12 * {MAXWELLIAN}"}, "/time/end", "plasma units"),
        ({"time": {"end": 9}, "solver": {"steps": 4}}, "/solver/steps", "unstable"),
        ({"time": {"end": 1500}, "solver": {"max_seconds": 9}}, "/solver/max_seconds", "well over"),
        ({"equation": FORM | {"velocity": ["v", 0]}}, "/equation/velocity", "(v, E)"),
        ({"equation": FORM | {"diffusion": 1}}, "/equation/diffusion", "Remove"),
        ({"boundary": {"v-": {"type": "dirichlet", "value": 0}}}, "/boundary", "Remove"),
        ({"solver": {"direction": "forward"}}, "/solver/direction", "does not cover"),
        ({"equation": LINEAR, "solver": {"poisson": "pinn"}}, "/solver/poisson", "Only"),
    ],
)  # fmt: skip
def test_what_does_not_suit_the_form_is_refused(change, pointer, words):
    with pytest.raises(InvalidInputError) as caught:
        parse_problem(wave(0.1, 1) | change)
    ((found, detail),) = ((fault.pointer, fault.detail) for fault in caught.value.faults)
    assert found == pointer
    assert words in detail
