"""What the routes share for the life of the application."""

from dataclasses import dataclass
from typing import Annotated, cast

from fastapi import Depends, Request

from app.http.monitoring import Monitor
from app.http.offload import Offloader
from app.http.rate import RateLimiter
from app.settings import Settings
from worker.broker import Broker, Publisher
from worker.store.database import Database


@dataclass(frozen=True)
class Resources:
    settings: Settings
    database: Database
    broker: Broker
    publisher: Publisher
    offloader: Offloader
    rates: RateLimiter
    monitor: Monitor


async def _resources(request: Request) -> Resources:
    return cast(Resources, request.state.resources)


ResourcesDep = Annotated[Resources, Depends(_resources)]
