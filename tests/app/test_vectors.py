"""A solved problem with vectors, asked by the names of its vectors and of their entries."""

import io

import numpy as np
import pytest
import xarray

import nsl
from app.queries.formats.delimited import read_delimited
from app.queries.formats.table import Columns
from app.queries.points import read_request
from app.queries.schemas import EvaluationChoice
from app.settings import Settings
from solver.errors import InvalidInputError
from solver.methods import solve
from solver.names import abridged, condensed, spellings
from solver.problem import compile_problem
from tests.support.answers import faults
from tests.support.vectors import drifting_plane, drifting_plane_at

POINTS = np.array([[0.1, 0.2, 0.3, 0.4, 0.5, 0.25], [0.9, 0.8, 0.7, 0.6, 0.1, 0.4]])
NAMES = ["x[1]", "x[2]", "x[3]", "x[4]", "c[1]", "c[2]"]
CLOSE = {"abs": 0.02}


@pytest.fixture(scope="module")
def plane_steps():
    return list(solve(compile_problem(drifting_plane())))


@pytest.fixture
def job(client, post_solved, plane_steps):
    return post_solved(client, drifting_plane(), plane_steps)


@pytest.fixture
def solution(client, job):
    return nsl.load(client.get(f"{job}/network").content)


def as_csv(header, rows=POINTS):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    "header",
    [",".join(NAMES), "x1,x2,x3,x4,c1,c2", "x_1,x_2,x[3],x4,c_1,c_2", "X1,X2,X[3],X4,C1,C2"],
)
def test_a_header_may_spell_an_entry_in_several_ways(client, job, header):
    answer = client.post(f"{job}/evaluate", content="Points\n" + as_csv(header)).text
    assert answer.startswith(f"{','.join(NAMES)},t,u\n")
    values = np.loadtxt(io.StringIO(answer), delimiter=",", skiprows=1)[:, -1]
    assert values == pytest.approx(drifting_plane_at(POINTS), **CLOSE)


def test_entries_are_matched_by_number_and_not_by_place():
    names = [f"x[{i}]" for i in range(1, 13)]
    header = sorted(f"x{i}" for i in range(1, 13))
    text = as_csv(",".join(header), [[title[1:] for title in header]])
    table = read_delimited(text, Columns(names, names, 10), None)
    assert dict(zip(table.names, table.values[0], strict=True)) == {
        name: index + 1 for index, name in enumerate(names)
    }


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("x0,x1,x2,x3,c1,c2", "'x0'. The columns of the vector x are x[1], ..., x[4]"),
        ("x1,x2,x3,x4,c,note", "'c'. The columns of the vector c are c[1], c[2]"),
        ("x1,x[1],x3,x4,c1,c2", "x[1] twice"),
        ("x1,x[2] (m),x3,x4,c1,c2", "Name it exactly 'x[2]'"),
    ],
)
def test_a_header_that_could_be_misread_is_refused(client, job, header, words):
    assert words in faults(client.post(f"{job}/evaluate", content=as_csv(header)))["/points"]


@pytest.mark.parametrize(
    ("parameters", "query", "c"),
    [
        ({"c": 0.3}, "", [0.3, 0.3]),
        ({"c": [0.1, 0.4]}, "", [0.1, 0.4]),
        ({"c2": 0.4, "c": 0.1}, "", [0.1, 0.4]),
        (None, "at=c:0.1,0.4", [0.1, 0.4]),
        (None, "at=c[1]:0.1&at=c:0.4", [0.1, 0.4]),
    ],
)
def test_a_vector_is_given_whole_or_by_entry(client, job, parameters, query, c):
    body = {"points": POINTS[:, :4].tolist(), "parameters": parameters}
    values = client.post(f"{job}/evaluate?{query}", json=body).json()["values"]
    whole = np.column_stack([POINTS[:, :4], [c, c]])
    assert values == pytest.approx(drifting_plane_at(whole), **CLOSE)


@pytest.mark.parametrize(
    ("parameters", "pointer", "words"),
    [
        ({"c": [0.1] * 3}, "/parameters/c", "c is a vector of 2, but this has 3 values"),
        ({"c": [0.1, "a"]}, "/parameters/c/1", "number"),
        ({"c": 0.1, "c1": [0.1]}, "/parameters/c1", "is a scalar"),
        ({"c": 0.1, "c3": 0.1}, "/parameters/c3", "The entries of c are c[1], c[2]"),
        ({"c": 0.1, "c1": 0.1, "c[1]": 0.2}, "/parameters/c[1]", "c[1] is given twice"),
        ({"c": 7}, "/parameters/c", "covers c[1] from"),
        ({"c1": 0.1}, "/parameters", "c[2] too"),
    ],
)
def test_faults_in_a_vectors_values(client, job, parameters, pointer, words):
    body = {"points": POINTS[:, :4].tolist(), "parameters": parameters}
    assert words in faults(client.post(f"{job}/evaluate", json=body))[pointer]


