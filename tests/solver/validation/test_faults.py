"""Bad input gets a pointer and a mend."""

import json
import math
from functools import reduce

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from solver.errors import InvalidInputError
from solver.problem import Limits, Problem, parse_problem


def axes(**changes):
    return [{"name": "x", "min": 0, "max": 1, **changes}, {"name": "y", "min": 0, "max": 1}]


def parameter(name, low=0, high=1):
    return [{"name": name, "min": low, "max": high}]


def dirichlet(value):
    return {"type": "dirichlet", "value": value}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2x", "position 2 of \"2x\". To multiply, write '2*x'"),
        ("sin x", "position 5"),
        ("sin", "in brackets"),
        ("x(1 + y)", "x*(...)"),
        ("(x + 1", "Unclosed '(' at position 1"),
        ("x + 1)", "position 6"),
        ("x +", "ends at position 4"),
        ("", "ends"),
        ("0,5*x", "decimals"),
        ("x²", "x^2"),
        ("x = 1", "'=='"),
        ("1 if x else 0", "where("),
        ("X", "Did you mean 'x'?"),
        ("sine(x)", "Did you mean 'sin'?"),
        ("ln(x)", "Did you mean 'log'?"),
        ("min(x)", "2 or more"),
        ("atan2(x)", "Give it 2"),
        ("sin()", "0 arguments"),
        ("x - dt", "only in 'equation.foot'"),
        ("__import__('os')", "position 12"),
        ("x.real", "position 2"),
        ("9^9^9^9", "not finite"),
        ("1e999", "Too large"),
        ("log(x - 0.5)", "not finite: it is nan at x = 0."),
        ("1/x", "it is inf at x = 0."),
        pytest.param("(" * 10_000 + "x" + ")" * 10_000, "too deeply", id="brackets"),
        pytest.param("-" * 10_000 + "x", "too deeply", id="signs"),
        pytest.param("x^" * 10_000 + "x", "too deeply", id="powers"),
        pytest.param("x+" * 10**6 + "x", "characters", id="length"),
        ("x\0", "NUL"),
        ("\ud800", "surrogate"),
        (True, "a number, or a formula"),
        (None, "a number, or a formula"),
        (math.nan, "finite"),
        (math.inf, "finite"),
        pytest.param(10**5000, "finite", id="huge"),
    ],
)
def test_bad_formulas(faults, text, words):
    found = faults(initial=text)
    assert list(found) == ["/initial"]
    assert words in found["/initial"]


