"""What the service sends as safetensors, opened with `nsl.load`."""

import pytest
import safetensors.numpy

import nsl
from app.queries import jobs
from solver.methods import solve
from solver.problem import compile_problem
from solver.solution.files import unpacked
from tests.support.answers import faults
from tests.support.problems import fading_wave
from worker.store import leases

POINTS = [[0.1, 0.01], [0.8, 0.025]]


@pytest.fixture(scope="module")
def fading_steps():
    return list(solve(compile_problem(fading_wave(steps=4, method="grid"))))


@pytest.fixture
def job(client, database, fading_steps):
    job = client.post("/v1/jobs", json=fading_wave(steps=4, method="grid")).json()
    lease = leases.claim(database, job["id"], gpu=False, seconds=60)
    for step in fading_steps:
        lease.store(step)
    lease.succeed()
    return job["links"]["self"]


def served(client, job, time):
    return client.post(f"{job}/evaluate", json={"points": POINTS, "time": time}).json()["values"]


def test_a_whole_download_answers_as_the_service_does(client, job):
    loaded = nsl.load(client.get(f"{job}/network").content)
    for time in (0, 0.2, 0.25, 0.45):
        assert loaded(POINTS, time).tolist() == served(client, job, time)
    assert loaded.converged
    assert loaded.metrics["snapshots"] == client.get(f"{job}/metrics").json()["snapshots"]


def test_large_steps_come_only_when_asked_for(client, job, monkeypatch):
    without = client.get(f"{job}/network?steps=false").content
    monkeypatch.setattr(jobs, "DEFAULT_STEP_BYTES", 10)
    assert client.get(f"{job}/network").content == without
    with pytest.raises(nsl.InvalidInputError, match="steps=true"):
        nsl.load(without)(POINTS, 0.2)
    loaded = nsl.load(client.get(f"{job}/network?steps=true").content)
    assert loaded(POINTS, 0.2).tolist() == served(client, job, 0.2)


def test_one_time_has_no_steps(client, job):
    loaded = nsl.load(client.get(f"{job}/network?time=0.25").content)
    assert (loaded.saved_times, loaded(POINTS).tolist()) == ([0.25], served(client, job, 0.25))
    assert "/query/steps" in faults(client.get(f"{job}/network?time=0.25&steps=true"))


def test_what_the_header_has_no_room_for_is_downloaded_in_a_tensor(client, solved, monkeypatch):
    usual = client.get(f"{solved}/network").content
    texts = unpacked(usual)[1]
    room = sum(len(text) + text.count('"') for text in texts.values()) - 1
    monkeypatch.setattr("solver.solution.overflow.MAX_METADATA_BYTES", room)
    large = client.get(f"{solved}/network").content
    assert safetensors.numpy.load(large)["metadata.solve"].tobytes().decode() == texts["solve"]
    assert unpacked(large)[1] == texts | {"format_version": "3"}
    assert nsl.load(large)([[0.1, 0.7]], 0.4) == nsl.load(usual)([[0.1, 0.7]], 0.4)
