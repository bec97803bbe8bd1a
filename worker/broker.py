"""The broker only wakes workers: a message carries a job's id, and losing one loses nothing."""

import queue
import sqlite3
import threading
import warnings
from contextlib import closing, nullcontext, suppress
from urllib.parse import unquote

import structlog
from celery import Celery
from kombu.transport import sqlalchemy as sqlalchemy_transport

from worker import redis_url
from worker.settings import StartupError
from worker.store.database import file_lock

log = structlog.stdlib.get_logger(__name__)

TASK = "nsl.run_job"
ANY_QUEUE = "nsl.any"
CUDA_QUEUE = "nsl.cuda"
EMBEDDED_SCHEME = "sqla+sqlite:///"
# Without a time-out, publishing to a frozen Redis blocks for ever.
TIMEOUT_SECONDS = 2.0
# Messages that may wait for a slow broker. Beyond this they are left to the sweeper.
BACKLOG = 1000

# This transport passes its options on to `create_engine`, so the interval cannot be one of them.
sqlalchemy_transport.Transport.polling_interval = 0.1
warnings.filterwarnings("ignore", "The ``noload`` loader strategy", module="kombu")


class Broker:
    """Celery on Redis, or on a SQLite file."""

    def __init__(self, url: str) -> None:
        embedded = url.startswith(EMBEDDED_SCHEME)
        self._file = unquote(url.removeprefix(EMBEDDED_SCHEME)) if embedded else None
        url = url if self._file else redis_url.checked(url)
        timeouts = {"socket_timeout": TIMEOUT_SECONDS, "socket_connect_timeout": TIMEOUT_SECONDS}
        # Solo blocks the consumer, which on Redis gets a long task delivered again.
        self.pool = "solo" if self._file else "threads"
        self.celery = Celery("nsl", set_as_current=False, fixups=[])
        self.celery.conf.update(
            broker_read_url=url,
            broker_write_url=url,
            broker_transport_options={"max_retries": 0, **({} if self._file else timeouts)},
            broker_connection_max_retries=None,
            broker_connection_retry_on_startup=True,
            broker_channel_error_retry=True,
            accept_content=["json"],
            task_default_queue=ANY_QUEUE,
            task_ignore_result=True,
            task_publish_retry=False,
            worker_disable_prefetch=not self._file,
            worker_enable_remote_control=False,
            worker_prefetch_multiplier=1,
        )
        if self._file:
            self._create_file(self._file)

    def publish(self, job_id: str, device: str | None) -> None:
        name = CUDA_QUEUE if device == "cuda" else ANY_QUEUE
        self.celery.send_task(TASK, args=[job_id], queue=name, ignore_result=True)

    def fault(self) -> str | None:
        """Why the broker cannot be used, or None if it can."""
        try:
            self._declare_queues()
        except Exception as error:  # noqa: BLE001 (each transport raises its own driver's errors)
            return str(error) or type(error).__name__
        return None

    def prune(self) -> None:
        """Delete delivered messages, which the SQLite transport would keep for ever."""
        if self._file:
            with closing(sqlite3.connect(self._file)) as connection, connection:
                connection.execute("DELETE FROM kombu_message WHERE visible = 0")

    def _declare_queues(self) -> None:
        with self.celery.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
            channel = connection.default_channel
            # Kombu would keep the file's connection until garbage is collected, and it has only 15.
            with channel.session if self._file else nullcontext():
                for name in (ANY_QUEUE, CUDA_QUEUE):
                    channel.queue_declare(name)

    def _create_file(self, file: str) -> None:
        # Kombu makes its tables and rows on first use, and two processes doing so collide.
        with file_lock(f"{file}.lock"):
            try:
                with closing(sqlite3.connect(file)) as connection:
                    connection.execute("PRAGMA journal_mode=WAL")
            except sqlite3.Error as error:
                mend = "Delete it: it holds nothing that is needed."
                raise StartupError(f"Cannot use {file} ({error}). {mend}") from error
            self._declare_queues()


class Publisher:
    """Publishes from a thread of its own, so that a slow broker holds up nobody."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._backlog: queue.Queue[tuple[str, str | None] | None] = queue.Queue(BACKLOG)
        self._thread = threading.Thread(target=self._send_backlog, name="publisher", daemon=True)
        self._thread.start()

    def publish(self, job_id: str, device: str | None) -> None:
        with suppress(queue.Full):
            self._backlog.put_nowait((job_id, device))

    def close(self) -> None:
        """Give the messages in hand a moment to go out."""
        with suppress(queue.Full):
            self._backlog.put_nowait(None)
        self._thread.join(TIMEOUT_SECONDS / 2)

    def _send_backlog(self) -> None:
        for job_id, device in iter(self._backlog.get, None):
            try:
                self._broker.publish(job_id, device)
            except Exception as error:  # noqa: BLE001 (as in `Broker.fault`)
                log.warning("the broker took no message", job_id=job_id, reason=str(error))
