"""How soon a job starts and stops, and how soon the API answers."""

import json
import multiprocessing
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import datetime
from multiprocessing.synchronize import Event

import numpy as np

from benchmarks.service import SOLVER, Line
from tests.support.cluster import Cluster
from tests.support.problems import endless_wave, wave, wave_of_any_speed
from tests.support.processes import Client, Launcher
from tests.support.waiting import wait_for

FILL = """
INSERT INTO jobs (id, owner, digest, problem_bytes, columns, name, max_seconds, status, attempt,
    lost_attempts, rung_at, fraction, time, warnings, created_at, started_at, finished_at)
SELECT md5(random()::text), '', '', 0, 1, 'A wave', 60, CASE WHEN n <= 10 THEN 'failed'
    ELSE 'succeeded' END, 1, 0, 0, 1, 1, '[]', 1e9, 1e9, 1e9
FROM generate_series(%s::int, %s::int) AS n
"""


def timings(call: Callable[[], object], count: int = 300) -> list[float]:
    """Milliseconds for each of `count` calls."""
    taken = []
    for _ in range(count):
        start = time.perf_counter()
        call()
        taken.append(1000 * (time.perf_counter() - start))
    return taken


def start(cluster: Cluster) -> Iterator[Line]:
    """From sending a POST to the claim, with an idle worker."""
    cluster.start_workers()
    with closing(Launcher(cluster.directory / "embedded")) as launcher:
        launcher.directory.mkdir()
        serve = launcher.start("serve")
        serve.until_printed("worker ready")
        for name, client in (("SQLite", Client(serve.url())), ("Redis", cluster.client)):
            delays = []
            for _ in range(15):
                sent = time.time()
                job = client.until(client.submit(wave()), status="succeeded")
                delays.append(datetime.fromisoformat(job["started_at"]).timestamp() - sent)
                time.sleep(random.uniform(0, 0.2))
            median = statistics.median(delays)
            yield (
                median < 0.5,
                f"POST to running on {name}: median {median:.3f} s, worst {max(delays):.3f} s",
            )


def stop(cluster: Cluster) -> Iterator[Line]:
    """How soon a worker lets go of a job."""
    [worker] = cluster.start_workers()
    client = cluster.client
    running = client.submit(endless_wave())
    for solver, turns in (("working", 6), ("hung", 2)):
        delays = []
        for turn in range(turns):
            cluster.until_steps(running, 1)
            time.sleep(random.uniform(0, 0.5))
            if solver == "hung":
                worker.child(SOLVER).suspend()
            following, sent = client.submit(endless_wave()), time.monotonic()
            method, suffix = ("DELETE", "") if turn % 2 else ("POST", "/cancel")
            client.request(method, f"/v1/jobs/{running}{suffix}").raise_for_status()
            running = client.until(following, status="running")["id"]
            delays.append(time.monotonic() - sent)
        text = f"cancel or delete to the next job running, solver {solver}"
        yield max(delays) < 2, f"{text}: worst {max(delays):.2f} s"

    cluster.until_steps(running, 1)
    sent = time.monotonic()
    worker.process.terminate()
    worker.process.wait()
    seconds = time.monotonic() - sent
    yield (
        seconds < 10 and client.job(running)["status"] == "queued",
        f"SIGTERM to exit, with the job handed back: {seconds:.2f} s",
    )


def scale(cluster: Cluster) -> Iterator[Line]:
    """Listing and polling with 100 stored jobs, and with 100,000."""
    medians: dict[str, list[float]] = {}
    for first, last in ((1, 100), (101, 100_000)):
        cluster.sql(FILL, first, last)
        cluster.sql("VACUUM ANALYZE jobs")
        [(job_id,)] = cluster.sql("SELECT id FROM jobs WHERE number = %s", last // 2)
        for name, path in {
            "poll": f"/v1/jobs/{job_id}",
            "list": "/v1/jobs",
            "list, from the middle": f"/v1/jobs?cursor={last // 2 + 2}",
            "list a rare status": "/v1/jobs?status=failed",
        }.items():
            taken = timings(lambda path=path: cluster.client.get(path).raise_for_status())
            medians.setdefault(name, []).append(statistics.median(taken))
    for name, (few, many) in medians.items():
        yield many <= 2 * few, f"{name}: {few:.2f} ms with 100 jobs, {many:.2f} ms with 100,000"


def _evaluate_until(url: str, job_id: str, started: Event, done: Event) -> None:
    points = np.random.default_rng(0).uniform([0, 0.5], [1, 1], (1_000_000, 2))
    body, client = json.dumps({"points": points.tolist()}).encode(), Client(url)
    while not done.is_set():
        client.post(f"/v1/jobs/{job_id}/evaluate", content=body).raise_for_status()
        started.set()


def evaluate(cluster: Cluster) -> Iterator[Line]:
    """Polling while two other processes each ask for a million points, again and again."""
    cluster.start_workers()
    client = cluster.client
    job_id = client.until(client.submit(wave_of_any_speed()), status="succeeded")["id"]

    def poll(count: int) -> list[float]:
        taken = []
        for _ in range(count):
            taken += timings(lambda: client.job(job_id), 1)
            time.sleep(0.01)  # spread the samples over time, so that stalls are not missed
        return taken

    idle = poll(300)
    context = multiprocessing.get_context("spawn")
    done, started = context.Event(), [context.Event(), context.Event()]
    loads = [
        context.Process(target=_evaluate_until, args=(cluster.api.url(), job_id, event, done))
        for event in started
    ]
    for load in loads:
        load.start()
    wait_for(lambda: all(event.is_set() for event in started), "the first large answers")
    busy = poll(700)
    done.set()
    for load in loads:
        load.join()
    sound = all(load.exitcode == 0 for load in loads)
    for name, rank in (("median", 50), ("95th percentile", 95), ("99th percentile", 99)):
        before, during = np.percentile(idle, rank), np.percentile(busy, rank)
        yield (
            sound and during <= 5 * before,
            f"poll, {name}: {before:.2f} ms idle, {during:.2f} ms under large evaluations",
        )
