"""`/events` and `Prefer: wait`, with the test as the worker."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.http import watching
from tests.support.answers import refused
from tests.support.problems import wave
from tests.support.waiting import wait_for
from worker.store import jobs
from worker.store.models import NO_KEY


def parsed(stream):
    blocks = [dict(line.split(": ", 1) for line in b.splitlines()) for b in stream.split("\n\n")]
    return [(block["event"], json.loads(block["data"])) for block in blocks if block]


@pytest.fixture
def polls(monkeypatch):
    """Grows each time that a job is read."""
    reads, get = [], jobs.get
    monkeypatch.setattr(jobs, "get", lambda *given: reads.append(given) or get(*given))
    monkeypatch.setattr(watching, "POLL_SECONDS", 0.01)
    return reads


def test_a_job_that_has_ended_gives_one_event(client, solved):
    answer = client.get(f"{solved}/events")
    assert answer.headers["content-type"].startswith("text/event-stream")
    assert parsed(answer.text) == [("end", client.get(solved).json())]


def test_a_browser_that_has_seen_the_end_is_told_to_stop_asking(client, solved):
    assert "id: end" in client.get(f"{solved}/events").text.splitlines()
    again = client.get(f"{solved}/events", headers={"Last-Event-ID": "end"})
    assert (again.status_code, again.content) == (204, b"")


def test_head_does_not_hold_a_stream_open(client, monkeypatch):
    monkeypatch.setattr(watching, "MAX_WATCHERS", 1)
    path = client.post("/v1/jobs", json=wave()).headers["location"]
    for _ in range(2):  # the first must have given up its place
        answer = client.head(f"{path}/events")
        assert answer.status_code == 200
        assert answer.headers["content-type"].startswith("text/event-stream")


@pytest.mark.parametrize(
    ("method", "route", "ending"),
    [("POST", "/cancel", [("end", "cancelled")]), ("DELETE", "", [])],
)
def test_only_changes_are_sent_until_the_job_is_stopped(client, polls, method, route, ending):
    path = client.post("/v1/jobs", json=wave()).headers["location"]
    with ThreadPoolExecutor() as pool:
        stream = pool.submit(client.get, f"{path}/events")
        wait_for(lambda: len(polls) > 3, "a few polls")
        client.request(method, path + route)
    events = [(name, job["status"]) for name, job in parsed(stream.result().text)]
    assert events == [("progress", "queued"), *ending]


def test_a_wait_ends_with_the_job(client, database, polls):
    with ThreadPoolExecutor() as pool:
        post = pool.submit(client.post, "/v1/jobs", json=wave(), headers={"Prefer": "wait=90"})
        wait_for(lambda: polls, "the wait to begin")
        jobs.cancel(database, NO_KEY, polls[0][-1])
    answer = post.result()
    assert (answer.status_code, answer.json()["status"]) == (202, "cancelled")
    assert answer.headers["preference-applied"] == "wait=90"


def test_a_wait_ends_at_the_service_s_limit(client, polls, monkeypatch):
    monkeypatch.setattr(watching, "MAX_WAIT_SECONDS", 0.05)
    answer = client.post("/v1/jobs", json=wave(), headers={"Prefer": "wait=90"})
    assert answer.json()["status"] == "queued"
    assert polls


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        (["respond-async, WAIT = 7; x"], 7),
        (["return=minimal", 'wait="3"'], 3),
        (["wait=999999"], watching.MAX_WAIT_SECONDS),
        (["wait=soon", "wait=-1", "await=5", "wait=1.5"], 0),
    ],
)
def test_the_preference_is_read_as_rfc_7240_says(headers, seconds):
    assert watching.preferred_wait(headers) == seconds


def test_a_key_has_only_so_many_open_requests(client, solved, monkeypatch):
    monkeypatch.setattr(watching, "MAX_WATCHERS", 1)
    watchers = client.app.state.watchers
    with watchers.seat(NO_KEY):
        assert "at once" in refused(client.get(f"{solved}/events"), 429)
        answer = client.post("/v1/jobs", json=wave(), headers={"Prefer": "wait=90"})
        assert (answer.status_code, "preference-applied" in answer.headers) == (202, False)
    with watchers.seat("another key"):
        assert [client.get(f"{solved}/events").status_code for _ in range(2)] == [200, 200]
