"""One `nsl serve` and one solved job, shared by the tests of the page, the commands and client."""

import json
from contextlib import closing

import pytest
from typer.testing import CliRunner

from app.cli import cli
from app.client import Client
from tests.support.problems import wave_of_any_speed
from tests.support.processes import Launcher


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


@pytest.fixture
def run(url, tmp_path, monkeypatch):
    """Runs a command in this process, on the shared service."""
    monkeypatch.chdir(tmp_path)

    def run(*words, given=None, **environment):
        stdin = json.dumps(given) if isinstance(given, dict) else given
        environment = {"NSL_URL": url, "COLUMNS": "200", **environment}
        return CliRunner().invoke(cli, words, stdin, environment, catch_exceptions=False)

    return run
