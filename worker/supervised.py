"""The worker of `nsl serve`: a child process that is restarted if it dies."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog

from worker.logs import configure_logs
from worker.processes import Child, line_to_parent
from worker.service import STOP_SECONDS, run_worker
from worker.settings import StartupError, WorkerSettings

log = structlog.stdlib.get_logger("worker.supervised")

CHECK_SECONDS = 0.5


@contextmanager
def supervised_worker(settings: WorkerSettings) -> Iterator[None]:
    """Keep one worker running for the length of the block. If none can start, end the block."""
    done, unfit = threading.Event(), threading.Event()

    def supervise() -> None:
        for restarts in itertools.count():
            child = Child("worker.supervised", settings.as_environment())
            while child.alive() and not done.wait(CHECK_SECONDS):
                pass
            child.line.close()
            if done.is_set():
                with suppress(subprocess.TimeoutExpired):
                    child.process.wait(STOP_SECONDS + 1)
                child.kill()
                return
            if restarts == 0 and child.process.returncode == os.EX_CONFIG:
                unfit.set()
                os.kill(os.getpid(), signal.SIGTERM)
                return
            log.warning("restarting the worker", cause=f"it {child.fate()}")

    thread = threading.Thread(target=supervise, name="supervisor", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        if unfit.is_set():
            raise StartupError("Stopped, because the worker cannot start.")


def _work_while_the_parent_lives() -> None:
    stopping = threading.Event()

    def watch() -> None:
        line_to_parent().poll(None)
        stopping.set()

    threading.Thread(target=watch, daemon=True).start()
    settings = WorkerSettings()
    configure_logs(settings)
    try:
        run_worker(settings, stopping)
    except StartupError as error:
        log.error(str(error))
        sys.exit(os.EX_CONFIG)


if __name__ == "__main__":
    _work_while_the_parent_lives()
