"""The life of a job in the database, on SQLite and on PostgreSQL."""

import math
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import exc, text, update

from solver.errors import NslError
from solver.steps import Progress, Step
from tests.support.waiting import wait_for
from worker.settings import StartupError
from worker.store import heartbeats, jobs, leases, results, upkeep
from worker.store.database import DatabaseUnavailableError, open_database
from worker.store.leases import LeaseLostError
from worker.store.models import Base, Job

SUBMISSION = jobs.Submission(b"{}", "digest", 1, "name", None, 60.0)
STEP = Step(0, 0.1, b"\0\1", True, {"z": 1, "a": [2.5]}, None, {"steps": 3}, 0.3, ["Mind."], None)


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/nsl.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(url):
    with closing(open_database(url)) as database:
        yield database


def create(database, max_queued=100, key=None, **changes):
    submission = replace(SUBMISSION, **changes)
    return jobs.create(database, "", submission, max_queued=max_queued, idempotency_key=key).id


def claim(database, job_id, seconds=60):
    return leases.claim(database, job_id, gpu=False, seconds=seconds)


def backdate(database, job_id, **seconds):
    values = {name: getattr(Job, name) - amount for name, amount in seconds.items()}
    with database.autocommit() as session:
        session.execute(update(Job).filter_by(id=job_id).values(values))


def at_once(action):
    with ThreadPoolExecutor(8) as pool:
        return [pool.submit(action) for _ in range(8)]


def test_the_migrations_make_the_models(database):
    with database.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []


def test_the_networks_of_a_long_solve_are_measured_and_read_at_once(database):
    job_id = create(database)
    lease = claim(database, job_id)
    for step in (STEP, replace(STEP, index=1, anchor=False), replace(STEP, index=2, time=0.3)):
        lease.store(step)
    assert results.anchor_bytes(database, job_id) == 4
    assert results.networks(database, job_id, list(range(2, 70_000))) == [(0.3, b"\0\1")]


def test_a_database_from_a_newer_version_is_refused(database, url):
    with database.autocommit() as session:
        session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(StartupError, match="newer version"):
        open_database(url)


def test_one_of_many_claims_wins(database):
    job_id = create(database)
    won = [f.result() for f in at_once(lambda: claim(database, job_id)) if f.result()]
    assert [lease.attempt for lease in won] == [1]


def test_a_cuda_job_is_only_for_a_gpu_worker(database):
    job_id = create(database, device="cuda")
    assert claim(database, job_id) is None
    assert upkeep.longest_waiting(database, gpu=False, at_least_seconds=-1) is None
    assert upkeep.longest_waiting(database, gpu=True, at_least_seconds=-1) == job_id
    assert leases.claim(database, job_id, gpu=True, seconds=60).device == "cuda"


def test_steps_come_back_as_they_were_and_once(database):
    lease = claim(database, create(database))
    last = replace(STEP, index=1, time=1 / 3, snapshot={"mass": 1e-300}, converged=False)
    for step in (STEP, STEP, last):
        lease.store(step)
    lease.succeed()
    stored = results.steps(database, lease.job_id)
    assert stored == [STEP, last]
    assert list(stored[0].metrics) == ["z", "a"]
    assert results.anchors(database, lease.job_id, saved_only=True) == {1 / 3: 1}
    job = jobs.get(database, "", lease.job_id)
    assert (job.status, job.time, job.converged, job.warnings) == (
        "succeeded",
        1 / 3,
        False,
        ["Mind."],
    )


def test_numbers_that_are_not_finite_come_back_as_they_were(database):
    lease = claim(database, create(database))
    step = replace(STEP, metrics={"residual": math.inf}, snapshot={"range": [-math.inf, math.nan]})
    lease.store(step)
    lease.renew(Progress(math.nan, 0.1, math.inf))
    assert repr(results.steps(database, lease.job_id)) == repr([step])
    job = jobs.get(database, "", lease.job_id)
    assert (job.fraction, job.time, job.eta_seconds) == (0, 0.1, None)


def test_a_job_whose_last_step_was_lost_does_not_succeed(database):
    lease = claim(database, create(database))
    lease.store(STEP)
    with database.autocommit() as session:
        session.execute(text("DELETE FROM steps"))
    with pytest.raises(NslError):
        lease.succeed()
    assert jobs.get(database, "", lease.job_id).status == "running"


def test_an_old_sqlite_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(StartupError, match=r"needs 3\.35 or newer"):
        open_database(f"sqlite:///{tmp_path}/nsl.db")


