"""The upkeep that every worker does in the background, so that no one process is needed for it."""

import time
import uuid

import structlog
from celery.utils.sysinfo import cpu_budget

from worker import cores
from worker.broker import Broker, Publisher
from worker.runner import Runner
from worker.settings import WorkerSettings
from worker.store import heartbeats, upkeep
from worker.store.database import Database, DatabaseUnavailableError
from worker.store.models import Status

log = structlog.stdlib.get_logger(__name__)

SECONDS_A_DAY = 86_400


class Sweeper:
    """Keeps this worker registered, and puts right what other processes left undone."""

    def __init__(
        self,
        settings: WorkerSettings,
        database: Database,
        broker: Broker,
        publisher: Publisher,
        runner: Runner,
    ) -> None:
        # Several times a lease, so that one late sweep does not drop a worker from the register.
        self.interval = min(settings.lease_seconds / 4, 2.0)
        self._settings = settings
        self._database = database
        self._broker = broker
        self._publisher = publisher
        self._runner = runner
        self._id = uuid.uuid4().hex
        self._reclaim_from = 0.0

    def sweep(self) -> None:
        lease_seconds = self._settings.lease_seconds
        try:
            self._check_in()
            if time.monotonic() >= self._reclaim_from:
                self._reclaim()
            for job in upkeep.due_for_publishing(self._database, lease_seconds):
                self._publisher.publish(job.id, job.device)
            if days := self._settings.expire_after_days:
                for job_id in upkeep.delete_finished(self._database, days * SECONDS_A_DAY):
                    log.info("job expired", job_id=job_id)
        except DatabaseUnavailableError:
            # Nobody could renew a lease during the outage, so give them all time to.
            self._reclaim_from = time.monotonic() + lease_seconds
            raise
        self._broker.prune()

    def check_out(self) -> None:
        heartbeats.check_out(self._database, self._id)

    def _check_in(self) -> None:
        ours = cores.usable_cores()
        device = "cuda" if self._runner.gpu else "cpu"
        neighbours = heartbeats.check_in(
            self._database, self._id, cores.machine_id(), device, ours, self._settings.lease_seconds
        )
        # A container may see every core, and yet have a quota of a few.
        share = min(cores.thread_share(self._id, ours, neighbours), cpu_budget().count)
        threads = self._settings.threads or share
        if threads != self._runner.threads:
            log.info("share of the cores changed", threads=threads)
            self._runner.threads = threads

    def _reclaim(self) -> None:
        for job in upkeep.reclaim_expired(self._database):
            log.warning("lease expired", job_id=job.id, status=job.status)
            if job.status == Status.QUEUED:
                self._publisher.publish(job.id, job.device)
