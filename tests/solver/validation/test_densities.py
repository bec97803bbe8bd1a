"""What a density is refused, and who is advised to write one."""

import pytest

from solver import examples
from solver.errors import InvalidInputError
from solver.problem import parse_problem
from solver.validation.densities import WRITE_A_DENSITY
from solver.validation.grid_advice import advice
from tests.support.densities import fokker_planck, open_axis

AXES = [open_axis("x"), open_axis("v")]
CIRCLE = [open_axis("x", min=0, max=1, periodic=True), open_axis("v")]


def problem(drift=("v", "-v"), noise=1, axes=AXES, **changes):
    return fokker_planck(axes, list(drift), noise, "exp(-x^2 - v^2)") | changes


@pytest.mark.parametrize(
    ("document", "pointer", "words"),
    [
        (problem(["v", "-x - sign(v)"]), "/equation/drift", "jumps at v = 0"),
        (problem(["v", "where(v > 200, -1, 0)"]), "/equation/drift", "jumps at v = 200"),
        (
            fokker_planck([open_axis("x", size=3)], ["-sign(x - 2)"], 1, "exp(-sum(x^2))"),
            "/equation/drift",
            "jumps at x[1] = 2",
        ),
        (problem(["x", "-v"], axes=CIRCLE), "/equation/drift", "two ends"),
        (problem(noise=[0, "1 + (v > 1)"]), "/equation/noise", "jumps at v = 1"),
        (problem(noise=[0, "1 + abs(v - 2)"]), "/equation/noise", "kink at v = 2"),
        (problem(domain={"axes": AXES, "inside": "9 - x^2"}), "/domain/inside", "no wall"),
        (problem(domain={"axes": AXES, "interest": {"x": [0, 1]}}), "/domain/interest", "Remove"),
        (problem(solver={"optimizer": "adam"}), "/solver/optimizer", "Leave it out"),
        (problem(solver={"network": {"layers": [8] * 3}}), "/solver/network/layers", "2 layers"),
        (
            fokker_planck([open_axis("x", size=60)], ["-x^3"], 1, "exp(-sum(x^2))"),
            "/domain/axes",
            "linear",
        ),
    ],
)
def test_what_would_be_solved_wrongly_is_refused(document, pointer, words):
    with pytest.raises(InvalidInputError) as caught:
        parse_problem(document)
    ((found, detail),) = ((fault.pointer, fault.detail) for fault in caught.value.faults)
    assert found == pointer
    assert words in detail


@pytest.mark.parametrize("force", ["-sign(x) - v", "-abs(v)*v", "-v + (t > 0.5)", "-max(v, 0)"])
def test_a_drift_may_jump_where_it_is_not_differentiated(force):
    assert parse_problem(problem(["v", force])).form == "fokker-planck"


@pytest.mark.parametrize(("width", "advised"), [(1e-4, True), (0.03, True), (0.5, False)])
def test_a_narrow_blob_in_a_box_is_told_to_become_a_density(width, advised):
    document = examples.load("fokker-planck") | {
        "domain": {"axes": [{"name": "x", "size": 4, "min": -2, "max": 2}]},
        "equation": {"form": "conservative", "velocity": ["-x"]},
        "initial": f"exp(-sum((x - 1)^2)/(2*{width}^2))",
    }
    assert (WRITE_A_DENSITY in advice(document, parse_problem(document))) == advised
