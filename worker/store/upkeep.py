"""Statements over everyone's jobs. Any number of processes may run them at once."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, delete, func, select, update

from worker.store.database import Database
from worker.store.leases import lost_attempt, runs_on
from worker.store.models import Job, Now, Status

# Keeps each statement short; the next sweep takes the rest.
BATCH = 200


def reclaim_expired(database: Database) -> Sequence[Job]:
    """Requeue, or fail, the jobs whose workers have gone silent."""
    cause = "its worker stopped answering: it was killed, ran out of memory or lost its machine"
    expired = _some(Job.status == Status.RUNNING, Job.lease_until < Now())
    with database.autocommit() as session:
        statement = update(Job).where(expired).values(**lost_attempt(cause))
        return session.scalars(statement.returning(Job)).all()


def due_for_publishing(database: Database, after_seconds: float) -> Sequence[Job]:
    """Mark and return the waiting jobs whose message may have been lost.

    The pause doubles each time, so that a long queue does not fill the broker with copies.
    """
    pause = Now() - Job.published_at
    due = _some(
        Job.status == Status.QUEUED,
        pause > after_seconds,
        pause > Job.published_at - Job.created_at,
    )
    with database.autocommit() as session:
        return session.scalars(
            update(Job).where(due).values(published_at=Now()).returning(Job)
        ).all()


def longest_waiting(database: Database, *, gpu: bool, at_least_seconds: float) -> str | None:
    """The oldest job that this kind of worker could take, if it has waited that long."""
    query = (
        select(Job.id)
        .where(Job.status == Status.QUEUED, runs_on(gpu=gpu))
        .where(Job.created_at < Now() - at_least_seconds)
        .order_by(Job.number)
        .limit(1)
    )
    with database.autocommit() as session:
        return session.scalar(query)


def delete_finished(database: Database, older_than_seconds: float) -> Sequence[str]:
    """Delete jobs that ended that long ago, and return their ids."""
    old = _some(Job.finished_at < Now() - older_than_seconds)
    with database.autocommit() as session:
        return session.scalars(delete(Job).where(old).returning(Job.id)).all()


def count_by_status(database: Database) -> dict[str, int]:
    query = select(Job.status, func.count().label("jobs")).group_by(Job.status)
    with database.autocommit() as session:
        return {row.status: row.jobs for row in session.execute(query)}


def count_waiting_for_gpu(database: Database) -> int:
    query = select(func.count()).where(Job.status == Status.QUEUED, Job.device == "cuda")
    with database.autocommit() as session:
        return session.execute(query).scalar_one()


def oldest_queued_age(database: Database) -> float:
    """In seconds; 0 if nothing is queued."""
    query = select(Now() - func.min(Job.created_at)).where(Job.status == Status.QUEUED)
    with database.autocommit() as session:
        return session.scalar(query) or 0.0


def _some(*conditions: ColumnElement[bool]) -> ColumnElement[bool]:
    """A batch of the matching jobs, passing over any that another process has locked."""
    batch = select(Job.number).where(*conditions).limit(BATCH).with_for_update(skip_locked=True)
    return Job.number.in_(batch.correlate(None))
