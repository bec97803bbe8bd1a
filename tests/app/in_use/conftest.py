"""One `nsl serve` and one solved job, shared by the tests of the page, the commands and client."""

import json
from contextlib import closing

import pytest
from typer.testing import CliRunner

from app.cli import cli
from app.client import Client
from app.settings import Settings
from tests.support.densities import drifting, drifting_densities, steps_of
from tests.support.problems import wave_of_any_speed
from tests.support.processes import Launcher
from worker.store import jobs, leases
from worker.store.database import open_database


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with closing(Launcher(tmp_path_factory.mktemp("service"), evaluators=0)) as launcher:
        launcher.start("serve")
        yield launcher


@pytest.fixture(scope="session")
def url(service):
    return service.started[0].url()


@pytest.fixture(scope="session")
def nsl(url):
    return Client(url)


@pytest.fixture(scope="session")
def job(nsl):
    return nsl.solve(wave_of_any_speed())


@pytest.fixture(scope="session")
def cloud(service, nsl):
    """A density of five axes, whose steps are put into the database without a solve."""
    text = json.dumps(drifting(5)).encode()
    with closing(open_database(Settings(**service.settings).database())) as database:
        job = jobs.create(database, "", jobs.Submission(text, "", 6, "", "cpu", 60), max_queued=99)
        lease = leases.claim(database, job.id, gpu=False, seconds=60)
        for step in steps_of(drifting(5), drifting_densities(5)):
            lease.store(step)
        lease.succeed()
    return nsl.job(job.id)


@pytest.fixture
def run(url, tmp_path, monkeypatch):
    """Runs a command in this process, on the shared service."""
    monkeypatch.chdir(tmp_path)

    def run(*words, given=None, **environment):
        stdin = json.dumps(given) if isinstance(given, dict) else given
        environment = {"NSL_URL": url, "COLUMNS": "200", **environment}
        return CliRunner().invoke(cli, words, stdin, environment, catch_exceptions=False)

    return run
