"""What is too large or too deep is refused without being parsed, and what just fits is not."""

import io
import json

import numpy as np
import pytest

from solver import examples
from solver.problem import Limits
from tests.support.answers import faults
from tests.support.densities import drifting, drifting_densities, steps_of
from tests.support.problems import wave

LIMITS = Limits(table_values=300_000, total_table_values=600_000, array_values=1000)


def table(rows, columns=1000):
    return {"values": [[1] * columns] * rows, "coordinates": [[*range(rows)], [*range(columns)]]}


@pytest.fixture
def strict(make_client):
    return make_client(problem=LIMITS, max_points=300_000)


@pytest.fixture
def unparsed(monkeypatch):
    """Afterwards, nothing large has been given to a parser."""
    sizes, parse = [0], json.loads
    monkeypatch.setattr(json, "loads", lambda s, **more: sizes.append(len(s)) or parse(s, **more))
    yield
    assert max(sizes) < 200_000


EXCESS = {
    "one table": ({"tables": {"k": table(301)}}, "/tables/k", "coarser"),
    "one value": ({"tables": {"k": {"values": [1] * 300_001}}}, "/tables/k", "coarser"),
    "all tables": ({"tables": dict.fromkeys("abc", table(201))}, "/tables/a", "coarser"),
    "coordinates": ({"tables": {"k": {"coordinates": [[1] * 400_000]}}}, "/tables/k", "coarser"),
    "lists": ({"tables": {"k": {"values": [[[1]]] * 100_000}}}, "/tables", "nested too deeply"),
    "numbers elsewhere": ({"time": {"save": [0] * 500_000}}, "", "entries"),
    "text": ({"initial": "x+" * 8_000_000}, "/initial", "too long"),
    "a formula": ({"tables": {"k": table(300)}, "initial": "(" * 300 + "x"}, "/initial", ""),
    "steps": ({"tables": {"k": table(300)}, "solver": {"steps": 10**9}}, "/solver/steps", "less"),
}


@pytest.mark.parametrize("name", EXCESS)
def test_a_problem_that_is_too_large_is_not_parsed(strict, unparsed, name):
    change, pointer, words = EXCESS[name]
    found = faults(strict.post("/v1/jobs", json=wave() | change))
    assert (list(found), words in found[pointer]) == ([pointer], True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_problem_at_the_limits_is_taken(strict, encoding):
    problem = wave() | {"name": 'Ⱒ \\" {[', "tables": dict.fromkeys("ab", table(300))}
    text = json.dumps(problem | {"initial": "a(x, 0) + known(b, 1, x)"}, ensure_ascii=False)
    body = text.replace('"tables"', '"t\\u0061bles"').encode(encoding)
    assert strict.post("/v1/problems/validate", content=body).json()["valid"]


LINE = {"tables": {"k": {"coordinates": [[-1, 1]], "values": [1, 2]}}, "time": {"end": 1}}
OPEN = {"axes": [{"name": "x", "size": 2, "min": "-inf", "max": "inf"}]}
TABULATED = {name: examples.load(name) for name in ("tabulated-wind", "coastal-spill")} | {
    "density": LINE
    | {"domain": OPEN, "initial": "exp(-sum(x^2))"}
    | {"equation": {"form": "fokker-planck", "drift": ["-k(tanh(x))*x"], "noise": 1}},
    "fields": LINE
    | {"domain": wave()["domain"], "solver": {"network": {"layers": [8]}}}
    | {"fields": {n: {"equation": {"source": "-k(x)*a*b"}, "initial": "k(x)"} for n in "ab"}},
}


@pytest.mark.parametrize("name", TABULATED)
def test_leaving_out_the_data_makes_no_fault(client, monkeypatch, name):
    monkeypatch.setattr("app.http.body.MANY_NUMBERS", 0)
    assert client.post("/v1/problems/validate", json=TABULATED[name]).json()["valid"]


def test_it_does_not_matter_where_a_body_is_cut():
    from app.problem_size import ProblemSize

    problem = {"name": '\\\\"{', "tables": {'k"\\': table(2, 3)}, "time": {"save": [1, 2]}}
    for encoding in ("utf-8", "utf-32"):
        size = ProblemSize(Limits(), 5, outline := io.BytesIO())
        for byte in json.dumps(problem, indent=1).encode(encoding):
            size.feed(bytes([byte]))
        assert size.table_numbers == 6 + 2 + 3
        assert json.loads(outline.getvalue()) == problem | {"tables": {'k"\\': {}}}


def npy(rows):
    np.save(file := io.BytesIO(), np.ones((rows, 2)))
    return file.getvalue()


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda: "x;c\n" + "0,5;1\n" * 300_001, "at most 300000 points"),
        (lambda: "name;x;c\r" + "a;0;1\r" * 300_200, "at most 300000 points"),
        (lambda: npy(300_001), "at most 300000 points"),
        (lambda: "x c " + "1 " * 10**6, "A line is over"),
        (lambda: '{"points": ' + "[" * 100 + " " * 10**6, "nested more than"),
    ],
    ids=["csv", "labels", "npy", "one line", "deep"],
)
def test_too_many_points_are_not_read(strict, solved, monkeypatch, body, words):
    monkeypatch.setattr("app.queries.evaluate.read_request", None)
    assert words in " ".join(faults(strict.post(f"{solved}/evaluate", content=body())).values())


def test_rows_that_a_vector_makes_wide_count_for_more(make_client, post_solved, monkeypatch):
    client = make_client(max_points=1000)
    job = post_solved(client, drifting(95), steps_of(drifting(95), drifting_densities(95)))
    assert client.post(f"{job}/evaluate", json={"points": [[1] * 96] * 500}).status_code == 200
    monkeypatch.setattr("app.queries.evaluate.read_request", None)
    answer = client.post(f"{job}/evaluate", json={"points": [[1] * 96] * 501})
    assert "at most 500 points" in faults(answer)["/points"]


def test_a_file_at_the_limit_is_read(strict, solved):
    body = "2026\nx,c\nm,m/s\n" + "0.5,1\n" * 300_000
    assert strict.post(f"{solved}/evaluate?format=npy", content=body).status_code == 200
