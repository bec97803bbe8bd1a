"""Connections to SQLite or PostgreSQL, and the schema's upgrade."""

import fcntl
import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import alembic.command
import alembic.config
import alembic.util
import structlog
from sqlalchemy import URL, Engine, create_engine, event, exc, func, make_url, select
from sqlalchemy.orm import Session, sessionmaker

from solver.errors import NslError
from worker.settings import StartupError

log = structlog.stdlib.get_logger(__name__)

# Long enough for a database that boots beside the service.
STARTUP_PATIENCE_SECONDS = 30.0
# A frozen process keeps its row locks until the server ends its transaction.
IDLE_TRANSACTION_SECONDS = 10
# Without these, a server that vanishes leaves its clients waiting for many minutes.
POSTGRESQL_TIMEOUTS = {"connect_timeout": 3, "keepalives_idle": 5, "tcp_user_timeout": 15_000}


class DatabaseUnavailableError(NslError):
    """The database cannot be used just now. The same call may work later."""


class Database:
    """A pool of connections, which threads may share."""

    def __init__(self, url: str) -> None:
        self.engine = _engine(_parse(url))
        self._transactions = sessionmaker(self.engine, expire_on_commit=False)
        self._statements = sessionmaker(
            self.engine.execution_options(isolation_level="AUTOCOMMIT"), expire_on_commit=False
        )

    def transaction(self) -> AbstractContextManager[Session]:
        """A session whose statements commit together."""
        return _session(self._transactions)

    def autocommit(self) -> AbstractContextManager[Session]:
        """A session whose statements each stand alone, so that no lock outlives one."""
        return _session(self._statements)

    def ping(self) -> None:
        """Raise `DatabaseUnavailableError` unless the database answers."""
        with self.autocommit() as session:
            session.execute(select(1))

    def migrate(self) -> None:
        """Bring the schema up to date. Any number of processes may do so at once."""
        config = alembic.config.Config()
        config.set_main_option("script_location", "worker.store:migrations")
        with ExitStack() as stack:
            on_sqlite = self.engine.dialect.name == "sqlite"
            if on_sqlite:
                stack.enter_context(file_lock(f"{self.engine.url.database}.lock"))
                with self.autocommit() as session:
                    session.connection().exec_driver_sql("PRAGMA journal_mode=WAL")
            session = stack.enter_context(self.transaction())
            if on_sqlite:  # whose driver begins no transaction for DDL
                session.connection().exec_driver_sql("BEGIN IMMEDIATE")
            serialise(session, "migrations")
            config.attributes["connection"] = session.connection()
            alembic.command.upgrade(config, "head")

    def close(self) -> None:
        self.engine.dispose()


def open_database(url: str, patience: float = STARTUP_PATIENCE_SECONDS) -> Database:
    """Connect and migrate, waiting a while for a server that is still starting."""
    database = Database(url)
    deadline = time.monotonic() + (patience if database.engine.dialect.name != "sqlite" else 0)
    while True:
        try:
            database.migrate()
        except DatabaseUnavailableError as error:
            if time.monotonic() >= deadline:
                raise StartupError(f"Cannot reach the database: {error}") from error
            log.warning("waiting for the database", reason=str(error))
            time.sleep(1)
        except alembic.util.CommandError as error:
            raise StartupError(
                f"A newer version of nsl has upgraded this database ({error}). Upgrade this one."
            ) from error
        except (exc.DatabaseError, OSError) as error:
            cause = getattr(error, "orig", error)
            raise StartupError(f"Cannot use the database: {cause}") from error
        else:
            return database


def serialise(session: Session, subject: str) -> None:
    """Make transactions on one subject take turns, as SQLite's writers already do."""
    if session.get_bind().dialect.name == "postgresql":
        session.execute(select(func.pg_advisory_xact_lock(zlib.crc32(subject.encode()))))


@contextmanager
def file_lock(path: str) -> Iterator[None]:
    """Exclude the other processes of this machine."""
    with Path(path).open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextmanager
def _session(factory: sessionmaker[Session]) -> Iterator[Session]:
    try:
        with factory.begin() as session:
            yield session
    except exc.TimeoutError as error:
        raise DatabaseUnavailableError("every connection is busy") from error
    except exc.DBAPIError as error:
        if error.connection_invalidated or isinstance(error, exc.OperationalError):
            raise DatabaseUnavailableError(str(error.orig).partition("\n")[0]) from error
        raise


def _parse(text: str) -> URL:
    advice = "NSL_DATABASE_URL must be postgresql://USER:PASSWORD@HOST/NAME or sqlite:///FILE."
    try:
        url = make_url(text)
    except (exc.ArgumentError, ValueError):
        raise StartupError(advice) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise StartupError(advice)


def _engine(url: URL) -> Engine:
    on_sqlite = url.get_backend_name() == "sqlite"
    timeouts = {k: v for k, v in POSTGRESQL_TIMEOUTS.items() if k not in url.query}
    engine = create_engine(
        url,
        connect_args={"timeout": 10} if on_sqlite else timeouts,
        pool_pre_ping=not on_sqlite,
        pool_size=10,
        max_overflow=10,
        pool_timeout=10,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        connection.execute(
            "PRAGMA foreign_keys=ON"
            if on_sqlite
            else f"SET idle_in_transaction_session_timeout = '{IDLE_TRANSACTION_SECONDS}s'"
        )
        connection.commit()

    return engine