BAD_FIELDS = [
    ({"equation__difusion": 1}, "/equation/difusion", "Did you mean 'diffusion'?"),
    ({"diffusion": 1}, "/diffusion", "Move it into 'equation'"),
    ({"a/b~": 1}, "/a~1b~0", "Unknown field"),
    ({"time": {}}, "/time/end", "Add the required field"),
    ({"time": 1}, "/time", "JSON object"),
    ({"name": "a\0"}, "/name", "NUL"),
    ({"definitions": {"\udc00": 1}}, "/definitions/\\udc00", "surrogate"),
    ({"level_set": 1}, "/level_set", "true or false"),
    ({"equation__form": "conservativ"}, "/equation/form", "Did you mean 'conservative'?"),
    ({"equation__velocity": [1]}, "/equation/velocity", "1 component, but the domain has 2 axes"),
    ({"equation__velocity": 1}, "/equation/velocity", "a list"),
    ({"equation__velocity": [0, "1/(x + y)"]}, "/equation/velocity/1", "at x = 0, y = 0"),
    ({"equation__source": "1/(1 - t)"}, "/equation/source", "at t = 1"),
    ({"equation__diffusion": -1e-12}, "/equation/diffusion", "negative"),
    ({"equation__diffusion": [1, "0.9 - t"]}, "/equation/diffusion/1", "negative"),
    ({"equation__diffusion": [1, None]}, "/equation/diffusion/1", "a number"),
    ({"equation__diffusion": [1, 1, 1]}, "/equation/diffusion", "3 components"),
    ({"equation__diffusion": []}, "/equation/diffusion", "empty"),
    ({"equation__diffusion": [[1, 0], [0]]}, "/equation/diffusion/1", "1 component"),
    ({"equation__diffusion": [[1, 0], 1]}, "/equation/diffusion/1", "a list"),
    ({"equation__diffusion": [[1, 0.5], [0, 1]]}, "/equation/diffusion/0/1", "symmetric"),
    ({"equation__diffusion": [[1, "2*x"], ["2*x", 1]]}, "/equation/diffusion", "eigenvalue"),
    ({"equation__diffusion": [[1, 0], [0, -1e-12]]}, "/equation/diffusion", "eigenvalue"),
    ({"equation__foot": ["x + dt", "y"]}, "/equation/foot/0", "disagrees"),
    ({"equation__foot": ["x - t", "y"]}, "/equation/foot/0", "disagrees"),
    ({"equation__foot": ["x - sin(dt)", "y"]}, "/equation/foot/0", "disagrees"),
    ({"equation__foot": ["x - dt", "sqrt(-y)"]}, "/equation/foot/1", "nan"),
    ({"domain__axes": []}, "/domain/axes", "empty"),
    ({"domain__axes": axes(min=1)}, "/domain/axes/0/max", "less than max"),
    ({"domain__axes": axes(min=-1e308, max=1e308)}, "/domain/axes/0/max", "too wide"),
    ({"domain__axes": axes(max="y")}, "/domain/axes/0/max", "depends on y"),
    ({"domain__axes": axes(name=1)}, "/domain/axes/0/name", "text"),
    ({"domain__inside": "-1 - x"}, "/domain/inside", "empty"),
    ({"domain__inside": "x < 3e-5"}, "/domain/inside", "Shrink the box"),
    ({"domain__inside": "x - t"}, "/domain/inside", "axes only"),
    ({"domain__inside": "sqrt(x - y)"}, "/domain/inside", "not finite"),
    ({"domain__inside": "c - x", "parameters": parameter("c")}, "/domain/inside", "on c"),
    ({"parameters": parameter("x")}, "/parameters/0/name", "already the name of an axis"),
    ({"parameters": parameter("t")}, "/parameters/0/name", "built-in"),
    ({"parameters": parameter("a b")}, "/parameters/0/name", "cannot be a name"),
    ({"parameters": parameter("c", 1, 1)}, "/parameters/0/max", "'definitions'"),
    ({"definitions": {"pi": 3}}, "/definitions/pi", "built-in"),
    ({"definitions": {"unused": "2x"}}, "/definitions/unused", "Missing operator"),
    ({"definitions": {"a": "b", "b": "a"}, "initial": "1/a"}, "/definitions/b", "b -> a -> b"),
    ({"definitions": {"a": "a + 1"}}, "/definitions/a", "cycle"),
    ({"definitions": {"sign": 1}, "initial": "sign(x)"}, "/initial", "rename yours"),
    ({"definitions": {"e": 0.1}, "initial": "e^-x"}, "/initial", "exp("),
    ({"boundary": {"z-": dirichlet(0)}}, "/boundary/z-", "x-, x+, y-, y+, default"),
    ({"boundary": {"wall": dirichlet(0)}}, "/boundary/wall", "'domain.inside'"),
    (
        {"boundary": {"x-": dirichlet(0)}, "domain__axes": axes(periodic=True)},
        "/boundary/x-",
        "periodic",
    ),
    ({"boundary": {"x-": {"type": "dirichlet"}}}, "/boundary/x-/value", "needs"),
    ({"boundary": {"x-": {"type": "no-flux", "value": 1}}}, "/boundary/x-/value", "Remove"),
    ({"boundary": {"x-": {"type": "robin", "value": 1}}}, "/boundary/x-/coefficient", "needs"),
    ({"boundary": {"x-": {**dirichlet(0), "valeu": 1}}}, "/boundary/x-/valeu", "mean 'value'"),
    ({"boundary": {"default": dirichlet("1/x")}}, "/boundary/default/value", "x = 0"),
    (
        {"boundary": {"wall": dirichlet("sqrt(0.4 - x)")}, "domain__inside": "0.5 - x"},
        "/boundary/wall/value",
        "x = 0.5",
    ),
    ({"time__end": 0}, "/time/end", "greater than 0"),
    ({"time__save": [0.5, 2]}, "/time/save/1", "from 0 to 1"),
    ({"solver__tolerance": 1}, "/solver/tolerance", "less than 1"),
    ({"solver__tolerance": math.nan}, "/solver/tolerance", "finite"),
    ({"solver__max_seconds": 10**400}, "/solver/max_seconds", "finite"),
    ({"solver__max_seconds": 1e9}, "/solver/max_seconds", "86,400"),
    ({"solver__steps": True}, "/solver/steps", "whole number"),
    ({"solver__steps": 10**400}, "/solver/steps", "allows up to"),
    ({"solver__points": 1e12}, "/solver/points", "allows up to"),
    ({"solver__diffusion_order": 3}, "/solver/diffusion_order", "at most 2"),
    ({"solver__method": "pin"}, "/solver/method", "'pinn'"),
    ({"solver__poisson": "fourier"}, "/solver/poisson", "Only the form"),
    ({"solver__network": {"layers": [0]}}, "/solver/network/layers/0", "at least 1"),
    ({"solver__network": {"layers": [999, 999]}}, "/solver/network/layers", "weights"),
    ({"solver__targets": "traced", "equation__diffusion": 1}, "/solver/targets", "diffusion"),
    ({"solver__direction": "forward", "equation__diffusion": 1}, "/solver/direction", "diffusion"),
    ({"solver__steps": 1, "time__save": [0.5]}, "/solver/steps", "at least 2"),
    ({"solver__network": {"positive": True}, "initial": -1}, "/solver/network/positive", "-1"),
]


