import torch

from solver.budget import Allowance, Budget
from solver.fitting.data import Data
from solver.fitting.training import NEAR, Rules, Training
from solver.networks.building import Design, built
from solver.tensors import Random


def trained(function, design, goal, rules=None, share=1.0):
    rng = Random(0)

    def draw(count, _=None):
        x = 2 * rng.uniform(count, 1) - 1
        return Data(x, function(x), torch.full((count,), 1 / count, dtype=torch.float64))

    held = draw(1024)
    start = built(design, held.inputs, 1, None, rng)
    allowance = Allowance(Budget(1e6), share)
    return Training(draw, held, rules or Rules(), rng).run([start], goal, allowance)


SMALL = Design((2,), ("tanh", "identity"))


def test_a_network_that_stalls_is_widened():
    fit = trained(lambda x: torch.sin(8 * x), SMALL, 1e-3 / NEAR)
    assert fit.error < 1e-3
    assert fit.mlp.layers[0] > 2


def test_a_network_that_may_not_grow_says_that_it_stalled():
    fit = trained(lambda x: torch.sin(8 * x), SMALL, 1e-3, Rules(widen=False))
    assert (fit.limit, fit.mlp.layers) == ("stall", [2])


def test_the_precision_rises_below_the_floor_of_float32():
    fit = trained(lambda x: torch.tanh(2 * x + 0.3), SMALL, 1e-9)
    assert (fit.dtype, fit.limit) == (torch.float64, None)


def test_an_allowance_that_is_spent_stops_the_fit():
    fit = trained(lambda x: torch.sin(8 * x), SMALL, 1e-3, share=0.0)
    assert (fit.limit, fit.iterations) == ("time", 0)
