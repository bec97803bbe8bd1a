"""A worker's limits on its solver, and starting many processes at once."""

import subprocess
import sys
from contextlib import closing
from json import dumps

import pytest

from tests.support.problems import endless_wave, wave
from tests.support.processes import ROOT
from tests.support.waiting import wait_for
from worker.settings import WorkerSettings
from worker.store import jobs
from worker.store.database import open_database

# Loads everything, then waits for the word, so that the migrations truly start together.
START_ON_CUE = """
import sys
from worker.broker import Broker
from worker.store.database import open_database
print(flush=True)
sys.stdin.read()
open_database(sys.argv[1], patience=0)
Broker(sys.argv[2]).publish("id", None)
"""


@pytest.fixture
def database(launcher):
    url = WorkerSettings(data_dir=launcher.settings["data_dir"]).database()
    with closing(open_database(url)) as database:
        yield database


def failure(database, problem, max_seconds):
    """Queue a problem with no message, and wait for it to fail."""
    submission = jobs.Submission(dumps(problem).encode(), "", 1, None, None, max_seconds)
    job_id = jobs.create(database, "", submission, max_queued=10).id
    wait_for(lambda: jobs.get(database, "", job_id).finished_at, "the job to end")
    job = jobs.get(database, "", job_id)
    assert job.status == "failed"
    return job


def test_a_solve_that_cannot_end_well_fails_at_its_first_attempt(launcher, database):
    launcher.start("worker", overrun_seconds=0)
    refused = failure(database, wave() | {"initial": "y"}, max_seconds=60)
    assert (refused.attempt, "/initial" in refused.error) == (1, True)
    overrun = failure(database, endless_wave(), max_seconds=0.1)
    assert (overrun.attempt, "Raise solver.max_seconds" in overrun.error) == (1, True)


def test_a_solver_that_outgrows_its_memory_is_killed(launcher, database):
    launcher.start("worker", solver_memory_mb=1)
    job = failure(database, endless_wave(), max_seconds=3600)
    assert (job.attempt, "more than its 1 MB" in job.error) == (3, True)


def test_old_jobs_expire_when_asked(launcher, database):
    job_id = jobs.create(database, "", jobs.Submission(b"", "", 1, None, None, 1), max_queued=1).id
    jobs.cancel(database, "", job_id)
    worker = launcher.start("worker", expire_after_days=1e-9)
    worker.until_printed("job expired")
    with pytest.raises(jobs.NoSuchJobError):
        jobs.get(database, "", job_id)


@pytest.mark.parametrize("backend", ["sqlite", "postgresql"])
def test_processes_may_start_at_once_on_an_empty_database(request, tmp_path, backend):
    url = f"sqlite:///{tmp_path}/nsl.db"
    if backend == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
    command = [sys.executable, "-c", START_ON_CUE, url, f"sqla+sqlite:///{tmp_path}/broker.db"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen(command, cwd=ROOT, **pipes) for _ in range(4)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    assert [process.wait(90) for process in processes] == [0] * 4
