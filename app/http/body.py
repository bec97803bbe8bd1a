"""Reading a request's body within its limits, whatever its content type."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated

from fastapi import Depends, HTTPException, Request

from app.http.answering import QueriedJob
from app.http.offload import SMALL_BYTES
from app.http.resources import ResourcesDep
from app.http.submissions import check_without_data
from app.nesting import Nesting
from app.problem_size import ProblemSize
from app.queries.formats.size import PointsSize

# A larger body waits on disk, so that many at once do not add up in memory.
MEMORY_BYTES = 2**20
# Tables with more take over a tenth of a second to parse, so the rest is checked before them.
MANY_NUMBERS = 250_000


async def _problem_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    with SpooledTemporaryFile(MEMORY_BYTES) as outline:
        size = ProblemSize(settings.problem, settings.max_json_depth, outline)
        async with _read(request, settings.max_body_bytes, size) as file:
            if size.table_numbers > MANY_NUMBERS:
                await resources.offloader.run(check_without_data, outline)
            yield file


async def _files_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    size = ProblemSize(settings.problem, settings.max_json_depth, files=True)
    async with _read(request, settings.max_body_bytes, size) as file:
        yield file


async def _points_body(
    request: Request, job: QueriedJob, resources: ResourcesDep
) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    size = PointsSize(settings.max_points, job.columns, settings.max_json_depth)
    async with _read(request, settings.max_body_bytes, size) as file:
        yield file


async def _small_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    async with _read(request, min(SMALL_BYTES, resources.settings.max_body_bytes)) as file:
        yield file


@asynccontextmanager
async def _read(
    request: Request, max_bytes: int, size: Nesting | PointsSize | None = None
) -> AsyncIterator[IO[bytes]]:
    """The body as a file, positioned at its end. `size` measures it as it arrives."""
    too_large = f"The body is over the limit of {max_bytes} bytes. Send less at a time."
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise HTTPException(413, too_large)
    with SpooledTemporaryFile(MEMORY_BYTES) as file:
        async for chunk in request.stream():
            if file.tell() + len(chunk) > max_bytes:
                raise HTTPException(413, too_large)
            if size is not None:
                size.feed(chunk)
            file.write(chunk)
        if size is not None:
            size.finish()
        yield file


ProblemBody = Annotated[IO[bytes], Depends(_problem_body)]
FilesBody = Annotated[IO[bytes], Depends(_files_body)]
SmallBody = Annotated[IO[bytes], Depends(_small_body)]
PointsBody = Annotated[IO[bytes], Depends(_points_body)]