def test_a_slice_runs_along_an_entry_with_the_rest_fixed_together(client, job):
    query = "axes=x2&at=x:0.5&at=x[4]:0.1&at=c:0.1,0.2&resolution=3"
    cut = client.get(f"{job}/field?{query}").json()
    assert cut["axes"][0]["name"] == "x[2]"
    assert cut["at"] == {"x[1]": 0.5, "x[3]": 0.5, "x[4]": 0.1, "c[1]": 0.1, "c[2]": 0.2}
    points = np.array([[0.5, x, 0.5, 0.1, 0.1, 0.2] for x in (0, 0.5, 1)])
    assert cut["values"] == pytest.approx(drifting_plane_at(points), **CLOSE)


def test_along_a_vector_its_entries_move_together(client, job):
    query = "axes=x,x[1]&at=x3:0.2&at=c:0.5&resolution=2"
    file = client.get(f"{job}/field?{query}&format=netcdf").content
    u = xarray.load_dataset(io.BytesIO(file), engine="scipy")["u"]
    assert u.dims == ("x", "x[1]")
    points = np.array([[first, x, 0.2, x, 0.5, 0.5] for x in (0, 1) for first in (0, 1)])
    assert u.values.ravel() == pytest.approx(drifting_plane_at(points), **CLOSE)
    assert client.get(f"{job}/plot?{query}&format=gif&frames=2").content.startswith(b"GIF")
    assert "Every entry of x" in faults(client.get(f"{job}/field?axes=x&at=x:0"))["/query/axes"]


def test_integrals_take_vectors(client, job):
    body = {"parameters": {"c": 0}, "marginals": ["x2", "x"], "samples": 4096}
    found = client.post(f"{job}/integrate", json=body).json()
    assert list(found["marginals"]) == ["x[2]", "x[1]", "x[3]", "x[4]"]
    assert found["parameters"] == {"c[1]": 0, "c[2]": 0}
    centre = np.array([[0.5, 0.5, 0.5, 0.5, 0, 0]])
    assert found["mass"]["value"] == pytest.approx(drifting_plane_at(centre)[0], rel=0.02)


def test_python_takes_a_vector_along_the_last_dimension(solution):
    x, c = POINTS[:, :4], POINTS[:, 4:]
    expected = solution(POINTS)
    assert expected == pytest.approx(drifting_plane_at(POINTS), **CLOSE)
    assert solution({"x": x, "c": c}).tolist() == expected.tolist()
    assert solution(x, parameters={"c": c}).tolist() == expected.tolist()
    diagonal = solution({"x": [[0.0], [1.0]], "x3": 0.2, "c": 0.5})
    cut = solution.to_xarray("x", at={"x[3]": 0.2, "c": [0.5, 0.5]}, resolution=2)
    assert cut.values == pytest.approx(diagonal)
    with pytest.raises(InvalidInputError, match=r"vector of 4, but this has the shape \(2,\)"):
        solution({"x": [0.0, 1.0], "c": 0.5})
    assert "u(x[1], ..., x[4], c[1], c[2])" in repr(solution)


def test_very_wide_rows_count_for_more_against_the_limit_on_points():
    axes = [{"name": "x", "size": 95, "min": 0, "max": 1}, {"name": "y", "min": 0, "max": 1}]
    wide = {"domain": {"axes": axes}, "equation": {"form": "backward"}, "terminal": "y"}
    given = EvaluationChoice(at=["x:0.5"]), compile_problem(wide | {"time": {"end": 1}})
    settings = Settings(max_points=10)
    assert read_request(b"y" + b"\n0.1" * 5, *given, settings).points.shape == (5, 96)
    with pytest.raises(InvalidInputError, match="at most 5 points"):
        read_request(b"y" + b"\n0.1" * 6, *given, settings)


def test_a_spelling_that_is_in_doubt_means_nothing():
    known = spellings([*(f"x[{i}]" for i in range(1, 13)), "x1[1]", "x3"])
    assert (known["x3"], known["x_3"], known["x12"]) == ("x3", "x[3]", "x[12]")
    assert not {"x1", "x11"} & known.keys()


def test_many_columns_are_listed_briefly():
    values = {f"s[{i}]": 100.0 for i in range(1, 101) if i != 2} | {"s[7]": 90.0, "k": 1.0}
    assert abridged(values) == "s[1], s[3], ..., s[100], k"
    assert condensed(values) == {"s": 100.0, "s[7]": 90.0, "k": 1.0}
