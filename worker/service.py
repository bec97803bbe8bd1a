"""A worker: Celery's consumer, the runner and the sweeper, and the order in which they stop."""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import structlog
from celery.app.trace import setup_worker_optimizations

from worker.broker import ANY_QUEUE, CUDA_QUEUE, TASK, Broker, Publisher
from worker.devices import Gpus, choose_device
from worker.messages import Ready
from worker.runner import LISTEN_SECONDS, Runner
from worker.settings import StartupError, WorkerSettings
from worker.solver_handle import SolverHandle, SolverLostError
from worker.store import upkeep
from worker.store.database import Database, DatabaseUnavailableError, open_database
from worker.sweeper import Sweeper

log = structlog.stdlib.get_logger(__name__)

# A message arrives in far less. A job that an idle worker sees waiting longer has lost its own.
OVERDUE_SECONDS = 2.0
# When a task ends, Celery asks Redis for the next only once its event loop wakes for some other
# reason. Left alone that is once a second.
WAKE_SECONDS = 0.05
# Below the 10 s after which Docker follows SIGTERM with SIGKILL.
STOP_SECONDS = 8.0


def run_worker(settings: WorkerSettings, stopping: threading.Event | None = None) -> NoReturn:
    """Work until a signal or `stopping` says to stop, hand back the job in hand, and exit."""
    stopping = stopping or threading.Event()
    solver = SolverHandle(settings)  # first, so that torch loads while we connect
    try:
        database = open_database(settings.database())
        broker = Broker(settings.broker())
        device = choose_device(settings.device, _gpus(solver, stopping))
    except BaseException:
        solver.kill()
        raise
    publisher = Publisher(broker)
    runner = Runner(settings, database, publisher, solver, device, stopping)
    sweeper = Sweeper(settings, database, broker, publisher, runner)

    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        # Not `stopping.set()`: a handler may interrupt this thread while it holds that lock.
        signal.signal(number, lambda received, _: signals.append(received))
    _try(sweeper.sweep)
    _start(lambda: _repeat(sweeper.sweep, sweeper.interval, stopping))
    _start(lambda: _repeat(lambda: _run_overdue(database, runner, stopping), 1.0, stopping))
    consumer = _start(lambda: _consume(broker, runner))
    log.info("worker ready", device=device, pid=os.getpid())
    while not signals and consumer.is_alive() and not stopping.wait(LISTEN_SECONDS):
        pass

    def wind_down() -> None:
        runner.busy.acquire()  # for good: the job in hand is back, and no other may start
        publisher.close()
        with suppress(DatabaseUnavailableError):
            sweeper.check_out()

    status = 0 if consumer.is_alive() else 1
    stopping.set()
    _start(wind_down).join(STOP_SECONDS)
    solver.kill()
    log.info("worker stopped")
    # Celery's own shutdown can hang on a silent broker, and holds nothing that we need.
    os._exit(status)


def _gpus(solver: SolverHandle, stopping: threading.Event) -> Gpus:
    """Ask the solver process, so that the worker itself never loads torch."""
    try:
        while not stopping.is_set():
            if isinstance(report := solver.receive(LISTEN_SECONDS), Ready):
                return report.gpus
    except SolverLostError as cause:
        raise StartupError(f"The worker cannot start: {cause}.") from cause
    raise SystemExit(0)


def _consume(broker: Broker, runner: Runner) -> None:
    def run_job(job_id: str) -> None:
        runner.run(job_id)

    broker.celery.task(name=TASK, shared=False)(run_job)
    # As `celery worker` does; its own entry point would also take over the signals and the logs.
    setup_worker_optimizations(broker.celery)
    controller = broker.celery.WorkController(
        queues=[CUDA_QUEUE, ANY_QUEUE] if runner.gpu else [ANY_QUEUE],
        pool=broker.pool,
        concurrency=1,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    if controller.use_eventloop:
        controller.timer.call_repeatedly(WAKE_SECONDS, lambda: None)
    controller.start()


def _run_overdue(database: Database, runner: Runner, stopping: threading.Event) -> None:
    """While idle, take waiting jobs without a message, so that work goes on with no broker."""
    while not runner.busy.locked() and not stopping.is_set():
        job_id = upkeep.longest_waiting(database, gpu=runner.gpu, at_least_seconds=OVERDUE_SECONDS)
        if job_id is None or not runner.run(job_id, found_by="polling"):
            return


def _start(target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, daemon=True)
    thread.start()
    return thread


def _repeat(action: Callable[[], None], interval: float, stopping: threading.Event) -> None:
    while not stopping.wait(interval):
        _try(action)


def _try(action: Callable[[], None]) -> None:
    try:
        action()
    except DatabaseUnavailableError as error:
        log.warning("waiting for the database", reason=str(error))
    except Exception:
        log.exception("upkeep failed")
