"""The examples on the equations' pages, and the shipped ones, are solved."""

import json
import re
from pathlib import Path

import pytest

from solver import examples
from solver.problem import compile_problem
from solver.problem.features import finite_volume_features
from tests.support.solving import Solved

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "equation.md").read_text()


def first_problem(page):
    return json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])


@pytest.mark.parametrize("change", re.findall(r"`(\{\".*\})`", PAGE))
def test_an_example_of_the_equations_page(change):
    document = first_problem(PAGE) | json.loads(change)
    # Fitting a network to the finite volumes would take most of the time, and has its own tests.
    problem = compile_problem(document)
    method = "grid" if finite_volume_features(problem) or problem.nonlinear else "nsl"
    assert Solved(document, method=method).last.converged


def test_the_example_of_the_nonlinear_page():
    document = first_problem((DOCS / "nonlinear.md").read_text())
    assert Solved(document, method="grid", tolerance=0.01).last.converged


def test_the_example_of_the_densities_page():
    document = first_problem((DOCS / "densities.md").read_text())
    assert Solved(document, tolerance=0.1, max_seconds=20, points=2048).last.converged


def test_the_linear_density_that_is_shipped():
    assert Solved(examples.load("spring-chain")).last.converged


def test_the_example_of_the_plasmas_page():
    assert Solved(first_problem((DOCS / "vlasov-poisson.md").read_text())).last.converged


@pytest.mark.parametrize("name", ["groundwater-plume", "fokker-planck", "tabulated-wind"])
def test_a_shipped_example(name):
    solved = Solved(examples.load(name), tolerance=0.1)
    assert solved.last.converged
    assert min(step.snapshot["min"] for step in solved.steps if step.snapshot) >= 0


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("burgers-shock", -0.5, 1.5),
        ("sorbing-column", 0, 1),
        ("layered-wall", -2, 20),
        ("catalyst-pellet", 0, 1),
        ("coastal-spill", 0, 1),
    ],
)
def test_a_shipped_example_of_the_finite_volumes(name, least, most):
    last = Solved(examples.load(name), method="grid", tolerance=0.05).last
    assert last.converged
    assert least <= last.snapshot["min"] < last.snapshot["max"] <= most
