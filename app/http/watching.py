"""Following a job for a request that stays open: `/events` and `Prefer: wait`."""

import re
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, cast

import anyio
from fastapi import Depends, Request
from fastapi.concurrency import run_in_threadpool

from worker.store import jobs
from worker.store.database import Database, DatabaseUnavailableError
from worker.store.models import Job

# A worker reports twice a second, but the end of a short job should show sooner.
POLL_SECONDS = 0.2
# Each open request polls the database, so a key may have only so many.
MAX_WATCHERS = 64
MAX_WAIT_SECONDS = 600

_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]{1,12})"?\s*(?:[;,]|$)', re.IGNORECASE)


class Watchers:
    """The open requests of one application. Use it from the event loop only."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._counts: Counter[str] = Counter()
        self._dismissed = False

    @contextmanager
    def seat(self, owner: str) -> Iterator[bool]:
        """Count a request for the length of the block, and tell whether there is room for it."""
        self._counts[owner] += 1
        try:
            yield self._counts[owner] <= MAX_WATCHERS
        finally:
            self._counts[owner] -= 1

    async def follow(self, job: Job, seconds: float = float("inf")) -> AsyncIterator[Job]:
        """The job now and at each poll, until it ends or is deleted, or the time is up."""
        deadline = time.monotonic() + seconds
        yield job
        while job.finished_at is None and time.monotonic() < deadline and not self._dismissed:
            await anyio.sleep(POLL_SECONDS)
            try:
                with suppress(DatabaseUnavailableError):  # the job will outlast it
                    job = await run_in_threadpool(jobs.get, self._database, job.owner, job.id)
            except jobs.NoSuchJobError:
                return
            yield job

    def dismiss(self) -> None:
        """End every open request, since the server waits for them before it stops."""
        self._dismissed = True


def preferred_wait(headers: list[str]) -> int:
    """The seconds of `Prefer: wait=N`. RFC 7240 has a server ignore what it cannot read."""
    found = _WAIT.search(",".join(headers))
    return min(int(found[1]), MAX_WAIT_SECONDS) if found else 0


async def _watchers(request: Request) -> Watchers:
    return cast(Watchers, request.app.state.watchers)


WatchersDep = Annotated[Watchers, Depends(_watchers)]
