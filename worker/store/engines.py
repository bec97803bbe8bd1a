"""From a database's URL to an engine that copes with poolers, failovers and old servers."""

import codecs
import re
import sqlite3
from typing import Any

from sqlalchemy import URL, Engine, create_engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from worker.settings import ESCAPES, StartupError
from worker.store import not_finite
from worker.store.models import TEXT_CODECS

# The first with RETURNING.
OLDEST_SQLITE = (3, 35)
POSTGRESQL_OPTIONS = {
    # Without these three, a server that vanishes leaves its clients waiting for many minutes.
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "tcp_user_timeout": 15_000,
    # From a database in SQL_ASCII, text would come as bytes.
    "client_encoding": "utf8",
    # Behind a pooler, the next transaction meets another connection's prepared statements.
    "prepare_threshold": None,
}
READ_ONLY = "25006"
FORM = f"NSL_DATABASE_URL must be postgresql://USER:PASSWORD@HOST/NAME or sqlite:///FILE. {ESCAPES}"

_SHARED: dict[str, Any] = {
    "pool_size": 10,
    "max_overflow": 10,
    "pool_timeout": 10,
    "hide_parameters": True,
    "json_serializer": not_finite.dumps,
    "json_deserializer": not_finite.loads,
}
_SEVERAL_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^@]*@)?)([^@/?]*,[^@/?]*)([/?][^@]*)?")
# What follows the first @ would be taken for the host, and so be logged.
_AT_IN_PASSWORD = re.compile(r"postgres[\w+]*://[^:/]*:[^@]*@[^=]*@")


def engine_for(text: str) -> Engine:
    """Makes no connection yet. No message quotes the URL."""
    try:
        url = _parsed(text)
        if url.get_backend_name() in ("postgres", "postgresql") and not _AT_IN_PASSWORD.match(text):
            return _postgresql(url.set(drivername="postgresql+psycopg"))
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return _sqlite(url)
    except (exc.ArgumentError, ValueError):
        pass
    raise StartupError(FORM)


def check_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise StartupError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and nsl needs "
            f"{'.'.join(map(str, OLDEST_SQLITE))} or newer. Use a Python that brings its own, as "
            "those of conda and uv do, or set NSL_DATABASE_URL to a PostgreSQL."
        )


def _parsed(text: str) -> URL:
    """Also reads libpq's HOST:PORT,HOST:PORT, which SQLAlchemy wants in the query."""
    if not (several := _SEVERAL_HOSTS.fullmatch(text)):
        return make_url(text)
    start, hosts, end = several.groups("")
    each = [make_url(f"postgresql://{host}") for host in hosts.split(",")]
    return make_url(start + end).update_query_dict(
        {
            "host": ",".join(one.host or "" for one in each),
            "port": ",".join(str(one.port or "") for one in each),
        }
    )


def _sqlite(url: URL) -> Engine:
    check_sqlite()
    engine = create_engine(url, connect_args={"timeout": 10}, **_SHARED)

    @event.listens_for(engine, "connect")
    def enforce_foreign_keys(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA foreign_keys=ON")

    return engine


def _postgresql(url: URL) -> Engine:
    options: dict[str, object] = dict(POSTGRESQL_OPTIONS)
    # Only where there is a choice: PgBouncer goes on calling a promoted server a standby.
    if "," in ",".join(url.normalized_query.get("host", ())):
        options["target_session_attrs"] = "read-write"
    options = {name: value for name, value in options.items() if name not in url.query}
    engine = create_engine(url, connect_args=options, pool_pre_ping=True, **_SHARED)

    @event.listens_for(engine, "connect")
    def note_encoding(connection: Any, _: object) -> None:
        TEXT_CODECS[engine.dialect] = _codec(connection.info.parameter_status("server_encoding"))

    @event.listens_for(engine, "handle_error")
    def leave_a_standby(context: ExceptionContext) -> None:
        """Discard the pool's connections, so that new ones look for the primary."""
        if getattr(context.original_exception, "sqlstate", None) == READ_ONLY:
            context.is_disconnect = True

    return engine


def _codec(encoding: str | None) -> str:
    """Python's name for a server's encoding. SQL_ASCII keeps any bytes."""
    if encoding in (None, "SQL_ASCII"):
        return "utf-8"
    try:
        return codecs.lookup(str(encoding).replace("WIN", "cp")).name
    except LookupError:
        return "ascii"
