"""Paths at a `no-flux` face."""

import math

import pytest
import torch

from solver.densities.paths import Paths
from solver.problem import compile_problem
from solver.tensors import Random
from tests.support.densities import fokker_planck, open_axis


@pytest.mark.parametrize("end", [0.02, 0.5, 1.0])
def test_the_local_time_is_right_among_the_paths_that_end_at_one_place(end):
    """From an even density, it is 4 (pdf - x sf)(x) for a step of unit variance that ends at x."""
    wall = {"boundary": {"x-": {"type": "no-flux"}}}
    paths = Paths(
        compile_problem(fokker_planck([open_axis("x", min=0)], [0], 1, "exp(-x)", **wall))
    )
    rng = Random(0)
    points, contact = paths.moved(0.0, 1.0, 6 * rng.uniform(400_000, 1), rng.normal(400_000, 1))
    times = torch.zeros(len(points), dtype=torch.float64)
    times[contact.rows] = contact.local_times[:, 0]
    expected = 4 * (
        math.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) - end * math.erfc(end / 2**0.5) / 2
    )
    assert points.min() >= 0
    assert float(times[(points[:, 0] - end).abs() < 0.02].mean()) == pytest.approx(
        expected, rel=0.08
    )
