"""What a worker does to a job. Every write is fenced on the attempt that it claimed."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import ColumnElement, case, func, literal, select, true, update
from sqlalchemy.orm import Session

from solver.errors import NslError
from solver.steps import Progress, Step
from worker.store.database import Database
from worker.store.models import Job, Now, Status, StoredStep

# Two losses may be bad luck with machines; a third points at the job.
MAX_LOST_ATTEMPTS = 3


class LeaseLostError(NslError):
    """The job is no longer this attempt's: it was cancelled, deleted or given to another."""


class StepsLostError(NslError):
    """Steps that were stored are gone, as when a standby that lagged behind is promoted."""


@dataclass
class Lease:
    """The right to write to one job. Each method raises `LeaseLostError` once it has gone."""

    database: Database
    job_id: str
    attempt: int
    seconds: float
    device: str | None
    max_seconds: float
    _stored: int | None = None  # the index of the latest step that this attempt has stored

    def renew(self, progress: Progress | None = None) -> None:
        figures = asdict(progress) if progress else {}
        finite = {name: x for name, x in figures.items() if x is None or math.isfinite(x)}
        self._write(lease_until=Now() + self.seconds, **finite)

    def store(self, step: Step) -> None:
        """Store a step. It is safe to repeat, as one must when a commit's answer is lost."""
        with self.database.transaction() as session:
            self._fenced(
                session,
                lease_until=Now() + self.seconds,
                warnings=step.warnings,
                converged=step.converged,
            )
            if self._latest_index(session) < step.index:
                session.add(StoredStep(job_id=self.job_id, **asdict(step)))
        self._stored = step.index

    def succeed(self) -> None:
        end = select(func.max(StoredStep.time)).filter_by(job_id=self.job_id).scalar_subquery()
        values = {"status": Status.SUCCEEDED, "fraction": 1.0, "time": end, "finished_at": Now()}
        with self.database.transaction() as session:
            self._fenced(session, **_RELEASED)
            self._latest_index(session)
            self._fenced(session, **values)

    def fail(self, error: str) -> None:
        self._write(status=Status.FAILED, error=error, finished_at=Now(), **_RELEASED)

    def hand_back(self) -> None:
        """Return the job to the queue, at no cost to it."""
        self._write(status=Status.QUEUED, published_at=Now(), **_RELEASED)

    def lose(self, cause: str) -> None:
        """Return the job to the queue, or fail it if this was its last attempt."""
        self._write(**lost_attempt(cause))

    def _latest_index(self, session: Session) -> int:
        """That of the stored steps, or -1. Raises `StepsLostError` if ours are not among them."""
        found = session.scalar(select(func.max(StoredStep.index)).filter_by(job_id=self.job_id))
        latest = -1 if found is None else found
        if self._stored is not None and latest < self._stored:
            raise StepsLostError(self.job_id)
        return latest

    def _write(self, **values: Any) -> None:
        with self.database.autocommit() as session:
            self._fenced(session, **values)

    def _fenced(self, session: Session, **values: Any) -> None:
        written = session.scalar(
            update(Job)
            .where(Job.id == self.job_id, Job.attempt == self.attempt)
            .where(Job.status == Status.RUNNING)
            .values(**values)
            .returning(Job.id)
        )
        if written is None:
            raise LeaseLostError(self.job_id)


_RELEASED = {"lease_until": None, "eta_seconds": None}


def claim(database: Database, job_id: str, *, gpu: bool, seconds: float) -> Lease | None:
    """Take a queued job. Of any number of workers that try, one succeeds."""
    statement = (
        update(Job)
        .where(Job.id == job_id, Job.status == Status.QUEUED, runs_on(gpu=gpu))
        .values(
            status=Status.RUNNING,
            attempt=Job.attempt + 1,
            lease_until=Now() + seconds,
            started_at=func.coalesce(Job.started_at, Now()),
        )
        .returning(Job.attempt, Job.device, Job.max_seconds)
    )
    with database.autocommit() as session:
        row = session.execute(statement).first()
    if row is None:
        return None
    return Lease(database, job_id, row.attempt, seconds, row.device, row.max_seconds)


def runs_on(*, gpu: bool) -> ColumnElement[bool]:
    """The jobs that a worker with, or without, a GPU may take."""
    return true() if gpu else Job.device.is_distinct_from("cuda")


def lost_attempt(cause: str) -> dict[str, Any]:
    """The values that count a lost attempt against a running job."""
    last = Job.lost_attempts + 1 >= MAX_LOST_ATTEMPTS
    error = f"The job was given up after {MAX_LOST_ATTEMPTS} attempts. In the last, {cause}."
    return {
        "lost_attempts": Job.lost_attempts + 1,
        "status": case((last, Status.FAILED.value), else_=Status.QUEUED.value),
        "error": case((last, literal(error))),
        "finished_at": case((last, Now())),
        "published_at": Now(),
        **_RELEASED,
    }
