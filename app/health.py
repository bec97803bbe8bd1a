"""The checks behind `nsl health`, for containers that have no curl."""

import socket
import urllib.request

from solver.errors import NslError

TIMEOUT_SECONDS = 8


def check_api(url: str) -> None:
    """Raise unless the API there is ready."""
    if not url.startswith(("http://", "https://")):
        raise NslError("Give a URL such as http://127.0.0.1:8000.")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        direct.open(f"{url.rstrip('/')}/readyz", timeout=TIMEOUT_SECONDS).close()
    except OSError as error:
        raise NslError(f"The API is not ready: {error}") from error


def check_worker(database_url: str) -> None:
    """Raise unless a worker with this host's name has checked in lately."""
    from worker.store import heartbeats
    from worker.store.database import Database

    if not heartbeats.alive_on(Database(database_url), socket.gethostname()):
        raise NslError("No worker on this host has checked in lately.")
