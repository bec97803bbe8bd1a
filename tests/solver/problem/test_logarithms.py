"""Logarithms of densities, the terms of mixtures, and further formulas of a problem."""

import math

import pytest
import torch
from torch.testing import assert_close

from solver.errors import InvalidInputError
from solver.problem import Formula, Limits, compile_problem
from solver.problem.formulas.logarithms import logarithm
from solver.problem.formulas.mixtures import summands
from solver.problem.further import compile_formulas
from tests.support.vectors import density, points, slopes

PROBLEM = compile_problem(density())
BELL = "exp(-x @ x)"
# Each density with its logarithm where every x is -100 and c is 0.5, and its number of terms.
DENSITIES = {
    "exp(-sum(x^2)/2)/(2*pi)^2": (-2e4 - 2 * math.log(2 * math.pi), 1),
    f"c*exp(-sum((x + 1)^2)) + (1 - c)*{BELL}": (-4 * 99**2 - math.log(2), 2),
    "(exp(-(x[1] - 1)^2) + exp(-(x[1] + 1)^2))*exp(-x[2]^2)/2": (-(99**2) - 1e4 - math.log(2), 2),
    "prod(exp(-(x - 1)^2) + exp(-(x + 1)^2))": (-4 * 99**2, 16),
    "w^2 @ exp(-(x[1] - index(x))^2)": (-(101**2) + math.log(0.25), 4),
    "mean(exp(-x^2))": (-1e4, 4),
    f"x[1]^2*(1 + x[2]^2)*{BELL}": (math.log(1e4 * 10001) - 4e4, 1),
    f"(-x[1])^3*{BELL}*(x[1] < 0)": (math.log(1e6) - 4e4, 1),
    f"{BELL} - exp(-2*x @ x)/2": (-4e4, 1),
    f"where(x[1] < 1, sqrt({BELL}), 0)": (-2e4, 1),
    f"max({BELL}, exp(-sum(x^4)))^c": (-2e4, 1),
    f"{BELL}*(1 + erf(x[1]))": (-4e4 + math.log(0.005641613782989433) - 1e4, 1),
    "(0.5 - 0.5*tanh(-9*x[1]))/cosh(9*x[2])": (-2700 + math.log(2), 1),
    "prod(1 + x^2)^-50": (-200 * math.log(10001), 1),
}


def scalar(text):
    return compile_formulas(PROBLEM, "of", {"f": text})["f"]


@pytest.mark.parametrize("text", DENSITIES)
def test_a_logarithm_is_right_where_the_density_underflows(text):
    formula, far = scalar(text), torch.tensor([[-100.0] * 4 + [0.5]], dtype=torch.float64)
    log, near = logarithm(formula), points(20) / torch.tensor([2.0] * 5)
    near[:, 0], near[:, 4] = near[:, 0] / 4, 0.3
    assert formula(0.0, far) == 0
    assert float(log(0.0, far)) == pytest.approx(DENSITIES[text][0], rel=1e-12)
    assert float(log(0.0, far.float())) == pytest.approx(DENSITIES[text][0], rel=1e-5)
    assert_close(log(0.0, near), formula(0.0, near).clamp(min=0).log())
    at = near[formula(0.0, near) > 0].requires_grad_()
    expected = slopes(formula(0.0, at).log(), at)
    assert_close(log.gradient(5)(0.0, at), expected)
    assert_close(slopes(log(0.0, at), at), expected)


@pytest.mark.parametrize("text", DENSITIES)
def test_the_terms_of_a_mixture_add_up_to_it(text):
    formula, at = scalar(text), points().index_fill(1, torch.tensor([4]), 0.3)
    terms = summands(formula, list(zip(PROBLEM.domain.low, PROBLEM.domain.high, strict=True)))
    assert len(terms) == DENSITIES[text][1]
    assert_close(Formula.sum(terms)(0.0, at), formula(0.0, at))
    assert len(summands(formula, most=3)) <= 3


def test_further_formulas_have_their_own_faults_and_limits():
    texts = {"a": "x", "b": "sum(y)", "c": "u", "d": "listed[4] + line(t)"}
    with pytest.raises(InvalidInputError) as raised:
        compile_formulas(PROBLEM, "of", texts)
    assert [fault.pointer for fault in raised.value.faults] == ["/of/a", "/of/b", "/of/c"]
    with pytest.raises(InvalidInputError, match="numbers, names and operators"):
        compile_formulas(PROBLEM, "of", {"a": "1 + c + c + c"}, Limits(formula_tokens=5))
    assert compile_formulas(PROBLEM, "of", {"a": "c"}, Limits(formula_tokens=5))["a"].columns == {4}
