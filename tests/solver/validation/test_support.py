"""What the solver cannot do right is refused, and what merely looks like it is not."""

import pytest

from solver.problem import parse_problem


def test_a_jump_in_the_diffusion_is_refused_with_its_place(faults):
    found = faults(equation__diffusion="where(y < 0.37, 1, 2)", solver={"method": "pinn"})
    assert "y = 0.37" in found["/equation/diffusion"]


@pytest.mark.parametrize(
    "inside", ["abs(y - 0.37) < 1e-5", "0.37 < y < 0.37001", "(x - 0.6)^2 + (y - 0.37)^2 < 1e-8"]
)
def test_a_thin_layer_or_a_small_inclusion_is_a_jump_too(faults, inside):
    found = faults(equation__diffusion=f"where({inside}, 1e-6, 1)", solver={"method": "pinn"})
    assert "jumps" in found["/equation/diffusion"]


def test_a_jump_in_a_conservative_velocity_is_refused(faults):
    found = faults(equation__form="conservative", equation__velocity=["1 + (x > 0.5)", 0])
    assert "x = 0.5" in found["/equation/velocity/0"]


def test_a_jump_where_a_periodic_axis_joins_is_refused(faults):
    ring = [{"name": "x", "min": 0, "max": 1, "periodic": True}]
    found = faults(domain__axes=ring, equation={"diffusion": "1 + x"}, solver={"method": "pinn"})
    assert "periodic" in found["/equation/diffusion"]


def test_a_wall_without_a_slope_is_refused(faults):
    assert "no slope" in faults(domain__inside="max(0, 0.5 - x^2 - y^2)")["/domain/inside"]


@pytest.mark.parametrize(
    "equation",
    [
        {"velocity": ["1 + (x > 0.5)", 0]},
        {"velocity": ["sign(y - 0.5)", 0], "form": "conservative"},
        {"velocity": [0, 0], "diffusion": "where(x < 0.5, 1, 2*x)"},
        {"velocity": [0, 0], "diffusion": "where(x < 0.5, 0, sqrt(x - 0.5))"},
        {"velocity": [0, 0], "diffusion": ["1 + (y > 0.5)", "where(t < 0.5, 1, 2)"]},
    ],
)
def test_jumps_that_are_not_differentiated_are_accepted(document, equation):
    assert len(parse_problem(document(equation=equation, solver={"method": "pinn"})).velocity) == 2


def test_settings_that_would_outgrow_the_memory_are_refused(faults):
    solver = {
        "network": {"layers": [100, 100]},
        "optimizer": "natural-gradient",
        "points": 3_000_000,
    }
    assert faults(solver=solver).keys() == {"/solver/optimizer", "/solver/points"}


def test_a_positive_network_cannot_take_a_negative_boundary_value(faults):
    boundary = {"x-": {"type": "dirichlet", "value": -1}}
    found = faults(boundary=boundary, solver={"network": {"positive": True}})
    assert "negative Dirichlet" in found["/solver/network/positive"]
