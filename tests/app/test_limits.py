import json
import urllib.error
import urllib.request
from contextlib import closing

import psutil
import pytest

from app.settings import Settings
from solver.problem import Limits
from tests.support.answers import faults, refused
from tests.support.problems import wave
from tests.support.processes import Client, Launcher

MEGABYTE = 2**20


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with closing(Launcher(tmp_path_factory.mktemp("limits"))) as launcher:
        yield launcher.start("api", max_body_bytes=MEGABYTE, evaluators=0)


def test_the_defaults_admit_real_use():
    settings = Settings()
    assert settings.max_body_bytes >= 64 * MEGABYTE
    assert settings.max_points >= 1_000_000
    assert settings.max_requests_per_second >= 50


def test_a_chunked_body_is_counted_as_it_comes_and_not_kept(api):
    client, process = Client(api.url()), psutil.Process(api.process.pid)
    refused(client.post("/v1/jobs", content=iter([b" " * MEGABYTE] * 2)), 413)
    before = process.memory_info().rss
    refused(client.post("/v1/jobs", content=iter([b" " * MEGABYTE] * 100)), 413)
    assert process.memory_info().rss - before < 30 * MEGABYTE
    body = json.dumps(wave()).encode().ljust(MEGABYTE)
    assert client.post("/v1/jobs", content=iter([body])).status_code == 202


def test_a_client_that_sends_everything_before_it_reads_gets_its_refusal(api):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError) as raised:
        opener.open(f"{api.url()}/v1/jobs", b" " * 20 * MEGABYTE)
    assert json.load(raised.value)["status"] == 413


def test_too_many_points_are_refused(make_client, solved):
    client = make_client(max_points=10)
    assert client.post(f"{solved}/evaluate", json={"points": [[0, 1]] * 10}).status_code == 200
    for points in ([[0, 1]] * 11, [[0] * 1000]):
        answer = client.post(f"{solved}/evaluate", json={"points": points})
        assert "at most 10 points" in faults(answer)["/points"]


def test_a_problem_with_too_many_parts_is_refused_before_it_is_parsed(client):
    assert "entries" in faults(client.post("/v1/jobs", content="[" + "{}," * 100_000))[""]


def test_the_limits_on_a_problem_come_from_the_environment(make_client, monkeypatch):
    limits = {"STEPS": 5, "MAX_SECONDS": 10, "NETWORK_WEIGHTS": 50, "FORMULA_SIZE": 20}
    for name, value in limits.items():
        monkeypatch.setenv(f"NSL_PROBLEM_{name}", str(value))
    assert Settings().problem.points == Limits().points
    client = make_client()
    costly = wave(steps=6, max_seconds=11, network={"layers": [20, 20]})
    expected = {"/solver/steps", "/solver/max_seconds", "/solver/network/layers"}
    assert faults(client.post("/v1/jobs", json=costly)).keys() == expected
    nested = {"a0": "x", **{f"a{i + 1}": f"sin(a{i})" for i in range(30)}}
    long = wave(max_seconds=5) | {"definitions": nested, "initial": "a30"}
    assert faults(client.post("/v1/jobs", json=long)).keys() == {"/initial"}


def test_a_query_is_stopped_at_the_limit_on_its_work(make_client, solved):
    """Few points, but each at a time of its own. The next request starts from nothing."""
    client = make_client(max_query_seconds=0.002)
    rows = [f"0.5,1,{n / 1000}\n" for n in range(1, 200)]
    answer = client.post(f"{solved}/evaluate", content="x,c,t\n" + "".join(rows))
    assert "0.002 s of work" in faults(answer)[""]
    assert client.post(f"{solved}/evaluate", content="x,c,t\n" + rows[0]).status_code == 200
    for answer in (
        client.post(f"{solved}/evaluate", content="x,c\n" + "0.5,1\n" * 100_000),
        client.post(f"{solved}/integrate", json={"time": 0.4, "samples": 2_000_000}),
        client.get(f"{solved}/field?time=0.4&axes=x,c&resolution=1000"),
    ):
        assert "0.002 s of work" in faults(answer)[""]
