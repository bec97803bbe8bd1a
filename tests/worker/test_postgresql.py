"""PostgreSQL as labs run it: in an old encoding, behind PgBouncer, and with a standby."""

from contextlib import closing

import psycopg
import pytest

from solver.steps import Step
from tests.support.answers import refused
from tests.support.api import open_client
from tests.support.problems import stepping_wave, wave
from tests.support.proxies import PgBouncer
from tests.support.servers import Postgres, started
from tests.support.waiting import wait_for
from worker.settings import StartupError
from worker.store import jobs, leases, results
from worker.store.database import Database, DatabaseUnavailableError, open_database

STEP = Step(0, 0.0, b"\xff", True, {}, None, {}, 0.1, ["∂u/∂t is large."])


def create(database, name=None):
    submission = jobs.Submission("λ".encode(), "", 1, name, None, 60)
    return jobs.create(database, "", submission, max_queued=100).id


@pytest.mark.parametrize(("encoding", "kept"), [("SQL_ASCII", "é λ"), ("LATIN1", "é ?")])
def test_a_database_in_an_old_encoding_takes_any_text(postgres, encoding, kept):
    with closing(open_database(postgres.new_database(encoding))) as database:
        lease = leases.claim(database, create(database, "é λ"), gpu=False, seconds=60)
        lease.store(STEP)
        lease.fail("é λ")
        job = jobs.get(database, "", lease.job_id)
        assert (job.name, job.error, job.warnings) == (kept, kept, STEP.warnings)
        assert results.problem_text(database, job.id).decode() == "λ"


def test_behind_pgbouncer_nothing_is_left_on_a_connection(postgres):
    name = postgres.new_database().rpartition("/")[2]
    with started(PgBouncer, postgres) as pooler:
        for _ in range(2):  # two processes, whose prepared statements would have the same names
            with closing(open_database(pooler.url(name), patience=0)) as database:
                for _ in range(8):
                    leases.claim(database, create(database), gpu=False, seconds=60).store(STEP)
        with psycopg.connect(pooler.url(name)) as other:
            assert other.execute("SHOW idle_in_transaction_session_timeout").fetchone() == ("0",)


def test_a_standby_is_unavailable_until_it_is_promoted(tmp_path):
    """Straight, and through a pooler that first met it as a standby."""
    with started(Postgres) as primary:
        open_database(primary.url("postgres")).close()
        with started(Postgres, primary=primary) as standby, started(PgBouncer, standby) as pooler:
            databases = [Database(server.url("postgres")) for server in (standby, pooler)]
            with open_client(tmp_path, databases[0]) as client:
                refused(client.post("/v1/jobs", json=wave()), 503)
                refused(client.get("/readyz"), 503)
                assert client.get("/v1/jobs").status_code == 200
                with pytest.raises(DatabaseUnavailableError, match="read-only"):
                    create(databases[1])
                standby.promote()
                assert client.post("/v1/jobs", json=wave()).status_code == 202
                assert client.get("/readyz").status_code == 200
                assert create(databases[1])


def test_a_solve_goes_on_through_a_failover(tmp_path, launcher, tls_redis):
    """Its worker also takes its messages over TLS, from a Redis with a private authority."""
    with started(Postgres) as primary, started(Postgres, primary=primary) as standby:
        primary.commit_on_the_standby_too()
        url = standby.url("postgres", primary)
        broker = f"{tls_redis.url}?ssl_ca_certs={tls_redis.authority}"
        worker = launcher.start("worker", database_url=url, broker_url=broker)
        database = open_database(url, patience=0)
        with closing(database), open_client(tmp_path, database, broker_url=broker) as client:
            worker.until_printed("worker ready")
            job_id = client.post("/v1/jobs", json=stepping_wave()).json()["id"]
            wait_for(lambda: len(results.outline(database, job_id)) > 2, "some steps")
            primary.stop()
            worker.until_printed("waiting for the database")
            refused(client.post("/v1/jobs", json=wave()), 503)
            standby.promote()
            wait_for(lambda: jobs.get(database, "", job_id).finished_at, "the job to end")
            job = jobs.get(database, "", job_id)
            assert (job.status, job.attempt, job.converged) == ("succeeded", 1, True)
            assert [step.index for step in results.outline(database, job_id)] == list(range(61))
    assert worker.events("job claimed")[0]["found_by"] == "message"
    assert "not-for-the-logs" not in launcher.logs()


@pytest.mark.parametrize("password", ["se@cret", "se@c/ret"])
def test_a_password_that_is_not_escaped_is_refused_and_not_quoted(password):
    with pytest.raises(StartupError, match="%40") as raised:
        Database(f"postgresql://nsl:{password}@127.0.0.1:1/nsl")
    assert "ret" not in str(raised.value)
