"""API keys. A key is 256 random bits, so a plain SHA-256 of it is safe to store."""

import hashlib
import secrets
from collections.abc import Sequence

from sqlalchemy import func, select, update

from worker.store.database import Database
from worker.store.models import ApiKey, Now


def create(database: Database, name: str) -> tuple[str, str]:
    """Make a key. Return its id and its secret, which cannot be found again."""
    key_id, secret = secrets.token_hex(6), f"nsl_{secrets.token_urlsafe(32)}"
    with database.transaction() as session:
        session.add(ApiKey(id=key_id, name=name, digest=_digest(secret)))
    return key_id, secret


def identify(database: Database, secret: str) -> str | None:
    """The id of the key with this secret, unless it is revoked."""
    query = select(ApiKey.id).filter_by(digest=_digest(secret), revoked_at=None)
    with database.autocommit() as session:
        return session.scalar(query)


def every(database: Database) -> Sequence[ApiKey]:
    with database.autocommit() as session:
        return session.scalars(select(ApiKey).order_by(ApiKey.created_at)).all()


def revoke(database: Database, key_id: str) -> bool:
    """Return whether there is such a key."""
    statement = (
        update(ApiKey)
        .filter_by(id=key_id)
        .values(revoked_at=func.coalesce(ApiKey.revoked_at, Now()))
        .returning(ApiKey.id)
    )
    with database.autocommit() as session:
        return session.scalar(statement) is not None


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
