"""Wrapping, membership, sampling and volume."""

import math

import pytest
import torch

from solver.problem import Domain, compile_problem
from solver.problem import domain as domain_module

BOX = Domain(("x", "y", "c"), 2, (-1.0, 0.0, 2.0), (1.0, 100.0, 3.0), (True, False, False))


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_only_periodic_axes_wrap():
    assert BOX.wrap(rows([3.5, -5, 9], [-1.25, 5, 2])).tolist() == [[-0.5, -5, 9], [0.75, 5, 2]]


def test_slack_is_relative_to_the_box():
    points = rows([7, 100, 2], [0, 100.5, 2], [0, 50, 3.5], [math.nan, math.nan, 2])
    assert BOX.contains(points).tolist() == [True, False, False, False]
    assert BOX.contains(points, slack=0.01).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    "inside",
    [
        "1 - x^2 - y^2",
        "1e-12*(1 - x^2 - y^2)",
        "x^2 + y^2 <= 1",
        "not x^2 + y^2 > 1 and x > -1",
        "where(x^2 + y^2 < 1, 1, -1)",
        "max(0, 1 - x^2 - y^2)",
    ],
)
def test_a_quarter_disc_however_written(document, inside):
    domain = compile_problem(document(domain__inside=inside)).domain
    angles = torch.linspace(0, math.pi / 2, 50, dtype=torch.float64)
    wall = torch.stack([angles.cos(), angles.sin()], dim=1)
    assert domain.contains(wall, slack=1e-9).all()
    assert not domain.contains(wall * (1 + 1e-7), slack=1e-9).any()
    assert domain.volume == pytest.approx(math.pi / 4, rel=1e-3)


def test_samples_are_uniform_and_repeatable(document):
    domain = compile_problem(document(domain__inside="1 - x - y")).domain
    points = domain.sample(40_000, seed=1)
    assert (points.shape, points.dtype) == ((40_000, 2), torch.float64)
    assert domain.contains(points).all()
    assert points.mean(dim=0).tolist() == pytest.approx([1 / 3, 1 / 3], abs=5e-4)
    assert torch.equal(points, domain.sample(40_000, seed=1))
    assert not torch.equal(points[:9], domain.sample(9, seed=2))
    assert (BOX.sample(0, seed=0).shape, BOX.volume) == ((0, 3), 200)


def test_a_small_domain_is_filled_when_rejection_gives_up(document, monkeypatch):
    monkeypatch.setattr(domain_module, "MAX_CANDIDATES", 1000)
    domain = compile_problem(document(domain__inside="0.05 - x - y")).domain
    points = domain.sample(2000, seed=0)
    assert domain.contains(points).all()
    assert len(points.unique(dim=0)) == 2000
    assert points.mean(dim=0).tolist() == pytest.approx([0.05 / 3] * 2, rel=0.05)
