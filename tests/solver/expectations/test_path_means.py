"""Means over paths against closed forms, with no network."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import ndtr

from solver import work
from solver.methods.backward.verification import path_means
from solver.problem import parse_problem
from tests.support.backward import backward, open_axis, paying

RING = {"name": "x", "min": 0, "max": 1, "periodic": True}
BALL = backward([{"name": "x", "size": 3, "min": -5e-6, "max": 5e-6}], None, noise=2e-6, source=1)
BALL["domain"]["inside"] = "25e-12 - sum(x^2)"
BALL["boundary"] = {"wall": {"type": "dirichlet", "value": 0}}


def bond(rate):
    """Cox, Ingersoll and Ross's price, for the constants of "square root"."""
    root = math.sqrt(0.09 + 2 * 0.35**2)
    grown = math.expm1(10 * root)
    below = (root + 0.3) * grown + 2 * root
    level = (2 * root * math.exp(5 * (0.3 + root)) / below) ** (0.024 / 0.35**2)
    return level * math.exp(-2 * grown * rate / below)


def sawtooth(x):
    k = np.pi * np.arange(1, 30)
    return 1 / 6 - np.sum(np.cos(2 * k * (x + 0.3)) * np.exp(-0.08 * k**2) / k**2)


KNOWN = {
    # Feller's condition fails, so steps often take the rate below 0.
    "square root": (
        backward(
            [open_axis("r", low=0)],
            {"r": [0, 0.15]},
            1,
            end=10,
            drift=["0.3*(0.04 - r)"],
            noise="0.35*sqrt(r)",
            decay="r",
        ),
        [0.01],
        bond(0.01),
    ),
    "a face that disagrees with the terminal values": (
        backward([open_axis("x", low=0)], {"x": [0, 2]}, 0, drift=[0.5], noise=1) | paying(x_min=1),
        [0.6],
        ndtr(-1.1) + math.exp(-0.6) * ndtr(-0.1),
    ),
    "a formula that does not repeat on a periodic axis": (
        backward([RING], None, "x*(1 - x)", drift=[0.3], noise=0.2),
        [0.8],
        sawtooth(0.8),
    ),
    "correlated noise that jumps in time": (
        backward(
            [open_axis("x", 2)],
            {"x": [-1, 1]},
            "x[1]*x[2]",
            noise="where(t < 0.3, 2, 1)",
            correlation=[[1, -0.6], [-0.6, 1]],
        ),
        [0.5, 0.4],
        0.2 - 0.6 * 1.9,
    ),
    "a source that is paid for short spells": (
        backward([open_axis("x")], {"x": [1, 2]}, 0, 3, source="where(mod(t, 1) < 0.03, x, 0)"),
        [1.5],
        0.135,
    ),
    "the time to leave a ball of micrometres": (BALL, [1e-6, 2e-6, 0], 20 / 12),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_mean_is_right_within_its_errors(name, monkeypatch):
    # The clock follows the counted work, so a busy machine changes nothing.
    monkeypatch.setattr("solver.budget.time", SimpleNamespace(monotonic=lambda: work.meter().total))
    document, point, truth = KNOWN[name]
    points = torch.tensor([point], dtype=torch.float64)
    found = path_means(
        parse_problem(document), points.new_zeros(1), points, seconds=4 if document is BALL else 1
    )
    error = abs(float(found.values) - truth)
    assert error < 4 * float(found.errors) + float(found.bias) + 1e-3 * abs(truth)
    assert error < 0.02 * abs(truth)
