"""Runs the API under uvicorn, alone or with a worker."""

import signal
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, cast

import uvicorn

from app.settings import Settings
from worker.broker import Broker
from worker.processes import collect_less
from worker.settings import StartupError
from worker.store import keys
from worker.store.database import Database, open_database
from worker.supervised import supervised_worker

if TYPE_CHECKING:
    from fastapi import FastAPI

GRACE_SECONDS = 3
# Longer than clients keep an idle connection, so that we never close one that is being reused.
KEEP_ALIVE_SECONDS = 75


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        cast("FastAPI", self.config.app).state.watchers.dismiss()
        await super().shutdown(sockets)


def run_api(
    settings: Settings, *, with_worker: bool, announce: Callable[[str], None] | None = None
) -> None:
    """Serve until SIGINT or SIGTERM. `announce` takes the URL, in place of the greeting."""
    collect_less()
    for number in (signal.SIGINT, signal.SIGTERM):
        # Uvicorn raises the signal again when it has stopped; unwind, to stop the worker too.
        signal.signal(number, lambda *_: sys.exit(0))
    database = open_database(settings.database())
    _insist_on_keys(settings, database)
    broker = Broker(settings.broker())
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        if with_worker:
            stack.enter_context(supervised_worker(settings))

        # Only now, so that the worker loads torch while we do.
        import torch

        from app.http.api import create_app

        torch.set_num_threads(1)  # this process does only small sums; the cores are the solver's
        config = uvicorn.Config(
            create_app(settings, database, broker),
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            timeout_graceful_shutdown=GRACE_SECONDS,
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
        )
        url = _url(settings, listener.getsockname()[1])
        if announce is None:
            print(_greeting(settings, url), flush=True)
        else:
            announce(url)
        _Server(config).run([listener])


def _insist_on_keys(settings: Settings, database: Database) -> None:
    if settings.keys_required and all(key.revoked_at for key in keys.every(database)):
        raise StartupError(
            f"Serving on {settings.host} needs an API key here, and there is none. "
            "Make one with `nsl keys create NAME`, on the same data directory or database."
        )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise StartupError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
    # Asyncio sets this only on sockets that it made. Without it each answer waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(settings: Settings, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _greeting(settings: Settings, url: str) -> str:
    curl = (
        'curl -s -H "Authorization: Bearer $NSL_API_KEY"' if settings.keys_required else "curl -s"
    )
    return (
        f"nsl is listening on {url} (API reference: {url}/docs). Ctrl-C stops it.\n"
        "Open that address in a browser, or solve an example:\n"
        f"  {curl} {url}/v1/examples/pulse-1d | {curl} -d @- {url}/v1/jobs"
    )
