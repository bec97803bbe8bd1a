"""The release was killed in the middle of a job, and today's code takes over its data."""

import json
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import update

from tests.support.api import open_client
from tests.support.problems import wave_error
from tests.support.servers import program
from tests.support.waiting import wait_for
from worker.settings import WorkerSettings
from worker.store import results
from worker.store.database import open_database
from worker.store.models import Job

KILLED = Path(__file__).parent / "killed"


@pytest.mark.parametrize("backend", ["sqlite", "postgresql"])
def test_the_data_opens_whole_and_the_running_job_finishes(request, launcher, backend):
    then = json.loads((KILLED / "served.json").read_text())[backend]
    data_dir, given = launcher.settings["data_dir"], {}
    if backend == "sqlite":
        with tarfile.open(KILLED / "data.tar.xz") as archive:
            archive.extractall(data_dir, filter="data")
    else:
        url = given["database_url"] = request.getfixturevalue("postgres").new_database()
        subprocess.run([program("pg_restore"), "-d", url, KILLED / "postgresql.dump"], check=True)
    database = open_database(WorkerSettings(data_dir=data_dir, **given).database())
    with closing(database), open_client(data_dir, database) as client:
        client.headers["Authorization"] = f"Bearer {then['key']}"
        jobs = client.get("/v1/jobs").json()["jobs"]
        assert [job["status"] for job in jobs] == ["queued", "running", "succeeded"]
        assert jobs[-1].items() >= then["finished"].items()
        served = client.post(jobs[-1]["links"]["evaluate"], json=then["query"]).json()
        assert served["values"] == pytest.approx(then["values"], abs=1e-9)

        kept = results.steps(database, then["running"])
        with database.autocommit() as session:  # so that this machine's date does not matter
            session.execute(update(Job).values(created_at=0, lease_until=Job.lease_until * 0))
        launcher.start("worker", **given)
        x = np.linspace(0, 1, 200)
        for job_id in (then["queued"], then["running"]):
            path = f"/v1/jobs/{job_id}"
            wait_for(lambda path=path: client.get(path).json()["finished_at"], "the job to end")
            assert client.get(path).json()["converged"]
            answer = client.post(f"{path}/evaluate", json={"points": x[:, None].tolist()})
            assert wave_error(answer.json()["values"], x, 0.5) < 1e-2
        steps = results.steps(database, then["running"])
        assert (steps[: len(kept)], len(steps)) == (kept, 41)
        assert len(kept) > 2
