"""Prometheus metrics, and a log line for each request."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from http import HTTPMethod

import structlog
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.http.broker_watch import BrokerWatch
from worker.broker import Broker
from worker.store import heartbeats, upkeep
from worker.store.database import Database, DatabaseUnavailableError
from worker.store.models import Status

log = structlog.stdlib.get_logger(__name__)


class Monitor:
    """One application's metrics."""

    def __init__(self, database: Database, broker: Broker) -> None:
        self.broker = BrokerWatch(broker)
        self.registry = CollectorRegistry()
        self.requests = Histogram(
            "nsl_request_seconds",
            "Time from a request to the start of its answer.",
            ["method", "route", "status"],
            registry=self.registry,
        )
        ProcessCollector(registry=self.registry)
        self.registry.register(_QueueCollector(database, self.broker))


class _QueueCollector(Collector):
    """Reads the database at each scrape, so that workers need no port of their own."""

    def __init__(self, database: Database, broker: BrokerWatch) -> None:
        self._database, self._broker = database, broker

    def collect(self) -> Iterator[Metric]:
        try:
            self._database.ping()
            jobs = upkeep.count_by_status(self._database)
            workers = heartbeats.count_by_device(self._database)
            gauges = [
                _by("status", "nsl_jobs", "Stored jobs.", list(Status), jobs),
                _by("device", "nsl_workers", "Live workers.", ["cpu", "cuda"], workers),
                GaugeMetricFamily(
                    "nsl_oldest_queued_seconds",
                    "The age of the oldest queued job.",
                    upkeep.oldest_queued_age(self._database),
                ),
            ]
        except DatabaseUnavailableError:
            gauges = []
        yield GaugeMetricFamily("nsl_database_up", "1 if the database takes writes.", bool(gauges))
        yield GaugeMetricFamily("nsl_broker_up", "1 if the broker answers.", self._broker.up())
        yield from gauges


def _by(label: str, name: str, text: str, values: list[str], counts: dict[str, int]) -> Metric:
    gauge = GaugeMetricFamily(name, text, labels=[label])
    for value in values:
        gauge.add_metric([value], counts.get(value, 0))
    return gauge


@dataclass
class Observe:
    """Times and logs requests by their route's pattern. No header, query or body is recorded."""

    app: ASGIApp
    monitor: Monitor

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def send_and_record(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._record(scope, message["status"], time.perf_counter() - start)
            await send(message)

        try:
            await self.app(scope, receive, send_and_record)
        except Exception:
            if scope["type"] == "http":
                self._record(scope, 500, time.perf_counter() - start)
            raise

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # Labels come from fixed sets, so that strangers cannot grow the metrics.
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "OTHER"
        route = getattr(scope.get("route"), "path", "other")
        self.monitor.requests.labels(method, route, status).observe(seconds)
        level = logging.DEBUG if method == "GET" and status < 400 else logging.INFO  # polling
        if logging.getLogger(__name__).isEnabledFor(level):
            ids = {k: v for k, v in scope["state"].items() if k in ("job_id", "key_id")}
            milliseconds = round(seconds * 1000, 1)
            log.log(
                level, "request", method=method, route=route, status=status, ms=milliseconds, **ids
            )
