"""A job's progress as server-sent events."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Header, HTTPException
from fastapi.concurrency import run_in_threadpool
from fastapi.sse import EventSourceResponse, ServerSentEvent

from app.http.access import OwnJob
from app.http.errors import RETRY_SOON
from app.http.openapi import refusals
from app.http.resources import ResourcesDep
from app.http.routes.jobs import current_view
from app.http.watching import MAX_WATCHERS, WatchersDep

router = APIRouter(prefix="/v1/jobs/{id}", tags=["jobs"], responses=refusals(404))

END = "end"
"""The name and the id of a job's last event."""


async def _not_yet_seen(
    job: OwnJob, last: Annotated[str | None, Header(alias="Last-Event-ID")] = None
) -> None:
    """A browser's `EventSource` connects again after every stream, until it gets a 204."""
    if last == END and job.finished_at is not None:
        raise HTTPException(204)


async def _seat(job: OwnJob, watchers: WatchersDep) -> AsyncIterator[None]:
    with watchers.seat(job.owner) as room:
        if not room:
            detail = f"A key may follow {MAX_WATCHERS} jobs at once. Close a stream, or poll."
            raise HTTPException(429, detail, RETRY_SOON)
        yield


@router.get(
    "/events",
    response_class=EventSourceResponse,
    dependencies=[Depends(_not_yet_seen), Depends(_seat)],
    responses={204: {"description": "`Last-Event-ID` says that the end was received."}},
)
async def get_events(
    job: OwnJob, resources: ResourcesDep, watchers: WatchersDep
) -> AsyncIterator[ServerSentEvent]:
    """The job as it is, then at each change: `progress` events, and a last one named `end`."""
    sent = None
    async for latest in watchers.follow(job):
        view = await run_in_threadpool(current_view, resources, latest)
        if view != sent:
            end = END if view.finished_at else None
            yield ServerSentEvent(data=view, event=end or "progress", id=end)
        sent = view
