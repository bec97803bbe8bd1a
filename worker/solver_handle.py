"""The worker's hold on its solver process."""

import time
from contextlib import suppress

import psutil

from solver.errors import NslError
from solver.steps import Progress, Step
from worker.messages import Abandon, Ended, Ready, Solve, UseThreads
from worker.processes import Child
from worker.settings import WorkerSettings

Report = Ready | Progress | Step | Ended

# A solver that drops its job within this time stays warm; one that does not is killed.
ABANDON_SECONDS = 0.7


class SolverLostError(NslError):
    """The solver process is gone, or has to go. The text is a clause that gives the cause."""


class SolverHandle:
    """One warm solver process, replaced when it dies. One thread at a time may use it."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._environment = settings.as_environment()
        self._solving = False
        self._threads = 0
        self._spawn()

    def begin(self, order: Solve, threads: int) -> None:
        if not self._child.alive():
            self.replace()
        self.use_threads(threads)
        self._solving = True
        self._send(order)

    def use_threads(self, count: int) -> None:
        if count != self._threads:
            self._threads = count
            self._send(UseThreads(count))

    def receive(self, timeout: float) -> Report | None:
        """The next report, or None if there is none in time."""
        try:
            if not self._child.line.poll(timeout):
                return None
            report: Report = self._child.line.recv()
        except (EOFError, OSError):
            raise SolverLostError(f"the solver process {self._child.fate()}") from None
        if isinstance(report, Ended):
            self._solving = False
        return report

    def memory_bytes(self) -> int:
        try:
            return psutil.Process(self._child.process.pid).memory_info().rss
        except psutil.Error:
            return 0

    def abandon(self) -> None:
        """End the solve in hand, if there is one, so that the next can begin."""
        if not self._solving:
            return
        self._send(Abandon())
        deadline = time.monotonic() + ABANDON_SECONDS
        with suppress(SolverLostError):
            while self._solving and (left := deadline - time.monotonic()) > 0:
                self.receive(left)
        if self._solving:
            self.replace()

    def replace(self) -> None:
        self.kill()
        self._child.line.close()
        self._spawn()

    def kill(self) -> None:
        self._solving = False
        self._child.kill()

    def _spawn(self) -> None:
        self._child = Child("worker.solver_process", self._environment)
        self._threads = 0

    def _send(self, order: Solve | Abandon | UseThreads) -> None:
        with suppress(OSError):  # `receive` reports a dead process, with the cause
            self._child.line.send(order)
