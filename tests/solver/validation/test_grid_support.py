"""What the method `grid` refuses, and when it is advised."""

import pytest

from solver import examples
from solver.errors import InvalidInputError
from solver.problem import parse_problem
from solver.validation.grid_advice import advice
from tests.support.solving import axes


def wave(d, **solver):
    names = [f"x{i}" for i in range(d)]
    return {
        "domain": axes(True, **dict.fromkeys(names, (-1, 1))),
        "equation": {"velocity": [1] * d},
        "initial": f"sin(pi*({' + '.join(names)}))",
        "time": {"end": 1},
        "solver": solver,
    }


def grid(d, **solver):
    return wave(d, method="grid", **solver)


LEAKY_DISK = {
    "domain": axes(x0=(-1, 1), x1=(-1, 1)) | {"inside": "1 - x0^2 - x1^2"},
    "equation": {"velocity": [0, 0], "diffusion": 0.1},
    "boundary": {"wall": {"type": "robin", "coefficient": 1, "value": 0}},
}


@pytest.mark.parametrize(
    ("document", "pointer", "words"),
    [
        (grid(12), "method", "8^12 = 6.87e+10 nodes. That is 275 GB"),
        (grid(8), "method", "To hold 'initial' within 0.001, a grid needs about"),
        (grid(3, nodes=[1000] * 3), "nodes", "1000 x 1000 x 1000 = 1e+09 nodes. That is 4 GB"),
        (grid(2, points=4_000_000, steps=100), "points", "at each of 101 times"),
        (grid(2, nodes=[20]), "nodes", "one count for each of x0, x1"),
        (grid(2, nodes=[20, 4]), "nodes/1", "from 8 to 4,096 nodes along x1"),
        (grid(2, points=30), "points", "at least 64 points"),
        (grid(1, nodes=[20], points=20), "points", "Leave 'points' out"),
        (grid(1, optimizer="adam"), "optimizer", "no use for"),
        (grid(1, network={"layers": [4]}), "network", "no use for"),
        (grid(1, direction="forward"), "direction", "backward only"),
        (grid(1, targets="traced", steps=4), "steps", "needs no steps"),
        (grid(2, diffusion_order=1) | LEAKY_DISK, "method", "curved wall"),
        (
            examples.load("landau-damping") | {"solver": {"nodes": [9, 9]}},
            "nodes",
            "Only the method",
        ),
        (wave(1, nodes=[20]), "nodes", "Only the method 'grid'"),
    ],
)
def test_a_refusal_names_the_setting(document, pointer, words):
    with pytest.raises(InvalidInputError) as caught:
        parse_problem(document)
    (fault,) = caught.value.faults
    assert fault.pointer == f"/solver/{pointer}"
    assert words in fault.detail


def test_a_coarse_grid_may_be_asked_for_where_a_fine_one_is_refused():
    assert parse_problem(grid(8, nodes=[8] * 8)).settings.nodes == [8] * 8


@pytest.mark.parametrize(
    ("document", "advised"),
    [
        (wave(1, optimizer="adam"), True),
        (wave(3), True),
        (wave(5), False),
        (grid(1), False),
        (wave(2) | LEAKY_DISK, True),
        (wave(2) | {"initial": "x0^2 + x1^2 < 0.25"}, False),
        (wave(3) | {"initial": "exp(-(x0^2 + x1^2 + x2^2) / 1e-4)"}, False),
        (wave(2) | {"equation": {"velocity": ["3*sin(pi*x1)", "3*sin(pi*x0)"]}}, False),
    ],
    ids=["line", "cube", "five", "chosen", "walled", "jump", "peak", "filaments"],
)
def test_a_grid_is_advised_only_where_it_would_pay(document, advised):
    assert bool(advice(document, parse_problem(document))) == advised
