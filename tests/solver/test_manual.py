"""The examples on the equations' pages, and the shipped ones, are solved."""

import json
import re
from pathlib import Path

import pytest

from solver import examples
from tests.support.solving import Solved

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "equation.md").read_text()


def first_problem(page):
    return json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])


@pytest.mark.parametrize("change", re.findall(r"`(\{\".*\})`", PAGE))
def test_an_example_of_the_equations_page(change):
    assert Solved(first_problem(PAGE) | json.loads(change)).last.converged


def test_the_example_of_the_plasmas_page():
    assert Solved(first_problem((DOCS / "vlasov-poisson.md").read_text())).last.converged


@pytest.mark.parametrize("name", ["groundwater-plume", "fokker-planck", "tabulated-wind"])
def test_a_shipped_example(name):
    solved = Solved(examples.load(name), tolerance=0.1)
    assert solved.last.converged
    assert min(step.snapshot["min"] for step in solved.steps if step.snapshot) >= 0
