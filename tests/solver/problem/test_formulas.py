"""Formulas and their derivatives against numpy and autograd."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from solver.errors import InvalidInputError
from solver.problem import Formula, FormulaList, compile_problem, parse_problem

POINTS = torch.from_numpy(np.random.default_rng(0).uniform(-2, 2, (64, 2)))
X, Y = POINTS.numpy().T
T = 0.37

# Arguments are kept in range, so that every generated formula is finite and well conditioned.
UNARY = {
    "-({})": np.negative,
    "sin({})": np.sin,
    "cos({})": np.cos,
    "tan(sin({}))": lambda a: np.tan(np.sin(a)),
    "asin(sin({})/2)": lambda a: np.arcsin(np.sin(a) / 2),
    "acos(sin({})/2)": lambda a: np.arccos(np.sin(a) / 2),
    "atan({})": np.arctan,
    "sinh(cos({}))": lambda a: np.sinh(np.cos(a)),
    "cosh(cos({}))": lambda a: np.cosh(np.cos(a)),
    "tanh({})": np.tanh,
    "exp(-({})^2)": lambda a: np.exp(-(a**2)),
    "log(1 + abs({}))": lambda a: np.log(1 + abs(a)),
    "sqrt(2 + sin({}))": lambda a: np.sqrt(2 + np.sin(a)),
    "erf({})": special.erf,
    "erfc({})": special.erfc,
    "sin({})**7": lambda a: np.sin(a) ** 7,
    "(2 + cos({}))^-3": lambda a: (2 + np.cos(a)) ** -3.0,
    "sign(y)*({})": lambda a: np.sign(Y) * a,
    "floor(3*x) + ({})": lambda a: np.floor(3 * X) + a,
}
BINARY = {
    "({}) + ({})": np.add,
    "({}) - ({})": np.subtract,
    "({}) * ({})": np.multiply,
    "({}) / (2 + sin({}))": lambda a, b: a / (2 + np.sin(b)),
    "(2 + sin({}))^cos({})": lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    "atan2({}, 2 + sin({}))": lambda a, b: np.arctan2(a, 2 + np.sin(b)),
    "min({}, 0.123 + ({}))": lambda a, b: np.minimum(a, 0.123 + b),
    "max({}, 0.123 + ({}), -0.77)": lambda a, b: np.maximum(np.maximum(a, 0.123 + b), -0.77),
    "mod(0.123 + ({}), sin({}) - 2)": lambda a, b: np.mod(0.123 + a, np.sin(b) - 2),
    "where(x < y or t > 1, {}, {})": lambda a, b: np.where(X < Y, a, b),
    "where(t < 1, {}, {})": lambda a, b: a,
    "(not -1 <= x < 1 and y != 0) * ({}) + ({})": lambda a, b: (abs(X) > 1) * a + b,
}
LEAVES = [("x", X), ("y", Y), ("t", T), ("pi", math.pi), ("0", 0.0), ("1", 1.0), ("2.5e-1", 0.25)]


def combined(table, *operands):
    def combine(template, *parts):
        texts, values = zip(*parts, strict=True)
        return template.format(*texts), table[template](*values)

    return st.builds(combine, st.sampled_from(list(table)), *operands)


FORMULAS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: combined(UNARY, inner) | combined(BINARY, inner, inner),
    max_leaves=8,
)


def autograd(f):
    points = POINTS.clone().requires_grad_()
    return torch.autograd.grad(f(T, points).sum() + 0 * points.sum(), points)[0]


def symbolic(f):
    return FormulaList([f.derivative(0), f.derivative(1)])(T, POINTS)


@settings(deadline=None, max_examples=100, derandomize=True)
@given(FORMULAS)
def test_values_match_numpy(formula, case):
    text, expected = case
    for t in (T, torch.full((len(POINTS),), T, dtype=torch.float64)):
        values = formula(text)(t, POINTS)
        assert values.shape == (len(POINTS),)
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-9)


@settings(deadline=None, max_examples=100, derandomize=True)
@given(FORMULAS)
def test_derivatives_match_autograd(formula, case):
    f = formula(case[0])
    torch.testing.assert_close(symbolic(f), autograd(f))


@pytest.mark.parametrize("template", [*UNARY, *BINARY])
def test_each_derivative_matches_differences_of_numpy(formula, template):
    function = {**UNARY, **BINARY}[template]
    count, h = template.count("{}"), 1e-6
    above, below = (function(*(x * Y, x - Y)[:count]) for x in (X + h, X - h))
    derivative = formula(template.format("x*y", "x - y")).derivative(0)
    np.testing.assert_allclose(derivative(T, POINTS), (above - below) / (2 * h), atol=1e-6)


@settings(deadline=None, max_examples=100)
@given(st.lists(st.sampled_from([*"xyt10.e+-*/^%(),<= ²", "sin", "min", "where", " not "])))
def test_any_text_is_compiled_or_refused(formula, pieces):
    try:
        outcome = formula("".join(pieces))(T, POINTS).shape
    except InvalidInputError as error:
        outcome = {fault.pointer for fault in error.faults}
    assert outcome in ((len(POINTS),), {"/exact"})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("2**-2**2", 1 / 16),
        ("8/4/2 - 1 - 1", -1),
        ("-7 % 3", 2),
        ("mod(7, -3)", -2),
        ("1 < 2 < 2", 0),
        ("3 > 2 >= 2 == 2", 1),
        ("not 1 > 2 and 0 or 1 + 1 == 3", 0),
        ("min(3, 1, 2) + max(1, 2, 3, 4)", 5),
        ("−2 × 3·π", -6 * math.pi),
        ("1.e1 + .5 + e", 10.5 + math.e),
        ("where(1 > 2, 1/0, 3)", 3),
    ],
)
def test_grammar(formula, text, value):
    assert formula(text).constant == pytest.approx(value)


@pytest.mark.parametrize("name", ["lambda", "ω", "gamma", "e", "sign", "π", "dt", "__class__"])
def test_a_defined_name_means_its_definition(formula, name):
    assert formula(f"2*{name}^2", definitions={name: 3}).constant == 18


@pytest.mark.parametrize("text", ["2", "x", "t", "x > 0", "where(x > 0, 1, 2)", "max(t, 1)"])
def test_results_are_new_tensors_like_the_points(formula, text):
    points, times = POINTS.float(), torch.ones(len(POINTS))
    values = formula(text)(times, points)
    assert (values.dtype, values.shape) == (torch.float32, (len(points),))
    values.fill_(7)
    assert torch.equal(points, POINTS.float())
    assert times.eq(1).all()
    assert formula(text)(0.0, points[:0]).shape == (0,)


def test_a_scalar_time_overflows_as_a_tensor_does(formula):
    assert formula("exp(-1/t) + erfc(1/sqrt(t)) + 0.5^(1/t)")(0.0, POINTS).eq(0).all()
    assert formula("log(t - 1)")(0.0, POINTS).isnan().all()


@pytest.mark.parametrize(
    "text",
    [
        "where(x > 0, sqrt(x), y)",
        "where(x > 0, where(y > 0, log(x*y), sqrt(x)), 0) + x*y",
        "where(x > 0, sqrt(x), 0) * where(x <= 0.5, 1, y*sqrt(x))",
        "sqrt(max(x, 0))",
    ],
)
def test_an_untaken_branch_leaks_no_nan(formula, text):
    f = formula(text)
    assert autograd(f).isfinite().all()
    torch.testing.assert_close(symbolic(f), autograd(f))


def test_dependencies_follow_definitions(formula):
    f = formula("a + 0*x", definitions={"a": "b*y", "b": "cos(t)"})
    assert (f.constant, f.uses_time, f.columns) == (None, True, {1})


def test_vanishing_derivatives_are_constant(formula):
    assert formula("sin(y)*t + floor(x) + (x > 0)").derivative(0).constant == 0
    divergence = Formula.sum([formula("2*x*t").derivative(0), formula("-y*t*2").derivative(1)])
    assert formula("3*x + y").derivative(0).constant == 3
    assert Formula.sum([formula("x*y"), formula("-(y*x)")]).constant == 0
    assert divergence(T, POINTS).eq(0).all()


def test_lists(formula):
    formulas = FormulaList([formula("sin(x)*t"), formula("2")])
    expected = np.stack([np.sin(X) * T, np.full_like(X, 2)], axis=1)
    np.testing.assert_allclose(formulas(T, POINTS), expected)
    assert (len(formulas), formulas.constant, formulas.columns) == (2, None, {0})
    assert FormulaList([formulas[1], formula("pi")]).constant == (2, math.pi)


def test_time_is_zero_in_the_initial_value(document):
    initial = compile_problem(document(initial="x + t")).initial
    assert not initial.uses_time
    np.testing.assert_array_equal(initial(5.0, POINTS), X)


def test_long_formulas_neither_recurse_nor_blow_up(document):
    doubling = {f"a{i + 1}": f"a{i} + a{i}" for i in range(100)}
    chain = {f"b{i}": f"b{i + 1} + 1" for i in range(2000)}
    definitions = {"a0": "x", "b2000": "+".join(["x"] * 2000), **doubling, **chain}
    f = parse_problem(document(definitions=definitions, exact="a100/2^100 + b0")).exact
    np.testing.assert_allclose(f(T, POINTS), 2001 * X + 2000, atol=1e-8)
    assert f.derivative(0).constant == 2001
