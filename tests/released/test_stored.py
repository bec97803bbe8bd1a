"""What users stored with the release opens whole, and gives the values that it gave then."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch

import nsl
from solver.methods import solve
from solver.problem import compile_problem
from solver.problem.box import Box
from solver.solution.files import loaded, unpacked
from tests.support.api import open_client
from worker.store import leases, results
from worker.store.database import open_database

HERE = Path(__file__).parent
SERVED = json.loads((HERE / "served.json").read_text())
DOWNLOADS = {"stages": "network.safetensors", "grid": "grid.safetensors"}
SAVED_TIMES = [0, 0.25, 0.5, 1]
# At a saved time only rounding may differ. Between two, the values come from a step that today's
# code takes, which may differ by a hundredth of these jobs' tolerance.
ROUNDING, STEP = 1e-9, 1e-4


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    copy = shutil.copy(HERE / "jobs.sqlite", tmp_path_factory.mktemp("released"))
    with closing(open_database(f"sqlite:///{copy}")) as database:
        yield database


@pytest.fixture(scope="module")
def client(tmp_path_factory, database):
    with open_client(tmp_path_factory.mktemp("data"), database) as client:
        yield client


def without_additions(now, then):
    """Drop the keys that today's answer has gained, at any depth."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: without_additions(now[key], then[key]) for key in now if key in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(without_additions, now, then))
    return now


def test_every_job_is_listed(client):
    ids = {job[kind] for job in SERVED.values() for kind in ("finished", "interrupted")}
    assert {job["id"] for job in client.get("/v1/jobs").json()["jobs"]} == ids


@pytest.mark.parametrize("name", SERVED)
def test_a_finished_job_keeps_its_status_problem_and_metrics(client, name):
    for page, then in SERVED[name]["pages"].items():
        now = client.get(f"/v1/jobs/{SERVED[name]['finished']}{page}").json()
        assert without_additions(now, then) == then


@pytest.mark.parametrize("name", SERVED)
def test_a_finished_job_gives_the_same_values(client, name):
    for query, then in SERVED[name]["evaluations"]:
        now = client.post(f"/v1/jobs/{SERVED[name]['finished']}/evaluate", json=query).json()
        for key, values in then.items():
            allowed = ROUNDING if query["time"] in SAVED_TIMES else STEP
            np.testing.assert_allclose(now[key], values, rtol=0, atol=allowed)


@pytest.mark.parametrize("name", SERVED)
def test_an_interrupted_job_resumes(client, database, name):
    job_id = SERVED[name]["interrupted"]
    lease = leases.claim(database, job_id, gpu=False, seconds=600)
    problem = compile_problem(json.loads(results.problem_text(database, job_id)))
    kept = results.steps(database, job_id)
    assert kept[-1].time == 0.25
    for index, step in enumerate(solve(problem, resume=kept), start=len(kept)):
        assert (step.index, step.time > 0.25) == (index, True)
        lease.store(step)
    lease.succeed()

    assert client.get(f"/v1/jobs/{job_id}").json()["converged"]
    snapshots = client.get(f"/v1/jobs/{job_id}/metrics").json()["snapshots"]
    assert [snapshot["time"] for snapshot in snapshots] == SAVED_TIMES
    # This solve and the release's uninterrupted one are each within the tolerance.
    allowed = 2 * problem.settings.tolerance * max(s["standard_deviation"] for s in snapshots)
    for query, then in SERVED[name]["evaluations"]:
        now = client.post(f"/v1/jobs/{job_id}/evaluate", json=query).json()
        assert np.sqrt(np.mean(np.subtract(now["values"], then["values"]) ** 2)) < allowed


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_opens_by_itself(name):
    content = (HERE / DOWNLOADS[name]).read_bytes()
    problem = compile_problem(json.loads(unpacked(content)[1]["problem"]))
    networks = dict(loaded(content, Box(problem.domain)))
    assert list(networks) == SAVED_TIMES
    assert networks[1].stages if name == "stages" else networks[1].values.ndim == 2
    for query, then in SERVED[name]["evaluations"]:
        if query["time"] in networks:
            values = networks[query["time"]](torch.tensor(query["points"], dtype=torch.float64))
            np.testing.assert_allclose(values, then["values"], rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("name", DOWNLOADS)
def test_nsl_loads_a_download(name):
    solution = nsl.load(HERE / DOWNLOADS[name])
    for query, then in SERVED[name]["evaluations"]:
        if query["time"] in SAVED_TIMES:
            values = solution(query["points"], query["time"])
            np.testing.assert_allclose(values, then["values"], rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("name", SERVED)
def test_nsl_loads_a_stored_job_with_all_its_times(client, name):
    solution = nsl.load(client.get(f"/v1/jobs/{SERVED[name]['finished']}/network").content)
    for query, then in SERVED[name]["evaluations"]:
        values = solution(query["points"], query["time"], quantity=query.get("quantity"))
        np.testing.assert_allclose(values, then["values"], rtol=0, atol=STEP)


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_stored_job_downloads_as_it_did(client, name):
    arrays, metadata = unpacked(client.get(f"/v1/jobs/{SERVED[name]['finished']}/network").content)
    old_arrays, old_metadata = unpacked((HERE / DOWNLOADS[name]).read_bytes())
    np.testing.assert_equal(without_additions(arrays, old_arrays), old_arrays)
    assert without_additions(metadata, old_metadata) == old_metadata
