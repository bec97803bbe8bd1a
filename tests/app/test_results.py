import math
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy

from tests.support.answers import faults, refused
from tests.support.problems import wave_error, wave_of_any_speed
from worker.store import leases

RNG = np.random.default_rng(0)
POINTS = RNG.uniform([0, 0.5], [1, 1], (500, 2))


def evaluate(client, job, **body):
    return client.post(f"{job}/evaluate", json={"points": POINTS.tolist(), **body})


def test_metrics_hold_what_the_solver_yielded(client, solved, steps):
    metrics = client.get(f"{solved}/metrics").json()
    assert metrics["solve_seconds"] == steps[-1].seconds
    assert metrics["settings"] == steps[-1].settings
    assert metrics["steps"] == [{"index": s.index, "time": s.time, **s.metrics} for s in steps]
    assert metrics["snapshots"] == [step.snapshot for step in steps if step.snapshot]
    assert [snapshot["time"] for snapshot in metrics["snapshots"]] == [0, 0.25, 0.5]


def test_figures_that_are_not_finite_are_null(client, database, steps):
    job = client.post("/v1/jobs", json=wave_of_any_speed()).json()
    lease, first = leases.claim(database, job["id"], gpu=False, seconds=60), steps[0]
    metrics, snapshot = first.metrics | {"residual": math.inf}, first.snapshot | {"mass": math.nan}
    lease.store(replace(first, metrics=metrics, snapshot=snapshot))
    lease.succeed()
    found = client.get(job["links"]["metrics"]).json()
    assert (found["steps"][0]["residual"], found["snapshots"][0]["mass"]) == (None, None)


@pytest.mark.parametrize("status", ["running", "cancelled", "failed"])
def test_partial_metrics_give_what_there_is(client, database, steps, status):
    job = client.post("/v1/jobs", json=wave_of_any_speed()).json()
    path, partial = job["links"]["self"], f"{job['links']['metrics']}?partial=true"
    assert client.get(partial).json()["steps"] == []
    assert client.get(f"{path}/outline").json()["reached"] == []
    lease = leases.claim(database, job["id"], gpu=False, seconds=60)
    kept = [step for step in steps if step.time <= 0.25]
    for step in kept:
        lease.store(step)
    if status == "cancelled":
        client.post(job["links"]["cancel"])
    elif status == "failed":
        lease.fail("It broke.")
    metrics = client.get(partial).json()
    assert (metrics["converged"], metrics["solve_seconds"]) == (None, kept[-1].seconds)
    assert metrics["snapshots"] == [step.snapshot for step in kept if step.snapshot]
    assert client.get(f"{path}/outline").json()["reached"] == [0, 0.25]
    refused(client.get(job["links"]["metrics"]), 409)


@pytest.mark.parametrize("time", [0, 0.1, 0.25, 0.4, 0.5, None])
def test_any_time_can_be_evaluated(client, solved, time):
    answer = evaluate(client, solved, time=time).json()
    assert answer["time"] == (0.5 if time is None else time)
    assert wave_error(answer["values"], POINTS[:, 0], answer["time"], POINTS[:, 1]) < 2e-2
    assert "gradients" not in answer


@pytest.mark.parametrize("time", [0.25, 0.5])
@pytest.mark.parametrize("factor", [1 - 1e-12, 1 + 1e-12])
def test_a_rounded_time_is_the_saved_one(client, solved, time, factor):
    assert (
        evaluate(client, solved, time=time * factor).json()
        == evaluate(client, solved, time=time).json()
    )


def test_gradients_cover_axes_and_parameters(client, solved):
    gradients = np.array(evaluate(client, solved, gradient=True).json()["gradients"])
    slope = 2 * np.pi * np.cos(2 * np.pi * (POINTS[:, 0] - 0.5 * POINTS[:, 1]))
    assert np.sqrt(np.mean((gradients - np.outer(slope, [1, -0.5])) ** 2)) < 0.5


def test_parameters_may_be_given_by_name(client, solved):
    by_name = evaluate(client, solved, points=[[0.1], [0.7]], parameters={"c": 0.8})
    assert by_name.json() == evaluate(client, solved, points=[[0.1, 0.8], [0.7, 0.8]]).json()


def test_no_points_give_no_values(client, solved):
    answer = evaluate(client, solved, points=[], gradient=True).json()
    assert answer == {"time": 0.5, "values": [], "gradients": []}


@pytest.mark.parametrize(
    ("body", "pointers"),
    [
        ({"time": 0.6}, {"/time"}),
        ({"time": -1e-30}, {"/time"}),
        ({"time": "0.5", "gradient": 1}, {"/time", "/gradient"}),
        ({"points": None}, {"/points"}),
        ({"points": [0.1, 0.7]}, {"/points/0", "/points/1"}),
        ({"points": [[0.1, 0.7], [0.1]], "time": 9, "tme": 1}, {"/points/1", "/time", "/tme"}),
        (
            {"points": [["0.1", True], [None, 10**400]]},
            {f"/points/{i // 2}/{i % 2}" for i in range(4)},
        ),
        ({"points": [[0.1, 0.7], [0.1, 1.5]]}, {"/points/1"}),
        ({"points": [[0.1]], "parameters": {"C": 1}}, {"/parameters", "/parameters/C"}),
        ({"points": [[0.1]], "parameters": {"c": 2}}, {"/parameters/c"}),
        ({"points": [[0.1, 0.7]], "parameters": {"c": 1}}, {"/points/0"}),
    ],
)
def test_a_bad_query_names_each_fault(client, solved, body, pointers):
    assert faults(evaluate(client, solved, **body)).keys() == pointers


@pytest.mark.parametrize(
    ("body", "pointer"),
    [("[]", ""), ("{}", "/points"), ('{"points": [[1e999, 1]]}', "/points/0/0")],
)
def test_a_body_without_usable_points_is_refused(client, solved, body, pointer):
    assert faults(client.post(f"{solved}/evaluate", content=body)).keys() == {pointer}


def test_a_helper_process_answers_a_large_request_as_a_thread_would(make_client, client, solved):
    helped = make_client(evaluators=1)
    points = np.tile(POINTS, (20, 1)).tolist()
    expected = evaluate(client, solved, points=points).json()["values"]
    assert evaluate(helped, solved, points=points).json()["values"] == pytest.approx(
        expected, abs=1e-5
    )
    assert faults(evaluate(helped, solved, points=[*points, [0, 7]])).keys() == {"/points/10000"}


def test_the_network_comes_for_every_saved_time_or_for_one(client, solved):
    every, one = client.get(f"{solved}/network"), client.get(f"{solved}/network?time=0.25")
    assert one.headers["content-disposition"].endswith('-t0.25.safetensors"')
    assert 0 < len(safetensors.numpy.load(one.content)) < len(safetensors.numpy.load(every.content))


def test_a_network_that_does_not_exist_is_refused(client, solved):
    assert "0.0, 0.25, 0.5" in faults(client.get(f"{solved}/network?time=0.3"))["/query/time"]
    assert "safetensors" in faults(client.get(f"{solved}/network?format=pickle"))["/query/format"]
