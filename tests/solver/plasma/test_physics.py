"""Vlasov-Poisson against linear theory, an independent grid solver, and what it must conserve."""

import numpy as np
import pytest

from benchmarks.plasma import growth_rate, rate_and_frequency
from solver import examples
from tests.support.plasmas import quantity, rms, wave, wave_on_a_grid
from tests.support.solving import Solved

AMPLITUDE, END = 0.3, 2


@pytest.fixture(scope="module")
def truth():
    return wave_on_a_grid(AMPLITUDE, END)


@pytest.fixture(scope="module")
def strong():
    return Solved(wave(AMPLITUDE, END), tolerance=3e-3)


def test_landau_damping():
    solved = Solved(examples.load("landau-damping") | {"time": {"end": 16}}, tolerance=0.01)
    rate, frequency = rate_and_frequency(solved.steps)
    assert solved.last.converged
    assert rate == pytest.approx(-0.153359, rel=0.01)
    assert frequency == pytest.approx(1.415662, rel=0.01)


def test_two_beams_grow():
    document = examples.load("two-stream") | {"time": {"end": 46}}
    solved = Solved(document, tolerance=0.2)
    assert growth_rate(solved.steps, 36, 46) == pytest.approx(0.225844, rel=0.02)


def test_u_density_and_field_are_right_and_know_their_errors(strong, truth):
    nodes, u, (x, density, field) = truth
    error = rms(strong(nodes) - u)
    assert strong.last.converged
    assert error <= 3e-3 * u.std()
    assert 0.5 * error <= strong.estimate["rms"] <= 5 * error
    for name, key, true in (("density", "density", density), ("E_x", "electric_field", field)):
        error = rms(quantity(strong, name, x) - true)
        assert 0.5 * error <= strong.estimate[key]["rms"] <= 3e-3 * AMPLITUDE


def test_between_steps(strong):
    nodes, u, (x, _, field) = wave_on_a_grid(AMPLITUDE, 1.234, steps=200)
    assert rms(strong(nodes, 1.234) - u) <= 3e-3 * u.std()
    assert rms(quantity(strong, "E_x", x, 1.234) - field) <= 3e-3 * AMPLITUDE


def test_u_is_never_negative(strong):
    assert min(strong(strong.points(), t).min() for t in (0, 0.7, END)) >= 0


def test_every_step_has_its_integrals(strong):
    length, electric = 4 * np.pi, np.pi * (2 * AMPLITUDE) ** 2
    l2_norm = np.sqrt(length * (1 + AMPLITUDE**2 / 2) / np.sqrt(4 * np.pi))
    assert [step.index for step in strong.steps] == list(range(strong.last.settings["steps"] + 1))
    assert strong.steps[0].metrics["electric_energy"] == pytest.approx(electric, rel=1e-4)
    assert strong.last.metrics["electric_energy"] < electric / 5
    for step in strong.steps:
        assert step.metrics["mass"] == pytest.approx(length, rel=1e-3)
        assert step.metrics["momentum"] == pytest.approx([0], abs=1e-3 * length)
        assert step.metrics["total_energy"] == pytest.approx(length / 2 + electric, rel=5e-3)
        assert step.metrics["l2_norm"] == pytest.approx(l2_norm, rel=1e-3)


@pytest.mark.parametrize("targets", ["traced", "previous"])
def test_second_order_in_time_and_the_estimate_sees_it(targets, truth):
    nodes, u, _ = truth
    errors = []
    for steps in (3, 6):
        solved = Solved(wave(AMPLITUDE, END), tolerance=2e-3, steps=steps, targets=targets)
        errors.append(rms(solved(nodes) - u))
        assert len(solved.steps) == steps + 1
        assert solved.estimate["rms"] == pytest.approx(errors[-1], rel=0.3)
        assert not solved.last.converged
        assert f"'solver.steps' above {steps}" in solved.last.warnings[0]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("targets", ["traced", "previous"])
def test_a_network_for_the_potential_agrees_with_the_fourier_transform(targets, strong, truth):
    nodes, u, (x, _, _) = truth
    solved = Solved(wave(AMPLITUDE, END), tolerance=3e-3, poisson="pinn", targets=targets)
    assert solved.last.converged
    assert solved.last.settings["poisson"] == "pinn"
    assert 0 < rms(quantity(solved, "E_x", x) - quantity(strong, "E_x", x)) <= 1e-3 * AMPLITUDE
    assert rms(solved(nodes) - strong(nodes)) <= 3e-3 * u.std()


def test_one_solve_covers_a_range_of_amplitudes():
    ranged = Solved(
        wave("a", END, parameters=[{"name": "a", "min": 0, "max": 0.4}]), tolerance=0.01
    )
    assert ranged.last.converged
    for amplitude in (0.05, 0.2, 0.35):
        alone = Solved(wave(amplitude, END), tolerance=0.01)
        points = alone.points()
        at = np.column_stack([points, np.full(len(points), amplitude)])
        assert rms(ranged(at) - alone(points)) <= ranged.estimate["rms"] + alone.estimate["rms"]
        fields = quantity(ranged, "E_x", at[:, [0, 2]]), quantity(alone, "E_x", at[:, 0])
        allowed = sum(solved.estimate["electric_field"]["rms"] for solved in (ranged, alone))
        assert rms(np.subtract(*fields)) <= allowed


def test_an_oblique_wave_in_four_dimensions_is_the_wave_on_a_line():
    positions = [
        {"name": "x", "min": 0, "max": "4*pi/0.6", "periodic": True},
        {"name": "y", "min": -1, "max": "4*pi/0.8 - 1", "periodic": True},
    ]
    velocities = [{"name": name, "min": -6, "max": 6} for name in ("p", "q")]
    initial = "exp(-(p^2 + q^2)/2) / (2*pi) * (1 + 0.1*cos(0.3*x - 0.4*y))"
    document = wave(0, 1) | {"domain": {"axes": positions + velocities}, "initial": initial}
    solved = Solved(document, tolerance=0.03)
    nodes, u, (along, _, field) = wave_on_a_grid(0.1, 1, steps=100)
    across = 0.7
    points = np.outer(nodes[:, 0], [0.6, -0.8, 0, 0]) + np.outer(nodes[:, 1], [0, 0, 0.6, -0.8])
    points += across * np.array([0, 0, 0.8, 0.6])
    inside = abs(points[:, 2:]).max(axis=1) < 6
    true = u * np.exp(-(across**2) / 2) / np.sqrt(2 * np.pi)
    assert solved.last.converged
    assert rms(solved(points[inside]) - true[inside]) < 0.02 * true.std()
    for name, share in (("E_x", 0.6), ("E_y", -0.8)):
        served = quantity(solved, name, np.outer(along, [0.6, -0.8]), 1)
        assert rms(served - share * field) < 0.03 * rms(field)
