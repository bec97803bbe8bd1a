"""Integrals, exports, and the queries of a job that has not finished."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.support.answers import faults, refused
from tests.support.problems import wave_of_any_speed
from tests.support.processes import ROOT
from worker.store import leases

MANUAL = ROOT / "docs" / "exports.md"
POINTS = np.random.default_rng(0).uniform([-1, 0.5], [2, 1], (50, 2))


def served(client, job, time):
    return client.post(f"{job}/evaluate", json={"points": POINTS.tolist(), "time": time})


def test_the_manual_s_examples_give_the_served_values(client, solved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, path in {
        "solution.onnx": "network?format=onnx",
        "solution.pt2": "network?format=pt2",
        "field.nc": "field?format=netcdf",
    }.items():
        Path(name).write_bytes(client.get(f"{solved}/{path}").content)
    found = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL):
        Path("example.py").write_text(example)
        found |= runpy.run_path("example.py")
    query = {"points": found["points"].tolist(), "gradient": True}
    answer = client.post(f"{solved}/evaluate", json=query).json()
    assert found["values"] == pytest.approx(answer["values"], abs=1e-10)
    assert found["gradients"].numpy() == pytest.approx(np.array(answer["gradients"]), abs=1e-9)
    assert found["highest"] == pytest.approx(1, abs=2e-2)


def test_a_wave_s_integrals_are_right(client, solved):
    query = {"time": 0.25, "parameters": {"c": 1}, "background": -1, "bins": 4, "samples": 8192}
    found = client.post(f"{solved}/integrate", json=query).json()
    # The density is 1 - cos(2 pi x).
    assert found["mass"]["value"] == pytest.approx(1, abs=1e-2)
    assert 0 < found["mass"]["error"] < 1e-3
    assert found["enclosed_volume"]["value"] == pytest.approx(0.5, abs=1e-2)
    assert found["mean"]["value"] == pytest.approx([0.5], abs=1e-2)
    assert found["covariance"]["value"][0] == pytest.approx([1 / 12 - 0.5 / np.pi**2], abs=2e-3)
    marginal = found["marginals"]["x"]
    assert marginal["edges"] == [0, 0.25, 0.5, 0.75, 1]
    assert marginal["value"] == pytest.approx(1 + np.array([-2, 2, 2, -2]) / np.pi, abs=2e-2)


def test_what_has_no_mass_has_no_mean(client, solved):
    found = client.post(f"{solved}/integrate").json()
    assert (found["time"], found["mean"]["value"]) == (0.5, [None])


def test_a_bad_integral_names_each_fault(client, solved):
    query = {"time": 9, "parameters": {"c": 7}, "marginals": ["c"], "samples": 10**9, "bin": 1}
    pointers = {"/time", "/parameters/c", "/marginals/0", "/samples", "/bin"}
    assert faults(client.post(f"{solved}/integrate", json=query)).keys() == pointers


@pytest.mark.parametrize("status", ["running", "cancelled"])
def test_the_times_that_a_job_has_reached_can_be_queried(client, database, solved, steps, status):
    posted = client.post("/v1/jobs", json=wave_of_any_speed()).json()
    job, lease = (
        posted["links"]["self"],
        leases.claim(database, posted["id"], gpu=False, seconds=60),
    )
    for step in steps:
        if step.time <= 0.25:
            lease.store(step)
    if status == "cancelled":
        client.post(f"{job}/cancel")

    def answers(job, time):
        return [
            served(client, job, time),
            client.get(f"{job}/field?resolution=5&at=c:1&time={time}"),
            client.get(f"{job}/network?format=onnx&time={time}"),
            client.post(f"{job}/integrate", json={"time": time, "samples": 1024}),
        ]

    for early, final in zip(answers(job, 0.25), answers(solved, 0.25), strict=True):
        assert (early.status_code, early.content) == (200, final.content)
    for late in (*answers(job, 0.5), client.get(f"{job}/network")):
        assert status in (detail := refused(late, 409))
        assert "0.25" in detail
        assert ("retry-after" in late.headers) == (status == "running")
