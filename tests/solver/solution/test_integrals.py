"""Integrals and peaks of known solutions, which stand in for a network."""

import math
from functools import partial

import pytest
import torch

from solver.problem import compile_problem
from solver.solution import Solution
from solver.solution.integrals import Quadrature, integrated
from solver.solution.slices import sliced
from solver.transport.step import Transport

NAMES = [f"x{i}" for i in range(8)]
# It fills 4e-12 of its box, and by t = 1 has moved ten of its widths along each axis.
PEAK = {
    "domain": {"axes": [{"name": name, "min": -1, "max": 1} for name in NAMES]},
    "parameters": [{"name": "c", "min": 0.2, "max": 0.4}],
    "definitions": {"s": "0.0004 + 0.0005*t", "r": "+".join(f"({n} - c*t)^2" for n in NAMES)},
    "equation": {"velocity": ["c"] * 8, "diffusion": 0.00025},
    "exact": "1 + (0.0004/s)^4 * exp(-r / (2*s))",
}
BALL = {
    "domain": {
        "axes": [{"name": name, "min": -1, "max": 1} for name in "xyz"],
        "inside": "1 - x^2 - y^2 - z^2",
    },
    "equation": {"velocity": [0.3, 0, 0]},
    "exact": "sqrt((x - 0.3*t)^2 + y^2 + z^2) - 0.02",
}


def known(document):
    problem = compile_problem(document | {"initial": document["exact"], "time": {"end": 1}})
    return Solution(Transport(problem), None, 1.0, 1.0, partial(problem.exact, 1.0))


def assert_within_its_error(estimate, truth, most):
    assert ((estimate.value - truth).abs() <= 5 * estimate.error).all()
    assert (estimate.error <= most).all()


def test_a_narrow_peak_in_eight_dimensions_is_integrated():
    wanted = Quadrature({"c": 0.3}, ["x2"], bins=20, samples=2**16, background=1)
    found, mass = integrated(known(PEAK), wanted), (2 * math.pi * 0.0004) ** 4
    assert_within_its_error(found.mass, mass, 0.02 * mass)
    assert_within_its_error(found.mean, 0.3, 1e-3)
    assert_within_its_error(found.covariance, 0.0009 * torch.eye(8), 3e-5)
    edges, marginal = found.marginals["x2"]
    truth = torch.special.ndtr((edges - 0.3) / 0.03).diff() * mass / 0.1
    assert (marginal.value - truth).abs().max() < 0.05 * truth.max()


def test_a_small_level_set_has_its_volume_and_centroid():
    found = integrated(known(BALL | {"level_set": True}), Quadrature({}, [], 1, 2**15))
    volume = 4 / 3 * math.pi * 0.02**3
    assert_within_its_error(found.enclosed_volume, volume, 0.02 * volume)
    assert_within_its_error(found.mean, torch.tensor([0.3, 0, 0]), 1e-3)


def test_errors_are_as_large_as_the_scatter_between_seeds():
    ball = known(BALL | {"exact": 1})
    found = [integrated(ball, Quadrature({}, [], 1, 1024, seed=seed)).mass for seed in range(12)]
    scores = torch.stack([(mass.value - 4 / 3 * math.pi) / mass.error for mass in found])
    assert 0.4 < scores.square().mean().sqrt() < 2


def radial(system, exact, **domain):
    axes = [{"name": "r", "min": 0, "max": 2}]
    return {
        "domain": {"coordinates": system, "axes": axes, **domain},
        "equation": {},
        "exact": exact,
    }


def test_integrals_use_the_true_volume():
    sphere = radial("spherical", "c*r") | {"parameters": [{"name": "c", "min": 0, "max": 4}]}
    found = integrated(known(sphere), Quadrature({"c": 3}, ["r"], 2, 2**14, level=2))
    assert_within_its_error(found.mass, 48 * math.pi, 0.1)
    assert_within_its_error(found.enclosed_volume, 4 / 3 * math.pi * (2 / 3) ** 3, 0.01)
    assert_within_its_error(found.mean, 1.6, 1e-3)
    assert_within_its_error(found.marginals["r"][1], torch.tensor([3, 45]) * math.pi, 0.1)
    axes = [{"name": "lon", "min": 0, "max": 90}, {"name": "lat", "min": 30, "max": 90}]
    cap = radial("geographic", 1, axes=axes)
    area = math.pi / 4 * 6371e3**2
    assert_within_its_error(
        integrated(known(cap), Quadrature({}, [], 1, 2**14)).mass, area, 1e-3 * area
    )


def test_integrals_and_slices_keep_to_the_region_of_interest():
    disc = known(radial("cylindrical", "r", interest={"r": [0.5, 1]}))
    found = integrated(disc, Quadrature({}, ["r"], 2, 2**12))
    assert_within_its_error(found.mass, 2 * math.pi / 3 * (1 - 0.125), 1e-2)
    assert found.marginals["r"][0].tolist() == [0.5, 0.75, 1]
    assert sliced(disc, {"r": 3}).values.tolist() == [0.5, 0.75, 1]
    part = BALL | {"domain": BALL["domain"] | {"interest": {"x": [-0.5, 0]}}, "exact": "exp(9*x)"}
    assert sliced(known(part), {"y": 3, "z": 3}).at == pytest.approx({"x": 0}, abs=1e-3)


def test_the_narrow_plume_of_a_point_source_is_found():
    plume = {
        "domain": {"axes": BALL["domain"]["axes"]},
        "parameters": [{"name": "c", "min": 0.2, "max": 0.4}],
        "equation": {"diffusion": 1e-6, "point_sources": [{"at": ["c", 0.1, -0.7], "rate": 1}]},
        "exact": "t*exp(-((x - c)^2 + (y - 0.1)^2 + (z + 0.7)^2) / 4e-6)",
    }
    found, mass = (
        integrated(known(plume), Quadrature({"c": 0.3}, [], 1, 2**15)),
        (4e-6 * math.pi) ** 1.5,
    )
    assert_within_its_error(found.mass, mass, 0.02 * mass)
    assert sliced(known(plume), {"z": 3}, {"c": 0.3}).at == pytest.approx(
        {"x": 0.3, "y": 0.1, "c": 0.3}, abs=1e-3
    )


def test_a_slice_finds_a_narrow_peak_for_the_given_parameter():
    cut = sliced(known(PEAK), {"x0": 81}, {"c": 0.25})
    assert list(cut.at.values()) == pytest.approx([0.25] * 8, abs=1e-3)
    assert cut.axes["x0"][cut.values.argmax()] == pytest.approx(0.25)


def test_a_slice_of_a_level_set_passes_through_its_inside():
    cut = sliced(known(BALL | {"level_set": True}), {"y": 5, "z": 3})
    assert cut.at == pytest.approx({"x": 0.3}, abs=1e-3)
    assert cut.values[2, 1] == pytest.approx(-0.02, abs=1e-3)
    assert math.isnan(cut.values[0, 0])
