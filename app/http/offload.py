"""Keeps work on request bodies off the event loop.

Parsing a million points holds the interpreter's lock for a second, which would stall every other
request. So large bodies go to helper processes, and small ones to threads.
"""

import queue
from collections.abc import Callable
from multiprocessing.reduction import send_handle
from typing import IO, TypeVar, cast

import anyio.to_thread
from fastapi import HTTPException

from app.http.errors import RETRY_SOON
from app.queries.context import QueryContext
from worker.processes import Child

T = TypeVar("T")

# Parsed in about a millisecond.
SMALL_BYTES = 2**16
# Few, because they share the interpreter's lock with the event loop.
THREADS = 4
CHUNK_BYTES = 2**18


class Offloader:
    """Runs `work(context, body)`: a function of a module, or a `partial` of one."""

    def __init__(self, context: QueryContext) -> None:
        self._context = context
        self._thread_slots = anyio.CapacityLimiter(THREADS)
        self._helper_slots = anyio.CapacityLimiter(max(1, context.settings.evaluators))
        self._helpers: set[Child] = set()
        self._idle: queue.LifoQueue[Child] = queue.LifoQueue()
        if context.settings.evaluators:  # one is ready in advance; the rest start when needed
            self._idle.put(self._spawn())

    async def run(
        self, work: Callable[[QueryContext, bytes], T], body: IO[bytes], stored_bytes: int = 0
    ) -> T:
        """`stored_bytes` is how much JSON the work will parse besides the body."""
        small = body.tell() + stored_bytes <= SMALL_BYTES
        body.seek(0)
        if small or not self._context.settings.evaluators:
            return await anyio.to_thread.run_sync(
                lambda: work(self._context, body.read()), limiter=self._thread_slots
            )
        outcome = await anyio.to_thread.run_sync(
            self._in_helper, work, body, limiter=self._helper_slots
        )
        return cast(T, outcome)

    def close(self) -> None:
        for helper in list(self._helpers):
            self._discard(helper)

    def _in_helper(self, work: object, body: IO[bytes]) -> object:
        helper = self._take()
        try:
            start = body.read(CHUNK_BYTES)
            helper.line.send((work, start if len(start) < CHUNK_BYTES else None))
            if len(start) == CHUNK_BYTES:  # it reads the file itself, which saves three copies
                body.flush()
                send_handle(helper.line, body.fileno(), helper.process.pid)
            kind, outcome = helper.line.recv()
        except (EOFError, OSError):
            self._discard(helper)
            detail = f"The process for this request {helper.fate()}. Try again, with less."
            raise HTTPException(503, detail, RETRY_SOON) from None
        self._idle.put(helper)
        if kind is not None:
            raise kind(outcome)
        return outcome

    def _take(self) -> Child:
        try:
            while not (helper := self._idle.get_nowait()).alive():
                self._discard(helper)
        except queue.Empty:
            return self._spawn()
        return helper

    def _spawn(self) -> Child:
        helper = Child("app.http.evaluator")
        self._helpers.add(helper)
        helper.line.send(self._context.settings)
        return helper

    def _discard(self, helper: Child) -> None:
        helper.kill()
        self._helpers.discard(helper)
