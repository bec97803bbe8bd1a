"""The tables. Instants are seconds since 1970 on the database's clock, which all machines share."""

from enum import StrEnum
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import (
    JSON,
    BigInteger,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    String,
    Text,
    TypeDecorator,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from sqlalchemy.sql.functions import FunctionElement

# The owner of the jobs that were posted without a key.
NO_KEY = ""
# The encoding of each open database that has one of its own.
TEXT_CODECS: WeakKeyDictionary[Dialect, str] = WeakKeyDictionary()


class Status(StrEnum):
    """Where a job is in its life. The last three are final."""

    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Now(FunctionElement[float]):
    """The database's clock."""

    type = Double()
    inherit_cache = True


@compiles(Now, "postgresql")
def _postgresql_now(*_: object, **__: object) -> str:
    return "date_part('epoch', statement_timestamp())"


@compiles(Now, "sqlite")
def _sqlite_now(*_: object, **__: object) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


class UserText(TypeDecorator[str]):
    """Text from outside. PostgreSQL can hold neither NUL nor what its encoding lacks."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        codec = TEXT_CODECS.get(dialect, "utf-8")
        return value and value.replace("\0", "\ufffd").encode(codec, "replace").decode(codec)


class Base(DeclarativeBase):
    type_annotation_map = {  # noqa: RUF012 (SQLAlchemy declares it)
        float: Double,
        # JSON and not JSONB, which would reorder keys.
        dict[str, Any]: JSON(none_as_null=True),
        list[str]: JSON,
        list[int]: JSON,
    }


class Job(Base):
    """One solve. The row is small, because its worker rewrites it twice a second."""

    __tablename__ = "jobs"
    __table_args__ = (
        Index("jobs_by_owner", "owner", "number"),
        Index("jobs_by_owner_and_status", "owner", "status", "number"),
        Index("jobs_by_status", "status", "number"),
        Index("jobs_by_finish", "finished_at"),
        Index("jobs_by_idempotency_key", "owner", "idempotency_key", unique=True),
    )

    # The order of arrival. SQLite counts up only in a column of the exact type INTEGER.
    number: Mapped[int] = mapped_column(
        BigInteger().with_variant(Integer, "sqlite"), primary_key=True
    )
    id: Mapped[str] = mapped_column(String(32), unique=True)
    owner: Mapped[str] = mapped_column(String(32))
    idempotency_key: Mapped[str | None] = mapped_column(UserText)
    digest: Mapped[str] = mapped_column(String(64))
    problem_bytes: Mapped[int]
    columns: Mapped[int]  # axes and parameters
    name: Mapped[str | None] = mapped_column(UserText)
    device: Mapped[str | None] = mapped_column(String(8))
    max_seconds: Mapped[float]

    status: Mapped[str] = mapped_column(String(16), default=Status.QUEUED)
    attempt: Mapped[int] = mapped_column(default=0)
    lost_attempts: Mapped[int] = mapped_column(default=0)
    lease_until: Mapped[float | None]
    published_at: Mapped[float] = mapped_column("rung_at", default=Now())

    fraction: Mapped[float] = mapped_column(default=0.0)
    time: Mapped[float] = mapped_column(default=0.0)
    eta_seconds: Mapped[float | None]
    converged: Mapped[bool | None]
    warnings: Mapped[list[str]] = mapped_column(default=list)
    error: Mapped[str | None] = mapped_column(UserText)

    created_at: Mapped[float] = mapped_column(default=Now())
    started_at: Mapped[float | None]
    finished_at: Mapped[float | None]


class StoredProblem(Base):
    """A job's problem as it was posted, in UTF-8."""

    __tablename__ = "problems"

    job_id: Mapped[str] = mapped_column(ForeignKey(Job.id, ondelete="CASCADE"), primary_key=True)
    text: Mapped[bytes]


class StoredStep(Base):
    """A `solver.steps.Step`, field for field."""

    __tablename__ = "steps"

    job_id: Mapped[str] = mapped_column(ForeignKey(Job.id, ondelete="CASCADE"), primary_key=True)
    index: Mapped[int] = mapped_column(primary_key=True)
    time: Mapped[float]
    anchor: Mapped[bool]
    metrics: Mapped[dict[str, Any]]
    snapshot: Mapped[dict[str, Any] | None]
    settings: Mapped[dict[str, Any]]
    seconds: Mapped[float]
    warnings: Mapped[list[str]]
    converged: Mapped[bool | None]
    network: Mapped[bytes]


class Worker(Base):
    """A worker that has said it is alive."""

    __tablename__ = "workers"

    id: Mapped[str] = mapped_column(String(32), primary_key=True)
    host: Mapped[str] = mapped_column(Text)  # a container has a name of its own
    machine: Mapped[str] = mapped_column(Text)
    device: Mapped[str] = mapped_column(String(8))
    cores: Mapped[list[int]]
    alive_until: Mapped[float]


class ApiKey(Base):
    """A key's public id and the SHA-256 of its secret."""

    __tablename__ = "api_keys"

    id: Mapped[str] = mapped_column(String(32), primary_key=True)
    name: Mapped[str] = mapped_column(UserText)
    digest: Mapped[str] = mapped_column(String(64), unique=True)
    created_at: Mapped[float] = mapped_column(default=Now())
    revoked_at: Mapped[float | None]
