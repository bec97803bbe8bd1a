"""The API in this process, on SQLite, with no worker: tests play the worker's part."""

from contextlib import ExitStack, closing

import pytest

from app.settings import Settings
from solver.methods import solve
from solver.problem import compile_problem
from tests.support.api import open_client
from tests.support.problems import wave_of_any_speed
from worker.store import leases
from worker.store.database import open_database
from worker.store.models import Base


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="session")
def shared_database(data_dir):
    with closing(open_database(Settings(data_dir=data_dir).database())) as database:
        yield database


@pytest.fixture
def database(shared_database):
    with shared_database.transaction() as session:
        for table in Base.metadata.sorted_tables:
            session.execute(table.delete())
    return shared_database


@pytest.fixture(scope="session")
def shared_client(data_dir, shared_database):
    with open_client(data_dir, shared_database) as client:
        yield client


@pytest.fixture
def client(shared_client, database):
    """With the default settings, on an empty database."""
    return shared_client


@pytest.fixture
def make_client(data_dir, database):
    """Makes clients with other settings, on the same database."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(open_client(data_dir, database, **changes))


@pytest.fixture(scope="session")
def steps():
    return list(solve(compile_problem(wave_of_any_speed())))


@pytest.fixture
def post_solved(database, steps):
    """Posts `wave_of_any_speed` or another problem, stores its real steps, and gives its path."""

    def post(client, problem=None, steps=steps, **options):
        job = client.post("/v1/jobs", json=problem or wave_of_any_speed(), **options).json()
        lease = leases.claim(database, job["id"], gpu=False, seconds=60)
        for step in steps:
            lease.store(step)
        lease.succeed()
        return job["links"]["self"]

    return post


@pytest.fixture
def solved(client, post_solved):
    return post_solved(client)
