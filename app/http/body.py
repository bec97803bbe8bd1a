"""Reading a request's body within its limits, whatever its content type."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated

from fastapi import Depends, HTTPException, Request

from app.documents import refusal
from app.http.answering import QueriedJob
from app.http.offload import SMALL_BYTES
from app.http.resources import ResourcesDep
from app.queries.formats.npy import MAGIC

# A larger body waits on disk, so that many at once do not add up in memory.
MEMORY_BYTES = 2**20
# For the fields beside `points`.
SPARE_COMMAS = 100


async def _problem_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    settings, limits = resources.settings, resources.settings.problem
    entries = limits.document_entries + limits.formula_tokens
    # Tables have fewer lists than values, and at most one coordinate for each value.
    values = limits.total_table_values
    most = {b"{": entries, b'"': 4 * entries, b"[": entries + values, b",": entries + 2 * values}
    excess = refusal(
        "",
        f"A problem may hold {limits.document_entries} entries, and {values} values in tables. "
        "Make it smaller.",
    )
    async with _read(request, settings.max_body_bytes, (most, excess)) as file:
        yield file


async def _points_body(
    request: Request, job: QueriedJob, resources: ResourcesDep
) -> AsyncIterator[IO[bytes]]:
    settings = resources.settings
    most = dict.fromkeys((b"[", b"{"), settings.max_points + 1)
    most[b","] = settings.max_points * job.columns + SPARE_COMMAS
    excess = refusal(
        "/points",
        f"Send at most {settings.max_points} points a request, each a row of length {job.columns}.",
    )
    async with _read(request, settings.max_body_bytes, (most, excess), arrays=True) as file:
        yield file


async def _small_body(request: Request, resources: ResourcesDep) -> AsyncIterator[IO[bytes]]:
    async with _read(request, min(SMALL_BYTES, resources.settings.max_body_bytes)) as file:
        yield file


@asynccontextmanager
async def _read(
    request: Request,
    max_bytes: int,
    limit: tuple[dict[bytes, int], Exception] | None = None,
    *,
    arrays: bool = False,
) -> AsyncIterator[IO[bytes]]:
    """The body as a file, positioned at its end.

    Parsed, a list takes thirty times the bytes of `[]`. So punctuation is counted as it arrives,
    and a mark that comes more often than `limit` allows raises its error. With `arrays`, a .npy
    file is let through: its bytes are not punctuation.
    """
    too_large = f"The body is over the limit of {max_bytes} bytes. Send less at a time."
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise HTTPException(413, too_large)
    left, excess = limit or ({}, None)
    with SpooledTemporaryFile(MEMORY_BYTES) as file:
        async for chunk in request.stream():
            if file.tell() + len(chunk) > max_bytes:
                raise HTTPException(413, too_large)
            if arrays and not file.tell() and chunk.startswith(MAGIC):
                excess = None
            if excess is not None:
                left = {mark: count - chunk.count(mark) for mark, count in left.items()}
                if min(left.values()) < 0:
                    raise excess
            file.write(chunk)
        yield file


ProblemBody = Annotated[IO[bytes], Depends(_problem_body)]
SmallBody = Annotated[IO[bytes], Depends(_small_body)]
PointsBody = Annotated[IO[bytes], Depends(_points_body)]