@pytest.mark.parametrize(("changes", "pointer", "words"), BAD_FIELDS)
def test_bad_fields(faults, changes, pointer, words):
    found = faults(**changes)
    assert list(found) == [pointer]
    assert words in found[pointer]


def test_faults_of_every_kind_come_at_once(faults):
    found = faults(
        colour="red",
        initial="2x",
        equation={"velocity": [None, "z"], "diffusion": -1, "decay": "log(-x)"},
        solver={"tolerance": "tight", "targets": "traced"},
    )
    terms = {f"/equation/{term}" for term in ("velocity/0", "velocity/1", "diffusion", "decay")}
    assert set(found) == {"/colour", "/initial", "/solver/tolerance", "/solver/targets", *terms}


@pytest.mark.parametrize(
    ("limit", "changes", "pointer"),
    [
        ("formula_length", {"initial": "x + x"}, "/initial"),
        ("formula_nesting", {"initial": "((((x))))"}, "/initial"),
        ("formula_tokens", {"initial": "x + x"}, "/initial"),
        ("formula_size", {"definitions": {"a": "x^4"}, "initial": "a^4"}, "/initial"),
        ("total_formula_size", {"initial": "x^4", "exact": "x^4"}, "/exact"),
        ("document_entries", {}, ""),
        ("saved_times", {"time__save": [0.1, 0.2, 0.3, 0.4]}, "/time/save"),
    ],
)
def test_limits_are_configurable(document, faults, limit, changes, pointer):
    parse_problem(document(**changes))
    assert list(faults(Limits(**{limit: 3}), **changes)) == [pointer]


def test_a_flood_of_faults_is_cut_short(faults):
    assert len(faults(**{f"field{i}": 0 for i in range(5000)})) == 101


def test_deep_json_is_refused(faults):
    assert "too deeply" in faults(initial=reduce(lambda a, _: [a], range(5000), []))["/initial/0"]


TEXT = st.sampled_from(["", "y", "{a}", "é-", "min", "\0", "\ud800"])
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | TEXT
    | st.sampled_from(["x", "t", "1/x", "robin", "w(y)"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)


def places(part):
    for key, child in part.items() if isinstance(part, dict) else enumerate(part):
        yield part, key
        if isinstance(child, dict | list):
            yield from places(child)


@settings(deadline=None, max_examples=100)
@given(st.data())
def test_any_json_is_parsed_or_refused(document, data):
    root = [
        document(
            domain__inside="1.5 - x - y",
            parameters=parameter("c"),
            definitions={"a": "w(x)"},
            tables={"w": {"coordinates": [[0, 1]], "values": [1, 2]}},
            equation={"velocity": [0, 0], "diffusion": [["a", 0], [0, 1]], "foot": ["x", "y"]},
            boundary={"wall": dirichlet("a")},
            time__save=[0.5],
            solver={"steps": 2, "network": {"layers": [4], "positive": True}},
        )
    ]
    holder, key = data.draw(st.sampled_from(list(places(root))))
    holder[key] = data.draw(JSON)
    try:
        outcome = parse_problem(root[0])
    except InvalidInputError as error:
        outcome = json.dumps([vars(f) for f in error.faults], ensure_ascii=False).encode()
    assert isinstance(outcome, Problem) or b"detail" in outcome
