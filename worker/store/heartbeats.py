"""Which workers are alive, and where."""

import socket
from collections.abc import Sequence

from sqlalchemy import delete, func, select, update

from worker.store.database import Database
from worker.store.models import Now, Worker

# A row this long dead is not a worker that will be back in a moment.
FORGET_AFTER_SECONDS = 3600


def check_in(
    database: Database, worker_id: str, machine: str, device: str, cores: list[int], seconds: float
) -> Sequence[Worker]:
    """Say that a worker will live for `seconds` more, and return those alive on its machine."""
    until = Now() + seconds
    renewal = update(Worker).filter_by(id=worker_id).values(alive_until=until).returning(Worker.id)
    with database.autocommit() as session:
        if session.scalar(renewal) is None:
            session.execute(delete(Worker).where(Worker.alive_until < Now() - FORGET_AFTER_SECONDS))
            session.add(
                Worker(
                    id=worker_id,
                    host=socket.gethostname(),
                    machine=machine,
                    device=device,
                    cores=cores,
                    alive_until=until,
                )
            )
        alive = select(Worker).where(Worker.machine == machine, Worker.alive_until > Now())
        return session.scalars(alive).all()


def check_out(database: Database, worker_id: str) -> None:
    with database.autocommit() as session:
        session.execute(delete(Worker).filter_by(id=worker_id))


def alive_on(database: Database, host: str) -> bool:
    query = select(Worker.id).where(Worker.host == host, Worker.alive_until > Now()).limit(1)
    with database.autocommit() as session:
        return session.scalar(query) is not None


def count_by_device(database: Database) -> dict[str, int]:
    """How many workers are alive on `cpu` and on `cuda`. A device with none is left out."""
    query = (
        select(Worker.device, func.count().label("workers"))
        .where(Worker.alive_until > Now())
        .group_by(Worker.device)
    )
    with database.autocommit() as session:
        return {row.device: row.workers for row in session.execute(query)}
