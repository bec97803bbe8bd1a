"""A service: posting problems to it, and finding its jobs."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urlsplit

from app.client.connection import Connection
from app.client.job import Job, Json
from app.local import local_service
from app.problems import ProblemLike, problem_bytes

DEFAULT_URL = "http://127.0.0.1:8000"


class Client:
    """The service at `url`. The defaults come from `NSL_URL` and `NSL_API_KEY`."""

    def __init__(self, url: str | None = None, key: str | None = None) -> None:
        url = url or os.environ.get("NSL_URL") or DEFAULT_URL
        self._connection = Connection(url, key or os.environ.get("NSL_API_KEY"))
        self.url = self._connection.url

    @classmethod
    @contextmanager
    def local(
        cls, data_dir: str | Path | None = None, *, worker: bool = True
    ) -> Iterator["Client"]:
        """Start a service for the length of the block. Its jobs stay in `data_dir`."""
        with local_service(data_dir, worker=worker) as url:
            yield cls(url)

    def solve(self, problem: ProblemLike, on_progress: Callable[[Job], None] | None = None) -> Job:
        """Post a problem and wait until it has succeeded."""
        return self.submit(problem).wait(on_progress)

    def submit(self, problem: ProblemLike) -> Job:
        """Post a problem and return at once."""
        record = self._connection.json("POST", "/v1/jobs", body=problem_bytes(problem))
        return Job(self._connection, record)

    def validate(self, problem: ProblemLike) -> Json:
        """Check a problem without solving it. Faults raise `InvalidInputError`."""
        return dict(
            self._connection.json("POST", "/v1/problems/validate", body=problem_bytes(problem))
        )

    def job(self, job_id: str) -> Job:
        record = self._connection.json("GET", f"/v1/jobs/{quote(job_id, safe='')}")
        return Job(self._connection, record)

    def jobs(self, status: str | None = None) -> Iterator[Job]:
        """Your jobs, newest first. Pages are fetched as they are needed."""
        page = self._connection.json("GET", "/v1/jobs", {"status": status})
        while True:
            yield from (Job(self._connection, record) for record in page["jobs"])
            if page["next"] is None:
                return
            # Its path holds a proxy's sub-path, which our URL has already.
            page = self._connection.json("GET", f"/v1/jobs?{urlsplit(page['next']).query}")

    def examples(self) -> dict[str, str]:
        """Each example's summary, by its name."""
        listed = self._connection.json("GET", "/v1/examples")["examples"]
        return {example["name"]: example["summary"] for example in listed}

    def example(self, name: str) -> Json:
        return dict(self._connection.json("GET", f"/v1/examples/{quote(name, safe='')}"))
