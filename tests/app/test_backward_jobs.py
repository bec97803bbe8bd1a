"""Every query of a backward job with 41 columns."""

import io
import json
import re
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import nsl
from tests.support.answers import faults
from tests.support.backward import rms, spreading_wave
from tests.support.solving import Solved

MANUAL = Path(__file__).parents[2] / "docs" / "networks.md"


@pytest.fixture(scope="module")
def wave():
    return Solved(spreading_wave())


@pytest.fixture
def job(client, post_solved, wave):
    return post_solved(client, spreading_wave(), wave.steps)


def evaluated(client, job, points, **options):
    answer = client.post(f"{job}/evaluate", json={"points": points.tolist(), **options})
    assert answer.status_code == 200, answer.text
    return answer.json()


@pytest.mark.parametrize(("time", "allowed"), [(None, 0.01), (0.5, 0.01), (0.8, 0.03), (1, 1e-12)])
def test_values_at_any_time_with_0_as_the_default(client, job, wave, time, allowed):
    points = wave.points(64)
    answer, truth = evaluated(client, job, points, time=time), wave.truth(points, time)
    assert answer["time"] == (time or 0)
    assert rms(answer["values"] - truth) <= allowed * rms(truth)


def test_gradients_and_rates(client, job, wave):
    points = torch.tensor(wave.points(64), requires_grad=True)
    (truth,) = torch.autograd.grad(wave.problem.exact(0.0, points).sum(), points)
    served = evaluated(client, job, points, gradient=True)["gradients"]
    assert rms(served - truth.numpy()) < 0.05 * rms(truth.numpy())
    at = [0.0] * 40 + [0.5]
    asked = {"name": job.rpartition("/")[2], "input": [[0.3, *at]], "sens": [1]}
    rate = client.post("/umbridge/Gradient", json=asked | {"outWrt": 0, "inWrt": 0}).json()
    expected = (wave.truth([at], 0.31) - wave.truth([at], 0.29)) / 0.02
    assert rate["output"][0] == pytest.approx(expected[0], rel=0.2)


def test_a_point_beyond_the_region_of_interest_is_refused(client, job):
    found = faults(client.post(f"{job}/evaluate", json={"points": [[2.0] * 40 + [0.5]]}))
    assert "domain.interest" in found["/points/0"]


def test_verify_adds_plain_monte_carlo(client, job, wave):
    points = wave.points(8)
    means = evaluated(client, job, points, time=0.25, verify=True)["monte_carlo"]
    errors = np.array(means["errors"])
    assert 0 < rms(errors) < 0.003
    assert 0.3 < rms((means["values"] - wave.truth(points, 0.25)) / errors) < 2.5
    assert (means["steps"], means["bias"]) == (1, [0] * 8)


def test_verify_adds_columns_to_a_table_with_times(client, job, wave):
    rows = [[1.0, *wave.points(2)[0]], [0.0, *wave.points(2)[1]]]
    lines = [["t", *wave.problem.domain.names], *rows]
    text = "\n".join(",".join(map(str, line)) for line in lines)
    answer = client.post(f"{job}/evaluate", params={"verify": True}, content=text).text
    assert answer.splitlines()[0].endswith("t,u,monte_carlo,monte_carlo_error,monte_carlo_bias")
    end, start = np.loadtxt(io.StringIO(answer), delimiter=",", skiprows=1)[:, -4:]
    assert (end[1], end[2]) == (pytest.approx(end[0]), 0)
    assert start[1] == pytest.approx(start[0], abs=0.03)


def test_verify_is_bounded_and_only_for_backward_jobs(client, job, wave, solved):
    many = {"points": wave.points(257).tolist(), "verify": True}
    assert "256" in faults(client.post(f"{job}/evaluate", json=many))["/points"]
    other = client.post(f"{solved}/evaluate", json={"points": [[0.5, 1]], "verify": True})
    assert "backward" in faults(other)["/verify"]


def test_metrics_slices_pictures_and_integrals(client, job, wave):
    snapshots = client.get(f"{job}/metrics").json()["snapshots"]
    assert [snapshot["time"] for snapshot in snapshots] == [0, 0.5, 1]
    assert 0 < snapshots[0]["estimated_error"]["gradient"] < 0.05
    outline = client.get(f"{job}/outline").json()
    assert (outline["backward"], outline["columns"][0]["max"]) == (True, 1)
    query = {"axes": "x[3]", "resolution": 3, "at": ["x:0", "sigma:0.5"]}
    cut, points = client.get(f"{job}/field", params=query).json(), np.zeros((3, 41))
    points[:, 2], points[:, -1] = [-1, 0, 1], 0.5
    assert cut["values"] == pytest.approx(wave.truth(points), abs=0.02)
    for options in ({}, {"view": "error"}, {"format": "gif", "frames": 2}):
        small = {} if "view" in options else {"resolution": 8}
        assert client.get(f"{job}/plot", params=options | small).status_code == 200
    found = client.post(f"{job}/integrate", json={"samples": 4096, "marginals": []}).json()
    mean = wave.truth(wave.points()).mean()
    assert found["mass"]["value"] / 2**40 == pytest.approx(mean, rel=0.05)


@pytest.mark.parametrize("time", [None, 1])
def test_onnx_gives_the_served_values(client, job, wave, time):
    query = {"format": "onnx"} | ({"time": time} if time else {})
    session = onnxruntime.InferenceSession(client.get(f"{job}/network", params=query).content)
    [values] = session.run(None, {"points": wave.points(8)})
    assert values == pytest.approx(wave(wave.points(8), time), abs=1e-10)


def test_the_file_opens_in_python_and_with_the_manuals_recipe(client, job, wave, tmp_path):
    path, points, recipe = tmp_path / "wave.safetensors", wave.points(8), {}
    path.write_bytes(client.get(f"{job}/network").content)
    exec(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[0], recipe)  # noqa: S102
    solution = nsl.load(path)
    for index, time, between in ((0, None, None), (1, 0.7, 0.7), (2, 1, None)):
        assert solution(points, time) == pytest.approx(wave(points, time), abs=1e-12)
        read = recipe["evaluate"](path, points, index, between)
        assert read == pytest.approx(wave(points, time), abs=1e-10)
    assert solution.error() == wave.steps[0].snapshot["estimated_error"]["relative"]
    assert solution.problem == json.loads(json.dumps(spreading_wave()))
    means = solution.verify(points[:2])
    assert means["values"] == pytest.approx(wave.truth(points[:2]), abs=0.01)
    with pytest.warns(nsl.AccuracyWarning, match="ONNX"):
        program = nsl.load(solution.save(tmp_path / "wave.pt2"))
    assert program(points) == pytest.approx(wave(points), abs=1e-10)
