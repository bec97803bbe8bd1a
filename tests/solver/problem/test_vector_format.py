"""Vectors and open ends as people write them, the limits on their work, and the manual's cases."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from solver.errors import InvalidInputError
from solver.problem import compile_problem, parse_problem
from solver.problem.formulas import graph

DOCS = Path(__file__).parents[3] / "docs"


def whole_problems(page):
    blocks = re.findall(r"```json\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    return [problem for problem in map(json.loads, blocks) if "domain" in problem]


[CHAIN] = whole_problems("vectors.md")
[BASKET] = [each for each in whole_problems("problem-format.md") if "terminal" in each]


def chain(size=4, ends=None, definitions=None, **terms):
    [axis] = CHAIN["domain"]["axes"]
    return CHAIN | {
        "domain": {"axes": [axis | {"size": size} | (ends or {})]},
        "definitions": CHAIN["definitions"] | (definitions or {}),
        "equation": CHAIN["equation"] | terms,
    }


def basket(**interest):
    return BASKET | {"domain": BASKET["domain"] | {"interest": interest}}


def test_the_manuals_problems_are_accepted():
    assert len(parse_problem(CHAIN).domain.names) == 20
    assert parse_problem(BASKET).domain.of_interest.high == (110,) * 10


@pytest.mark.parametrize("word", ["inf", "Inf", "Infinity", "∞"])
def test_an_open_end_has_several_spellings(word):
    domain = parse_problem(chain(ends={"min": f" −{word}", "max": f"+{word}"})).domain
    assert (domain.low[3], domain.high[3]) == (-math.inf, math.inf)


def test_a_name_of_the_problems_own_is_no_open_end():
    document = chain(ends={"max": "Inf"}, definitions={"Inf": 3})
    assert parse_problem(document).domain.high == (3,) * 4


def test_more_columns_take_no_more_operations():
    drifts = [compile_problem(chain(size)).dynamics.drift_formula.node for size in (10, 100)]
    assert len(graph.ordered(drifts[:1])) == len(graph.ordered(drifts[1:])) < 20


def test_the_largest_dense_matrices_are_within_the_limits():
    matrix = np.random.default_rng(0).normal(size=(256, 256))
    document = chain(256, definitions={"A": matrix.tolist()}, drift=["A @ x"], noise="t*A")
    assert parse_problem(document).dynamics.wiener == 256


STOPPED = {"type": "dirichlet", "value": 0}
REFUSED = [
    (chain(drift=[1, 2, 3]), "1 axis with 4 columns. Give one for each of: x, or each column"),
    (chain(noise=[[1], [1]]), "2 rows, but the domain has 1 axis with 4 columns"),
    (chain(drift=["x(1)"]), "For an entry, write x[1]"),
    (basket(s=[90, 110], s2=[95, 105]), "or one of s[1], ..., s[10]"),
    (BASKET | {"boundary": {"s2-": STOPPED}}, "Write 's[2]-'"),
    (chain(256, noise="exp(diag(x)) @ exp(diag(x))"), "500,000 operations on entries"),
]


@pytest.mark.parametrize(("document", "words"), REFUSED)
def test_a_fault_says_what_to_write(document, words):
    with pytest.raises(InvalidInputError, match=re.escape(words)):
        parse_problem(document)
