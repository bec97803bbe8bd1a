import math

import pytest
import torch

from solver.accuracy.norm import steepness
from solver.problem import compile_problem
from solver.problem.box import Box
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sampler
from solver.sampling.spectrum import plane_waves
from solver.tensors import Random
from tests.support.solving import axes

NAMES = [f"x{i}" for i in range(8)]
SQUARE = " + ".join(f"({name} - 0.3)^2" for name in NAMES)


def in_cube(initial, periodic=False):
    problem = compile_problem(
        {
            "domain": axes(periodic, **dict.fromkeys(NAMES, (-1, 1))),
            "equation": {"velocity": [0] * 8},
            "initial": initial,
            "time": {"end": 1},
        }
    )
    return problem.initial, Box(problem.domain)


def test_thinning_keeps_weighted_sums():
    rng = Random(0)
    values = rng.uniform(50_000) ** 8
    rows, chance = rng.thin(values + 0.01, 5000)
    assert len(rows.unique()) == 5000
    assert float((values[rows] / chance).sum()) == pytest.approx(float(values.sum()), rel=0.02)


@pytest.mark.parametrize(
    "peak",
    [
        f"exp(-({SQUARE}) / 0.002)",
        f"where({SQUARE} < 0.01, 1, 0)",
        f"max(0, 1 - 100*({SQUARE}))",
        f"1 - tanh(({SQUARE}) / 0.004)",
        f"1 / (1 + 500*({SQUARE}))^3",
        "(" + " and ".join(f"abs({name} - 0.3) < 0.05" for name in NAMES) + ")",
        " * ".join(f"exp(-({name} - 0.3)^2 / 0.002)" for name in NAMES),
        " * ".join(f"(abs({name} - 0.3) < 0.05)" for name in NAMES),
    ],
    ids=["gaussian", "ball", "cap", "tanh", "rational", "cube", "factors", "indicators"],
)
def test_a_narrow_peak_on_a_wavy_background_is_found(peak):
    formula, box = in_cube(f"sin(3*x0 + x1) + {peak}")
    particles = narrow_features(formula, 0.0, box, Random(0))
    assert (particles - 0.3).norm(dim=1).median() < 0.2


def test_a_broad_function_has_no_narrow_features():
    formula, box = in_cube("exp(-x0^2) + tanh(x1) + where(x2 > 0, 1, 0) + 1/(3 + x3)")
    assert narrow_features(formula, 0.0, box, Random(0)) is None


def test_weights_give_the_mass_of_a_peak_that_uniform_points_never_meet():
    formula, box = in_cube(f"exp(-({SQUARE}) / 0.002)")
    rng = Random(0)
    sampler = Sampler(box, narrow_features(formula, 0.0, box, rng))
    importance = steepness(lambda points: formula(0.0, points), box)
    sampler.refocus(importance, rng)
    sample = sampler.draw(20_000, importance, rng)
    mass = 2**8 * float(sample.weights @ formula(0.0, sample.points))
    assert mass == pytest.approx((math.pi * 0.002) ** 4, rel=0.1)


def test_plane_waves_are_found_with_their_phases():
    formula, box = in_cube("sin(pi*(x0 - 3*x7) + 1) + 0.3*cos(pi*(2*x2 + x3))", periodic=True)
    rows = plane_waves(lambda points: formula(0.0, points), box, 8, Random(0))
    points = box.domain.sample(100, seed=0)
    waves = torch.sin(points @ rows[:, :-1].T + rows[:, -1])
    assert torch.allclose(waves @ waves.new_tensor([1, 0.3]), formula(0.0, points), atol=1e-9)
