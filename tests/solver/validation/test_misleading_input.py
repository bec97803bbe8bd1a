"""Input that would be solved as something else than its author meant, and its look-alikes."""

import re

import numpy as np
import pytest
import torch

from solver.problem import compile_problem, parse_problem

K = [{"name": "k", "min": 0, "max": 2}]


@pytest.mark.parametrize(
    "text",
    [
        "x == 0",
        "5*(x == 0.3)*(y == 0.7)*exp(-t)",
        "where(x != 0.3, 0, 1)",
        "(x == 0.2 and y == 0.2) + (x == 0.8 and y == 0.6)",
        "x^2 + y^2 == 0.5",
        "abs(x - 0.3) <= 0",
        "(x - 0.3)^2 + (y - 0.4)^2 <= 0",
        "0.3 <= x <= 0.3",
        "x >= 1",
        "1 - abs(sign(x - 0.3))",
        "not (x - 0.3)",
        "t == 0.5",
        "x == k",
        "1 + sin(y) + 100*(x == 0.3)",
    ],
)
def test_a_source_on_no_volume_is_refused(faults, text):
    found = faults(equation__source=text, parameters=K)
    assert list(found) == ["/equation/source"]
    assert "point_sources" in found["/equation/source"]


@pytest.mark.parametrize(
    ("changes", "pointer"),
    [
        ({"initial": "x == 0.5"}, "/initial"),
        ({"initial": "where(x == 0.5, 100, 20)"}, "/initial"),
        ({"equation__decay": "y == 0.5"}, "/equation/decay"),
        ({"boundary": {"x-": {"type": "dirichlet", "value": "y == 0.5"}}}, "/boundary/x-/value"),
        ({"boundary": {"x-": {"type": "dirichlet", "value": "t <= 0"}}}, "/boundary/x-/value"),
    ],
)
def test_so_is_any_other_formula(faults, changes, pointer):
    assert "no volume" in faults(**changes)[pointer]


@pytest.mark.parametrize(
    "changes",
    [
        {"equation__source": "where(x == 0, 1, sin(x)/x)"},
        {"equation__source": "where(x == 0, 0.5, (1 - cos(x))/x^2)"},
        {"equation__source": "where(x == 0, 0, 1/sqrt(x))"},
        {"equation__source": "floor(4*x) == 2"},
        {"equation__source": "sign(x - 0.5) == 1"},
        {"equation__source": "(x > 0.5) + 0.5*(x == 0.5)"},
        {"equation__source": "abs(x - 0.3) <= 1e-7"},
        {"equation__source": "(x - 0.3)^2 + (y - 0.3)^2 <= 1e-10"},
        {"equation__source": "0.5 <= t <= 0.5 + 1e-8"},
        {"equation__source": "x > 2"},
        {"initial": "where(x == 0, 100, 20)"},
        {"boundary": {"default": {"type": "dirichlet", "value": "x == 0"}}},
        {"boundary": {"x-": {"type": "dirichlet", "value": "where(t == 0, 100, 20)"}}},
    ],
)
def test_ties_that_guard_or_have_a_volume_are_accepted(document, changes):
    assert parse_problem(document(**changes)).end == 1


def tabled(values, lines=None):
    lines = np.linspace(0, 1, len(values)) if lines is None else lines
    return {"w": {"coordinates": [list(map(float, lines))], "values": list(values)}}


@pytest.mark.parametrize("fill", [9.97e36, 9.969209968386869e36, 1e20, -1e34, -9999, -999.9, 32767])
def test_a_fill_value_is_refused_but_a_stored_problem_still_compiles(document, faults, fill):
    changes = {"tables": tabled([281.5, 290, fill, 285, fill]), "initial": "w(x)"}
    assert "null" in faults(**changes)["/tables/w/values/2"]
    assert compile_problem(document(**changes)).initial.columns == {0}


