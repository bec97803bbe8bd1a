"""What the methods on the equation's residual would ignore, or cannot do, is refused."""

import pytest

from solver.problem import parse_problem

METHODS = ["pinn", "discrete-pinn", "neural-galerkin"]


@pytest.mark.parametrize("method", METHODS)
def test_what_only_a_semi_lagrangian_method_has_is_refused(faults, method):
    settings = {"targets": "previous", "diffusion_order": 1, "direction": "backward"}
    settings |= {"sampling": "zero-set", "points": 10}
    found = faults(solver={"method": method, **settings}, level_set=True)
    assert found.keys() == {"/level_set", *(f"/solver/{name}" for name in settings)}
    assert all(f"'{method}'" in detail for detail in found.values())


@pytest.mark.parametrize(
    ("settings", "pointer", "refusing"),
    [
        ({"steps": 10}, "/solver/steps", METHODS[:1]),
        ({"optimizer": "adam"}, "/solver/optimizer", METHODS[1:]),
        ({"network": {"layers": [70, 70]}}, "/solver/network/layers", METHODS[1:]),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_a_setting_that_only_some_take(document, faults, method, settings, pointer, refusing):
    solver = {"method": method, **settings}
    if method in refusing:
        assert faults(solver=solver).keys() == {pointer}
    else:
        assert parse_problem(document(solver=solver)).settings.method == method


def test_too_many_dimensions_are_refused(faults):
    parameters = [{"name": f"p{i}", "min": 0, "max": 1} for i in range(15)]
    assert "'nsl'" in faults(parameters=parameters, solver={"method": "pinn"})["/solver/method"]
