import json

import pytest

from tests.support.answers import faults
from tests.support.problems import wave


@pytest.mark.parametrize("route", ["/v1/jobs", "/v1/problems/validate"])
def test_every_fault_comes_at_once_and_no_job_is_made(client, route):
    problem = wave() | {"intial": 1, "initial": "2x", "equation": {"velocity": [1, 2]}}
    found = faults(client.post(route, json=problem))
    assert found.keys() == {"/intial", "/initial", "/equation/velocity"}
    assert client.get("/v1/jobs").json()["jobs"] == []


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "9^9^9^9", "(" * 10_000 + "x" + ")" * 10_000], ids=len
)
def test_a_hostile_formula_is_refused(client, formula):
    assert "/initial" in faults(client.post("/v1/jobs", json=wave() | {"initial": formula}))


@pytest.mark.parametrize("kind", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_the_content_type_does_not_matter(client, kind):
    headers = {"Content-Type": kind} if kind else {}
    assert client.post("/v1/jobs", content=json.dumps(wave()), headers=headers).status_code == 202


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_file_is_read_in_any_unicode_encoding(client, encoding):
    problem = wave() | {"name": "Ondée λ [[["}
    text = json.dumps(problem, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    job = client.post("/v1/jobs", content=text.encode(encoding)).json()
    assert job["name"] == problem["name"]
    assert client.get(job["links"]["problem"]).content == text.encode()


def test_a_file_from_western_windows_is_read(client):
    problem = wave() | {"name": "Größe – 20 °C", "initial": "sin(2×pi×x)"}
    text = json.dumps(problem, ensure_ascii=False)
    job = client.post("/v1/jobs", content=text.encode("cp1252")).json()
    assert client.get(job["links"]["problem"]).json() == problem


def test_pasted_signs_are_mended_outside_text_only(client):
    problem = wave() | {"name": "−1\xa0°C", "equation": {"velocity": [-1]}, "exact": "−π×x"}
    text = json.dumps(problem, ensure_ascii=False).replace("[-1]", "[\xa0−1]")
    job = client.post("/v1/jobs", content=text.encode()).json()
    assert client.get(job["links"]["problem"]).json() == problem


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "empty"),
        (b'{\n  "name": "a"\n  "time": 1}', "line 3, column 3"),
        (b'{"name": "a",}', "extra comma"),
        (b"{'name': 1}", "double quotes"),
        (b'{"name": [1', "ends too soon"),
        (b'{"a": 1 // note\n}', "comments"),
        ('{"a": ±1}'.encode(), "U+00B1"),
        ('{"a": 2×π}'.encode(), "formula in double quotes"),
        (b'{"a": 0,5}', "decimal comma"),
        ('{\n"name": "Волна"}'.encode("cp1251"), "line 2 has the byte 0xC2"),
        ('{"é": "'.encode() + 'é"}'.encode("cp1252"), "line 1 has the byte 0xE9"),
        (b'{"a": ' + b"9" * 5000 + b"}", "digits"),
        (b"[" * 100_000, "nested more than 64"),
        (b'{"a":' * 65 + b"1" + b"}" * 65, "nested more than 64"),
        (b'"' + b'\\"' * 100_000, "Unterminated string"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_body_that_is_not_json_is_refused_with_the_cause(client, body, words):
    assert words in faults(client.post("/v1/jobs", content=body))[""]


def test_brackets_in_text_are_not_nesting(client):
    assert client.post("/v1/jobs", json=wave() | {"name": '\\"' + "[" * 100}).status_code == 202


def test_repeated_keys_and_nan_are_refused_where_they_are(client):
    body = '{"time": {"end": 1, "end": 2, "save": [0, NaN]}, "a/b": 1, "a/b": 1}'
    found = faults(client.post("/v1/jobs", content=body))
    assert found.keys() == {"/time/end", "/time/save/1", "/a~1b"}


@pytest.mark.parametrize("body", ["null", "[]", "3", '{"\\ud800": 1, "\\ud800": "\\u0000"}'])
def test_json_that_is_no_problem_is_refused(client, body):
    assert faults(client.post("/v1/jobs", content=body))
