"""What a client does to jobs. Every function takes the owner, and sees no one else's."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import delete, func, select, update
from sqlalchemy.exc import IntegrityError

from solver.errors import NslError
from worker.store.database import Database, serialise
from worker.store.models import Job, Now, Status, StoredProblem


class NoSuchJobError(NslError):
    """The job does not exist, or is another owner's."""


class QueueFullError(NslError):
    """The owner has as many jobs waiting as it may."""


class IdempotencyError(NslError):
    """An idempotency key came back with a different problem."""


@dataclass(frozen=True)
class Submission:
    """A valid problem, and what the queue needs to know of it."""

    text: bytes
    digest: str
    columns: int
    name: str | None
    device: str | None
    max_seconds: float


def create(
    database: Database,
    owner: str,
    submission: Submission,
    *,
    max_queued: int,
    idempotency_key: str | None = None,
) -> Job:
    """Queue a job, or return the one that this idempotency key has already made."""
    job = Job(
        id=uuid.uuid4().hex,
        owner=owner,
        idempotency_key=idempotency_key,
        digest=submission.digest,
        problem_bytes=len(submission.text),
        columns=submission.columns,
        name=submission.name,
        device=submission.device,
        max_seconds=submission.max_seconds,
    )
    try:
        with database.transaction() as session:
            serialise(session, f"queue of {owner}")
            # Insert before counting: a retry must find its job even when the queue is full.
            session.add(job)
            session.flush()
            queued = select(func.count()).where(Job.owner == owner, Job.status == Status.QUEUED)
            if session.execute(queued).scalar_one() > max_queued:
                raise QueueFullError(
                    f"You have {max_queued} jobs queued, which is the limit. "
                    "Wait for some to start, or cancel some."
                )
            session.add(StoredProblem(job_id=job.id, text=submission.text))
            session.refresh(job)
    except IntegrityError:
        if idempotency_key is None:
            raise
        return _made_earlier(database, owner, idempotency_key, submission.digest)
    return job


def _made_earlier(database: Database, owner: str, idempotency_key: str, digest: str) -> Job:
    with database.autocommit() as session:
        job = session.scalar(
            select(Job).where(Job.owner == owner, Job.idempotency_key == idempotency_key)
        )
    if job is None:
        raise IdempotencyError("The job of this Idempotency-Key has just been deleted. Try again.")
    if job.digest != digest:
        raise IdempotencyError(
            f"This Idempotency-Key made job {job.id} from a different problem. "
            "Use a new key for a new problem."
        )
    return job


def get(database: Database, owner: str, job_id: str) -> Job:
    with database.autocommit() as session:
        job = session.scalar(select(Job).where(Job.id == job_id, Job.owner == owner))
    if job is None:
        raise NoSuchJobError(job_id)
    return job


def page(
    database: Database, owner: str, *, status: Status | None, before: int | None, limit: int
) -> Sequence[Job]:
    """Jobs with a number below `before`, newest first. The cost does not grow with the table."""
    query = select(Job).where(Job.owner == owner).order_by(Job.number.desc()).limit(limit)
    if status is not None:
        query = query.where(Job.status == status)
    if before is not None:
        query = query.where(Job.number < before)
    with database.autocommit() as session:
        return session.scalars(query).all()


def cancel(database: Database, owner: str, job_id: str) -> Job:
    """Stop a job unless it has ended. Its worker finds out when it next renews the lease."""
    with database.autocommit() as session:
        session.execute(
            update(Job)
            .where(Job.id == job_id, Job.owner == owner)
            .where(Job.status.in_([Status.QUEUED, Status.RUNNING]))
            .values(status=Status.CANCELLED, finished_at=Now(), lease_until=None, eta_seconds=None)
        )
    return get(database, owner, job_id)


def remove(database: Database, owner: str, job_id: str) -> None:
    """Delete a job with its problem and its steps."""
    statement = delete(Job).where(Job.id == job_id, Job.owner == owner).returning(Job.id)
    with database.autocommit() as session:
        if session.scalar(statement) is None:
            raise NoSuchJobError(job_id)
