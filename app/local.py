"""A service for the length of one command or block, on a free port of this machine."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from solver.errors import NslError
from worker.processes import Child, line_to_parent


@contextmanager
def local_service(data_dir: str | Path | None, *, worker: bool) -> Iterator[str]:
    """Yield the URL. The service stops when its line closes, so it cannot outlive us."""
    quiet = {"NSL_LOG_LEVEL": os.environ.get("NSL_LOG_LEVEL") or "error"}
    child = Child("app.local", quiet)
    try:
        try:
            child.line.send((data_dir, worker))
            url, failure = child.line.recv()
        except (EOFError, OSError):
            url, failure = None, f"The service {child.fate()} before it was ready."
        if failure:
            raise NslError(failure)
        yield url
    finally:
        child.line.close()
        child.process.wait()


def _serve(line: Connection) -> None:
    data_dir, worker = line.recv()

    def stop_with_the_parent() -> None:
        line.poll(None)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_with_the_parent, daemon=True).start()

    from app.configuration import configure
    from app.http.server import run_api
    from app.settings import Settings

    try:
        # With one user there is no other request to shield, so no helper process is started.
        settings = configure(Settings, data_dir=data_dir, host="127.0.0.1", port=0, evaluators=0)
        run_api(settings, with_worker=worker, announce=lambda url: line.send((url, None)))
    except NslError as error:
        line.send((None, str(error)))


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):  # the parent has gone
        _serve(line_to_parent())
