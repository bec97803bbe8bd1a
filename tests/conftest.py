"""Fixtures for the service. They import late, so that the solver's tests do not pay for them."""

import os
from contextlib import closing

import pytest

pytest.register_assert_rewrite("tests.support")


def _start(server):
    from tests.support.servers import ServerMissingError

    try:
        return closing(server())
    except ServerMissingError as missing:
        if os.environ.get("NSL_TEST_REQUIRE_SERVERS"):
            raise
        pytest.skip(str(missing))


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
    from tests.support.servers import Postgres

    with _start(Postgres) as server:
        yield server


@pytest.fixture(scope="module")
def redis():
    from tests.support.servers import Redis

    with _start(Redis) as server:
        yield server


@pytest.fixture
def launcher(tmp_path):
    from tests.support.processes import Launcher

    with closing(Launcher(tmp_path)) as launcher:
        yield launcher
    print(launcher.logs())  # pytest shows it if the test failed