def test_a_statement_that_cannot_run_is_no_outage(database):
    with pytest.raises(exc.DBAPIError, match="syntax"), database.autocommit() as session:
        session.execute(text("UPDATE jobs SET time = 0 YIELDING id"))


def test_a_stale_attempt_writes_nothing(database):
    job_id = create(database)
    stale = claim(database, job_id, seconds=-1)
    assert [job.id for job in upkeep.reclaim_expired(database)] == [job_id]
    claim(database, job_id)
    writes = [stale.renew, stale.succeed, stale.hand_back]
    writes += [lambda: stale.store(STEP), lambda: stale.fail("x"), lambda: stale.lose("x")]
    for write in writes:
        with pytest.raises(LeaseLostError):
            write()
    job = jobs.get(database, "", job_id)
    assert (job.status, job.attempt, results.steps(database, job_id)) == ("running", 2, [])
    assert upkeep.reclaim_expired(database) == []


def test_a_worker_frozen_inside_a_transaction_does_not_keep_its_job(postgres, monkeypatch):
    monkeypatch.setattr("worker.store.database.IDLE_TRANSACTION_SECONDS", 1)
    with closing(open_database(postgres.new_database())) as database:
        claim(database, create(database), seconds=-1)

        def freeze_until_reclaimed():
            with database.transaction() as session:
                session.execute(update(Job).values(fraction=0.5))
                wait_for(lambda: upkeep.reclaim_expired(database), "the lock to be released")

        with pytest.raises(DatabaseUnavailableError):
            freeze_until_reclaimed()


@pytest.mark.parametrize("end", [jobs.cancel, jobs.remove])
def test_cancelling_or_deleting_ends_the_lease(database, end):
    lease = claim(database, create(database))
    end(database, "", lease.job_id)
    with pytest.raises(LeaseLostError):
        lease.store(STEP)


def test_three_lost_attempts_fail_a_job_and_handing_back_is_free(database):
    job_id = create(database)
    for _ in range(4):
        claim(database, job_id).hand_back()
    claim(database, job_id).lose("it fell over")
    claim(database, job_id, seconds=-1)
    upkeep.reclaim_expired(database)
    job = jobs.get(database, "", job_id)
    assert (job.status, job.error, job.finished_at) == ("queued", None, None)
    claim(database, job_id).lose("it caught fire")
    job = jobs.get(database, "", job_id)
    assert (job.status, job.finished_at is None) == ("failed", False)
    assert "3 attempts. In the last, it caught fire." in job.error


def test_a_waiting_job_is_published_again_at_doubling_pauses(database):
    job_id = create(database)

    def published_after(seconds):
        backdate(database, job_id, created_at=seconds, published_at=seconds)
        return bool(upkeep.due_for_publishing(database, after_seconds=100))

    assert [published_after(s) for s in (50, 150, 150, 100, 300)] == [
        False,
        True,
        False,
        True,
        False,
    ]


def test_only_jobs_that_ended_long_ago_expire(database):
    old, recent, waiting = (create(database) for _ in range(3))
    for job_id in (old, recent):
        claim(database, job_id).fail("x")
    backdate(database, old, finished_at=2000)
    backdate(database, waiting, created_at=2000)
    assert upkeep.delete_finished(database, 1000) == [old]


def test_concurrent_retries_make_one_job_even_in_a_full_queue(database):
    made = at_once(lambda: create(database, max_queued=1, key="k"))
    assert len({future.result() for future in made}) == 1
    with pytest.raises(jobs.IdempotencyError):
        create(database, key="k", digest="another")


def test_concurrent_posts_cannot_overfill_the_queue(database):
    errors = [future.exception() for future in at_once(lambda: create(database, max_queued=3))]
    assert [type(error) for error in errors if error] == [jobs.QueueFullError] * 5


def test_text_that_postgresql_cannot_hold_is_replaced(database):
    assert jobs.get(database, "", create(database, name="a\0b\ud800")).name == "a\ufffdb?"


def test_the_heartbeats_name_live_workers(database):
    heartbeats.check_in(database, "dead", "here", "cuda", [0], -1)
    heartbeats.check_in(database, "far", "there", "cpu", [0], 60)
    assert [w.id for w in heartbeats.check_in(database, "near", "here", "cpu", [0], 60)] == ["near"]
    assert heartbeats.count_by_device(database) == {"cpu": 2}
    heartbeats.check_out(database, "far")
    assert heartbeats.count_by_device(database) == {"cpu": 1}