@pytest.mark.parametrize(
    "values",
    [
        [1e19, 1e20, 3e20],
        [0, 1e20, 0],
        [1e15, 1e20],
        [1, 1e9, 1e19, 1e25, 1e33],
        [999, 1013],
        [5, 999, 500],
    ],
)
def test_large_data_are_not_fill_values(document, values):
    problem = parse_problem(document(tables=tabled(values), initial="w(x)"))
    assert problem.initial(0.0, torch.zeros(1, 2, dtype=torch.float64)).item() == values[0]


def wave(degrees):
    return np.sin(np.radians(degrees) + 1)


@pytest.mark.parametrize(
    ("lines", "low", "call", "shift"),
    [
        (np.arange(0, 360, 2.5), 0, "w(x)", 0),
        (np.arange(1.25, 360, 2.5), 0, "w(x)", 0),
        (np.arange(0, 360, 2.5)[::-1], -180, "w(x)", 0),
        (np.arange(0, 361, 2.5), -180, "w(x)", 0),
        (np.arange(0, 360, 2.5), 0, "w(x - 50*t)", 50),
        (np.arange(0, 360, 2.5), -180, "w(mod(x, 360))", 0),
    ],
)
def test_a_table_goes_round_a_periodic_axis(document, lines, low, call, shift):
    ring = [{"name": "x", "min": low, "max": low + 360, "periodic": True}]
    content = document(
        domain__axes=ring, tables=tabled(wave(lines), lines), equation={"source": call}
    )
    x = torch.linspace(low, low + 360, 1441, dtype=torch.float64)[:, None]
    found = parse_problem(content).source(1.0, x)
    np.testing.assert_allclose(found, wave(x[:, 0].numpy() - shift), atol=1e-6)


@pytest.mark.parametrize("lines", [np.arange(0, 360, 2.5), np.arange(340, 359.0)])
def test_a_longitude_is_the_same_after_a_turn(document, lines):
    axes = [{"name": "x", "min": -20, "max": -2}, {"name": "y", "min": 0, "max": 1}]
    domain = {"coordinates": "geographic", "axes": axes}
    problem = parse_problem(
        document(domain=domain, tables=tabled(wave(lines), lines), initial="w(x)")
    )
    points = torch.cat([problem.domain.sample(64, 0), torch.tensor([[-20.0, 0], [-2, 0]])])
    np.testing.assert_allclose(problem.initial(0.0, points), wave(points[:, 0].numpy()), atol=1e-6)


def test_a_table_of_part_of_a_periodic_axis_does_not_go_round(document, faults):
    ring = {"domain__axes": [{"name": "x", "min": 0, "max": 360, "periodic": True}], "equation": {}}
    part = tabled([0, 1, 2, 3], [0, 60, 120, 180])
    assert "covers only" in faults(**ring, tables=part, initial="w(x)")["/tables/w/coordinates/0"]
    line = tabled([0, 2], [0, 200])
    problem = parse_problem(document(**ring, tables=line, initial="where(x < 200, w(x), 0)"))
    assert problem.initial(0.0, torch.tensor([[50.0]])).item() == pytest.approx(0.5)


@pytest.mark.parametrize(("call", "latest"), [("w(t)", 6), ("w(t/3600)", 21600), ("w(t + k)", 4)])
def test_the_mend_for_a_short_time_axis_works(document, faults, call, latest):
    changes = {"tables": tabled([1, 2], [0, 6]), "equation__source": call, "parameters": K}
    detail = faults(**changes, time={"end": 1e5})["/tables/w/coordinates/0"]
    end = float(re.search(r"'time.end' of at most ([^,]+),", detail)[1])
    assert end == latest
    assert parse_problem(document(**changes, time={"end": end})).end == end


def test_the_mend_for_a_time_axis_that_starts_late_works(document, faults):
    tables = tabled([1, 2], [1.7e9, 1.7e9 + 60])
    detail = faults(tables=tables, equation__source="w(t)")["/tables/w/coordinates/0"]
    call = re.search(r"with (t \+ \S+) ", detail)[1]
    problem = parse_problem(document(tables=tables, equation__source=f"w({call})"))
    assert problem.source(0.0, torch.zeros(1, 2, dtype=torch.float64)).item() == 1
