"""The order of the tests, and fixtures for the service, which import late to keep others quick."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from worker.processes import collect_less

collect_less()
pytest.register_assert_rewrite("tests.support")

TESTS = Path(__file__).parent
# The files of these folders share a service or some solves, so one process runs them all.
SHARING = ("app/in_use", "nsl")
# These start first, so that the run does not end with one process still busy and the other idle.
LONGEST = (
    "app/in_use",
    "worker/test_faults.py",
    "app/test_serve.py",
    "app/test_openapi.py",
    "nsl",
    "worker/test_guards.py",
    "solver/methods",
    "solver/plasma",
    "solver/test_manual.py",
    "solver/transport",
)


def pytest_collection_modifyitems(items):
    def within(item, places):
        return next((place for place in places if item.path.is_relative_to(TESTS / place)), None)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(within(item, SHARING) or str(item.path)))
    items.sort(key=lambda item: [*LONGEST, None].index(within(item, LONGEST)))


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_outside():
    """A developer's own NSL_DATABASE_URL must never reach a test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("NSL_") and not name.startswith("NSL_TEST_"):
                patch.delenv(name)
        yield


@pytest.fixture(scope="session")
def postgres():
    from tests.support.servers import Postgres, started

    with started(Postgres) as server:
        yield server


@pytest.fixture(scope="module")
def redis():
    from tests.support.servers import Redis, started

    with started(Redis) as server:
        yield server


@pytest.fixture(scope="module")
def tls_redis():
    from tests.support.servers import TlsRedis, started

    with started(TlsRedis) as server:
        yield server


@pytest.fixture
def launcher(tmp_path):
    from tests.support.processes import Launcher

    with closing(Launcher(tmp_path)) as launcher:
        yield launcher
    print(launcher.logs())  # pytest shows it if the test failed
