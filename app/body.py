"""Reading a request's body within its limits, whatever its content type."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated

from fastapi import Depends, HTTPException, Request

from app.documents import refusal
from app.resources import ResourcesDep

# A larger body waits on disk, so that many at once do not add up in memory.
MEMORY_BYTES = 2**20
# Brackets that a request for values may have besides one for each point.
SPARE_BRACKETS = 100


async def _problem_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    # A table's lists have two entries or more, so there are fewer of them than of values.
    lists = settings.problem.total_table_values + settings.problem.document_entries
    excess = refusal("", f"A problem may hold {lists} lists and objects. Use smaller tables.")
    async with _read(request, settings.max_body_bytes, lists, excess) as file:
        yield file


async def _points_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    lists = settings.max_points + SPARE_BRACKETS
    excess = refusal("/points", f"Send at most {settings.max_points} points a request.")
    async with _read(request, settings.max_body_bytes, lists, excess) as file:
        yield file


@asynccontextmanager
async def _read(
    request: Request, max_bytes: int, max_lists: int, excess: Exception
) -> AsyncIterator[IO[bytes]]:
    """The body as a file, positioned at its end."""
    too_large = f"The body is over the limit of {max_bytes} bytes. Send less at a time."
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise HTTPException(413, too_large)
    lists = 0
    with SpooledTemporaryFile(MEMORY_BYTES) as file:
        async for chunk in request.stream():
            if file.tell() + len(chunk) > max_bytes:
                raise HTTPException(413, too_large)
            # Parsed, a list takes thirty times the bytes of `[]`, so count them beforehand.
            lists += chunk.count(b"[") + chunk.count(b"{")
            if lists > max_lists:
                raise excess
            file.write(chunk)
        yield file


ProblemBody = Annotated[IO[bytes], Depends(_problem_body)]
PointsBody = Annotated[IO[bytes], Depends(_points_body)]
