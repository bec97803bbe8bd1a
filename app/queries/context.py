"""What the service gives to a query."""

from dataclasses import dataclass

from app.settings import Settings
from worker.store.database import Database


@dataclass(frozen=True)
class QueryContext:
    """What offloaded work may use, in whichever process it runs."""

    settings: Settings
    database: Database
