"""Sessions on SQLite or PostgreSQL, and the schema's upgrade."""

import fcntl
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import alembic.command
import alembic.config
import alembic.util
import structlog
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import exc, false, func, select, update
from sqlalchemy.orm import Session, sessionmaker

from solver.errors import NslError
from worker.settings import StartupError
from worker.store.engines import engine_for
from worker.store.models import Worker

log = structlog.stdlib.get_logger(__name__)

# Long enough for a database that boots beside the service.
STARTUP_PATIENCE_SECONDS = 30.0
# A frozen process keeps its row locks until the server ends its transaction.
IDLE_TRANSACTION_SECONDS = 10
NEWER = "A newer version of nsl has upgraded this database. Upgrade this one."


class DatabaseUnavailableError(NslError):
    """The database cannot be used just now. The same call may work later."""


class Database:
    """A pool of connections, which threads may share."""

    def __init__(self, url: str) -> None:
        self.engine = engine_for(url)
        self._transactions = sessionmaker(self.engine, expire_on_commit=False)
        self._statements = sessionmaker(
            self.engine.execution_options(isolation_level="AUTOCOMMIT"), expire_on_commit=False
        )

    @contextmanager
    def transaction(self) -> Iterator[Session]:
        """A session whose statements commit together."""
        with _session(self._transactions) as session:
            if self.engine.dialect.name == "postgresql":
                # For this transaction alone: behind a pooler, the connection is not ours to keep.
                session.connection().exec_driver_sql(
                    f"SET LOCAL idle_in_transaction_session_timeout = '{IDLE_TRANSACTION_SECONDS}s'"
                )
            yield session

    def autocommit(self) -> AbstractContextManager[Session]:
        """A session whose statements each stand alone, so that no lock outlives one."""
        return _session(self._statements)

    def ping(self) -> None:
        """Raise `DatabaseUnavailableError` unless the database answers, and is no standby."""
        # On SQLite, even a write of nothing would wait for the other writers.
        nothing = update(Worker).where(false()).values(id="")
        with self.autocommit() as session:
            session.execute(select(1) if self.engine.dialect.name == "sqlite" else nothing)

    def is_current(self) -> bool:
        """Whether the schema is that of this version. Raises `StartupError` for a newer one."""
        with self.autocommit() as session:
            revision = MigrationContext.configure(session.connection()).get_current_revision()
        scripts = ScriptDirectory.from_config(_migrations())
        if revision not in (None, *(script.revision for script in scripts.walk_revisions())):
            raise StartupError(NEWER)
        return revision == scripts.get_current_head()

    def migrate(self) -> None:
        """Bring the schema up to date. Any number of processes may do so at once."""
        config = _migrations()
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
            raise StartupError(NEWER) from error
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


def _migrations() -> alembic.config.Config:
    config = alembic.config.Config()
    config.set_main_option("script_location", "worker.store:migrations")
    return config


@contextmanager
def _session(factory: sessionmaker[Session]) -> Iterator[Session]:
    try:
        with factory.begin() as session:
            yield session
    except exc.TimeoutError as error:
        raise DatabaseUnavailableError("every connection is busy") from error
    except exc.DBAPIError as error:
        # SQLite's driver also calls a statement that it cannot run an operational error.
        wrong = getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR
        if error.connection_invalidated or (isinstance(error, exc.OperationalError) and not wrong):
            raise DatabaseUnavailableError(str(error.orig).partition("\n")[0]) from error
        raise
