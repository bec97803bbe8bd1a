"""Takes one job from claim to end: feeds the solver, stores its steps and keeps the lease."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import structlog

from solver.steps import Progress, Step
from worker import memory
from worker.broker import Publisher
from worker.messages import Ended, Solve
from worker.settings import WorkerSettings
from worker.solver_handle import SolverHandle, SolverLostError
from worker.store import leases, results
from worker.store.database import Database, DatabaseUnavailableError
from worker.store.jobs import NoSuchJobError
from worker.store.leases import Lease, LeaseLostError, StepsLostError

log = structlog.stdlib.get_logger(__name__)
T = TypeVar("T")

# Renewing the lease is also how a cancellation is noticed, so it is done often.
RENEW_SECONDS = 0.5
LISTEN_SECONDS = 0.1
# The solver may overrun its budget a little; twice the budget means that it is stuck.
OVERRUN_FACTOR = 2
# Stop the solver before the kernel picks a victim of its own.
MEMORY_SHARE = 0.8


class Runner:
    """Runs jobs one at a time on one solver process."""

    def __init__(
        self,
        settings: WorkerSettings,
        database: Database,
        publisher: Publisher,
        solver: SolverHandle,
        device: str,
        stopping: threading.Event,
    ) -> None:
        self.device = device
        self.gpu = device != "cpu"
        self.threads = 1  # the sweeper keeps this at the worker's share of the cores
        self.busy = threading.Lock()
        self._settings = settings
        self._database = database
        self._publisher = publisher
        self._solver = solver
        self._stopping = stopping
        self._memory_mb = settings.solver_memory_mb or int(
            MEMORY_SHARE * memory.usable_bytes() / 2**20
        )

    def run(self, job_id: str, found_by: str = "message") -> bool:
        """Claim the job and see it through. Return False if it could not be claimed."""
        lease = None
        with self.busy, structlog.contextvars.bound_contextvars(job_id=job_id):
            if self._stopping.is_set():
                return False
            try:
                seconds = self._settings.lease_seconds
                if lease := leases.claim(self._database, job_id, gpu=self.gpu, seconds=seconds):
                    log.info("job claimed", attempt=lease.attempt, found_by=found_by)
                    self._attempt_or_hand_back(lease)
            except (LeaseLostError, NoSuchJobError):
                log.info("job dropped", reason="cancelled, deleted or given to another worker")
            except DatabaseUnavailableError as error:
                log.warning("job left to the sweeper", reason=str(error))
            except Exception as error:
                log.exception("the worker raised an error")
                if lease:
                    with suppress(LeaseLostError, DatabaseUnavailableError):
                        lease.lose(f"the worker raised {type(error).__name__}: see its log")
            finally:
                self._solver.abandon()
        return lease is not None

    def _attempt_or_hand_back(self, lease: Lease) -> None:
        try:
            self._attempt(lease)
        except StepsLostError:
            log.warning("the database has lost steps, so the job resumes from those it has")
            self._persist(lease.hand_back)
            self._publisher.publish(lease.job_id, lease.device)

    def _attempt(self, lease: Lease) -> None:
        problem = self._persist(partial(results.problem_text, self._database, lease.job_id))
        stored = self._persist(partial(results.steps, self._database, lease.job_id))
        device = "cpu" if lease.device == "cpu" else self.device
        self._solver.begin(Solve(lease.job_id, problem, device, stored), self.threads)
        log.info("solve started", device=device, threads=self.threads, first_step=len(stored))
        try:
            ended = self._follow(lease)
        except SolverLostError as cause:
            log.warning("attempt lost", cause=str(cause))
            self._solver.replace()
            self._persist(partial(lease.lose, str(cause)))
            self._publisher.publish(lease.job_id, lease.device)
            return
        if ended is None:
            self._solver.kill()
            lease.hand_back()
            self._publisher.publish(lease.job_id, lease.device)
            log.info("job handed back")
        elif ended.error is None:
            self._persist(lease.succeed)
            log.info("job succeeded")
        else:
            if ended.unexpected:  # a CUDA error, for one, spoils the process for later jobs
                self._solver.replace()
            self._persist(partial(lease.fail, ended.error))
            log.info("job failed", error=ended.error)

    def _follow(self, lease: Lease) -> Ended | None:
        """Store what the solver reports until it ends, or until the worker must stop (None)."""
        allowed = OVERRUN_FACTOR * lease.max_seconds + self._settings.overrun_seconds
        renew_every = min(RENEW_SECONDS, lease.seconds / 4)
        waited = 0.0  # on the solver: time spent waiting for the database is not its fault
        renewed_at = time.monotonic()
        progress = None
        while not self._stopping.is_set():
            before = time.monotonic()
            report = self._solver.receive(LISTEN_SECONDS)
            waited += min(time.monotonic() - before, LISTEN_SECONDS)
            match report:
                case Ended():
                    return report
                case Step():
                    self._persist(partial(lease.store, report))
                case Progress():
                    progress = report
            if time.monotonic() - renewed_at >= renew_every:
                self._persist(partial(lease.renew, progress))
                renewed_at = time.monotonic()
                self._check_memory()
                self._solver.use_threads(self.threads)
            if waited > allowed:
                return Ended(
                    f"The solve was stopped after {allowed:.0f} s, far beyond its max_seconds of "
                    f"{lease.max_seconds:g}. Raise solver.max_seconds, or ask for fewer steps, "
                    "fewer points or a smaller network.",
                    unexpected=True,
                )
        return None

    def _check_memory(self) -> None:
        if self._solver.memory_bytes() > self._memory_mb * 2**20:
            raise SolverLostError(
                f"the solver used more than its {self._memory_mb} MB of memory: ask for fewer "
                "solver.points or a smaller solver.network, or raise NSL_SOLVER_MEMORY_MB"
            )

    def _persist(self, action: Callable[[], T]) -> T:
        """Repeat `action` until the database is back, so that an outage costs no work."""
        warned = False
        while True:
            try:
                return action()
            except DatabaseUnavailableError as error:
                if not warned:
                    log.warning("waiting for the database", reason=str(error))
                    warned = True
                if self._stopping.wait(RENEW_SECONDS):
                    raise
