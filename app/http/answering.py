"""Running a query of a job's solution off the event loop, and sending its answer."""

from collections.abc import AsyncIterator, Callable
from functools import partial
from io import BytesIO
from typing import IO, Annotated, TypeVar

import anyio.lowlevel
from fastapi import Depends, Response
from fastapi.responses import StreamingResponse

from app.http.access import OwnJob, unfinished
from app.http.offload import CHUNK_BYTES, SMALL_BYTES
from app.http.resources import Resources, ResourcesDep
from app.queries.context import QueryContext
from app.queries.limit import within_limit
from app.queries.stored import NotReachedError
from worker.store import results
from worker.store.jobs import NoSuchJobError
from worker.store.models import Job, Status

T = TypeVar("T")


def queried_job(job: OwnJob, resources: ResourcesDep) -> Job:
    """A job that has a network to answer from.

    Those of a failed job are not to be trusted. But a nonlinear solution may truly blow up, and
    what came before is then the answer.
    """
    if job.status == Status.FAILED and not results.coupled_fields(resources.database, job.id):
        raise unfinished(job)
    if job.status != Status.SUCCEEDED:
        try:
            results.anchors(resources.database, job.id)
        except NoSuchJobError:
            raise unfinished(job) from None
    return job


QueriedJob = Annotated[Job, Depends(queried_job)]


async def answered(
    resources: Resources,
    job: Job,
    work: Callable[[QueryContext, bytes], T],
    body: IO[bytes] | None = None,
    *,
    heavy: bool = False,
) -> T:
    """`heavy` work goes to a helper process, however small its request is."""
    weight = job.problem_bytes + (SMALL_BYTES if heavy else 0)
    limited = partial(within_limit, work)
    try:
        return await resources.offloader.run(limited, BytesIO() if body is None else body, weight)
    except NotReachedError as error:
        raise unfinished(job, str(error)) from None


def mentions(body: IO[bytes], word: bytes) -> bool:
    """Tell whether a small body has a word in it. A large one goes to a helper process anyway."""
    if body.tell() > SMALL_BYTES:
        return False
    body.seek(0)
    return word in body.read()


def sent(content: bytes, media_type: str, filename: str | None = None) -> Response:
    """A file's name is made of the job's id, never of a user's text."""
    headers = {"Content-Length": str(len(content))}
    if filename is not None:
        headers["Content-Disposition"] = f'attachment; filename="{filename}"'
    if len(content) <= CHUNK_BYTES:
        return Response(content, headers=headers, media_type=media_type)
    return StreamingResponse(_in_pieces(content), headers=headers, media_type=media_type)


async def _in_pieces(content: bytes) -> AsyncIterator[bytes]:
    """Written whole, tens of megabytes would be copied while every other request waits."""
    for start in range(0, len(content), CHUNK_BYTES):
        yield content[start : start + CHUNK_BYTES]
        await anyio.lowlevel.checkpoint()


def file_stem(job: Job, time: float | None) -> str:
    return job.id if time is None else f"{job.id}-t{time:g}"
