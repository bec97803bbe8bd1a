"""The process that solves. It stays warm between jobs and touches neither database nor broker."""

import json
import os
import queue
import signal
import threading
import time
from multiprocessing.connection import Connection

import structlog

from solver.errors import NslError
from solver.steps import Progress
from worker.devices import find_gpus
from worker.logs import configure_logs
from worker.messages import Abandon, Ended, Ready, Solve, UseThreads
from worker.processes import line_to_parent
from worker.settings import WorkerSettings

log = structlog.stdlib.get_logger("worker.solver_process")

# The worker stores progress twice a second, so more than this would be wasted.
PROGRESS_INTERVAL_SECONDS = 0.2


class _Abandoned(BaseException):
    """Unwinds the solver, past any handler that it has for its own errors."""


class SolverProcess:
    """Takes orders on one thread and solves on another."""

    def __init__(self, line: Connection) -> None:
        self._line = line
        self._orders: queue.SimpleQueue[Solve] = queue.SimpleQueue()
        self._abandon = threading.Event()
        self._threads = 1
        self._reported_at = 0.0

    def run(self, device: str) -> None:
        # Listen first: a parent that dies while torch loads must not leave us behind.
        threading.Thread(target=self._listen, daemon=True).start()
        import torch

        from solver.methods import warm_up

        self._obey_thread_count()
        warm_up()
        self._line.send(Ready(find_gpus(device)))
        while True:
            order = self._orders.get()
            self._line.send(self._solve(order))
            if order.device != "cpu":
                torch.cuda.empty_cache()

    def _listen(self) -> None:
        try:
            while True:
                match self._line.recv():
                    case Solve() as order:
                        self._abandon.clear()
                        self._orders.put(order)
                    case Abandon():
                        self._abandon.set()
                    case UseThreads(count):
                        self._threads = count
        finally:
            os._exit(0)

    def _solve(self, order: Solve) -> Ended:
        from solver.methods import solve
        from solver.problem import compile_problem

        try:
            self._obey_thread_count()
            problem = compile_problem(json.loads(order.problem))
            for step in solve(
                problem, device=order.device, resume=order.resume, on_progress=self._on_progress
            ):
                self._line.send(step)
        except _Abandoned:
            return Ended("abandoned")
        except NslError as error:
            return Ended(str(error))
        except Exception as error:
            log.exception("the solver raised an error", job_id=order.job_id)
            return Ended(f"The solver broke down: {type(error).__name__}: {error}", unexpected=True)
        return Ended()

    def _on_progress(self, progress: Progress) -> None:
        if self._abandon.is_set():
            raise _Abandoned
        if time.monotonic() - self._reported_at >= PROGRESS_INTERVAL_SECONDS:
            self._reported_at = time.monotonic()
            self._obey_thread_count()
            self._line.send(progress)

    def _obey_thread_count(self) -> None:
        from solver.cores import use_cores

        use_cores(self._threads)


if __name__ == "__main__":
    # A service manager signals every process at once; the worker decides when this one ends.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    settings = WorkerSettings()
    configure_logs(settings)
    SolverProcess(line_to_parent()).run(settings.device)
