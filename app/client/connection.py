"""HTTP to one service, with its refusals as exceptions."""

import json
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import httpx

from solver.errors import Fault, InvalidInputError, NslError

# An animation of a hard problem may take minutes to draw.
TIMEOUT = httpx.Timeout(600, connect=10)
# How often a busy service is asked again, and the longest `Retry-After` that is sat out.
RETRIES, MAX_RETRY_SECONDS = 3, 10

Query = Mapping[str, Any]


class UnreachableError(NslError):
    """The service did not answer."""


class RefusedError(NslError):
    """The service answered with an error status. A 422 is an `InvalidInputError` instead."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class Connection:
    """Entries of a `query` that are None are left out."""

    def __init__(self, url: str, key: str | None) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise NslError("Give a URL such as http://127.0.0.1:8000.")
        key = (key or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise NslError("The API key has characters that no key has. Copy it again.")
        self.url = url.rstrip("/")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=TIMEOUT,
            # A proxy from the environment would look for the service on its own machine.
            trust_env=address.host not in ("localhost", "127.0.0.1", "::1"),
        )
        weakref.finalize(self, self._http.close)

    def content(
        self, method: str, path: str, query: Query | None = None, body: bytes | None = None
    ) -> bytes:
        with self._open(method, path, query, body) as response:
            return response.read()

    def json(
        self, method: str, path: str, query: Query | None = None, body: bytes | None = None
    ) -> Any:
        try:
            return json.loads(self.content(method, path, query, body))
        except ValueError:
            raise UnreachableError(f"What answers at {self.url} is not nsl.") from None

    def events(self, path: str) -> Iterator[Any]:
        """The data of each server-sent event."""
        rest = b""
        with self._open("GET", path, None, None) as stream:
            # Not `iter_lines`, which also splits at a line separator inside a job's name.
            for chunk in stream.iter_bytes():
                *lines, rest = (rest + chunk).split(b"\n")
                yield from (json.loads(line[5:]) for line in lines if line.startswith(b"data:"))

    @contextmanager
    def _open(
        self, method: str, path: str, query: Query | None, body: bytes | None
    ) -> Iterator[httpx.Response]:
        given = {name: value for name, value in (query or {}).items() if value is not None}
        request = self._http.build_request(method, path, params=given or None, content=body)
        try:
            with closing(self._send(request)) as response:
                yield response
        except httpx.RequestError as error:
            raise UnreachableError(f"No answer from {self.url}: {error}") from error

    def _send(self, request: httpx.Request, retries: int = RETRIES) -> httpx.Response:
        response = self._http.send(request, stream=True)
        if response.is_success:
            return response
        response.read()
        pause = response.headers.get("Retry-After", "")
        busy = response.status_code in (429, 503) and pause.isdecimal()
        if not (busy and retries and int(pause) <= MAX_RETRY_SECONDS):
            raise self._error(response)
        time.sleep(int(pause))
        return self._send(request, retries - 1)

    def _error(self, refusal: httpx.Response) -> NslError:
        status = refusal.status_code
        if refusal.headers.get("Content-Type") != "application/problem+json":
            return RefusedError(status, f"{self.url} answered with status {status}.")
        problem = refusal.json()
        if faults := problem.get("errors"):
            return InvalidInputError(Fault(fault["pointer"], fault["detail"]) for fault in faults)
        return RefusedError(status, problem["detail"])
