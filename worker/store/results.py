"""Reading what is stored under a job: its problem and its steps."""

from collections.abc import Sequence
from dataclasses import fields

from sqlalchemy import Integer, bindparam, func, select
from sqlalchemy.orm import defer

from solver.steps import Step
from worker.store.database import Database
from worker.store.jobs import NoSuchJobError
from worker.store.models import Job, Status, StoredProblem, StoredStep


def solved_ids(database: Database, owner: str) -> list[str]:
    """The owner's jobs that have succeeded, newest first."""
    query = select(Job.id).where(Job.owner == owner, Job.status == Status.SUCCEEDED)
    with database.autocommit() as session:
        return list(session.scalars(query.order_by(Job.number.desc())))


def problem_text(database: Database, job_id: str) -> bytes:
    with database.autocommit() as session:
        text = session.scalar(select(StoredProblem.text).where(StoredProblem.job_id == job_id))
    if text is None:
        raise NoSuchJobError(job_id)
    return text


def steps(database: Database, job_id: str) -> list[Step]:
    """Every stored step, as the solver yielded it."""
    query = select(StoredStep).where(StoredStep.job_id == job_id).order_by(StoredStep.index)
    with database.autocommit() as session:
        rows = session.scalars(query).all()
    return [Step(**{f.name: getattr(row, f.name) for f in fields(Step)}) for row in rows]


def outline(database: Database, job_id: str) -> Sequence[StoredStep]:
    """Every stored step without its network."""
    query = select(StoredStep).where(StoredStep.job_id == job_id).order_by(StoredStep.index)
    with database.autocommit() as session:
        return session.scalars(query.options(defer(StoredStep.network, raiseload=True))).all()


def coupled_fields(database: Database, job_id: str) -> list[str]:
    """The fields of a nonlinear or coupled job that has stored a step. Any other job has none."""
    query = select(StoredStep.settings).where(StoredStep.job_id == job_id, StoredStep.index == 0)
    with database.autocommit() as session:
        return list((session.scalar(query) or {}).get("fields", []))


def anchors(database: Database, job_id: str, *, saved_only: bool = False) -> dict[float, int]:
    """The index of each step that may be evaluated from, by its time, in order."""
    query = (
        select(StoredStep.time, StoredStep.index)
        .where(StoredStep.job_id == job_id)
        .where(StoredStep.snapshot.is_not(None) if saved_only else StoredStep.anchor)
        .order_by(StoredStep.index)
    )
    with database.autocommit() as session:
        found = dict(session.execute(query).all())
    if not found:
        raise NoSuchJobError(job_id)
    return found


def anchor_bytes(database: Database, job_id: str) -> int:
    """The size of the networks of all the steps that may be evaluated from."""
    total = select(func.sum(func.length(StoredStep.network)))
    with database.autocommit() as session:
        return session.scalar(total.where(StoredStep.job_id == job_id, StoredStep.anchor)) or 0


def networks(database: Database, job_id: str, indices: list[int]) -> list[tuple[float, bytes]]:
    """The time and the network of each of these steps."""
    # Written into the statement, since a long solve has more steps than one may have parameters.
    listed = bindparam("indices", indices, Integer, expanding=True, literal_execute=True)
    query = (
        select(StoredStep.time, StoredStep.network)
        .where(StoredStep.job_id == job_id, StoredStep.index.in_(listed))
        .order_by(StoredStep.index)
    )
    with database.autocommit() as session:
        found = [(row.time, row.network) for row in session.execute(query)]
    if not found:
        raise NoSuchJobError(job_id)
    return found
