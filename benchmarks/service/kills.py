"""Small jobs of every form through two workers, under random kills and one failover."""

import itertools
import random
import signal
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import psutil

from benchmarks.service import SOLVER, Line
from tests.support.cluster import Cluster
from tests.support.forms import FORMS
from tests.support.problems import Json
from tests.support.waiting import PATIENCE_SECONDS, wait_for

# A killed worker takes some seconds to come back, so faster kills would measure only that.
SECONDS_BETWEEN_KILLS = (4, 10)
# Jobs are posted as others end, so that the failover meets submissions too.
UNFINISHED = 6


class Killer:
    """Kills a worker or its solver now and then, and starts a new worker for each that it kills."""

    def __init__(self, cluster: Cluster) -> None:
        self.killed = Counter[str]()
        self._cluster, self._workers = cluster, cluster.start_workers(2)
        self._rng = random.Random(0)
        self._due = time.monotonic() + 1

    def act(self) -> None:
        ready = [n for n, worker in enumerate(self._workers) if worker.events("worker ready")]
        # A job that loses a third attempt is meant to fail.
        at_risk = "SELECT 1 FROM jobs WHERE finished_at IS NULL AND lost_attempts >= 2"
        if time.monotonic() < self._due or not ready or self._cluster.sql(at_risk):
            return
        self._due = time.monotonic() + self._rng.uniform(*SECONDS_BETWEEN_KILLS)
        which, part = self._rng.choice(ready), self._rng.choice(["worker", "solver"])
        self.killed[part] += 1
        if part == "solver":
            with suppress(psutil.NoSuchProcess):
                self._workers[which].child(SOLVER).kill()
        else:
            self._workers[which].send(signal.SIGKILL)
            self._workers[which] = self._cluster.start("worker")


def kills(cluster: Cluster, count: int) -> Iterator[Line]:
    killer, began = Killer(cluster), time.monotonic()
    forms = list(itertools.islice(itertools.cycle(FORMS), count))
    ids: list[str] = []
    finished, latest_finish = 0, began
    while finished < count and time.monotonic() - latest_finish < PATIENCE_SECONDS:
        while len(ids) < min(count, finished + UNFINISHED):
            form, number = forms[len(ids)], len(ids)
            if number == count // 2:
                seconds = _fail_over(cluster, form, number)
                yield seconds < 10, f"promoting the standby to a job being taken: {seconds:.1f} s"
            ids.append(_posted(cluster, form, number))
        time.sleep(0.25)
        killer.act()
        [(now,)] = cluster.sql("SELECT count(finished_at) FROM jobs")
        if now > finished:
            finished, latest_finish = now, time.monotonic()
    seconds, killed = time.monotonic() - began, killer.killed

    jobs = [cluster.client.get(f"/v1/jobs/{job_id}").json() for job_id in ids]
    for form in FORMS:
        yield _verdict(cluster, form, [job for job in jobs if job.get("name") == form])
    lost = count - sum(job["status"] == "succeeded" for job in jobs)
    [(stored,)] = cluster.sql("SELECT count(*) FROM jobs")
    doubled = max(0, stored - len(ids)) + sum(cluster.finishes(job_id) > 1 for job_id in ids)
    text = (
        f"{count} jobs in {seconds:.0f} s, with one failover, and {killed['worker']} workers and "
        f"{killed['solver']} solvers killed: {lost} lost, {doubled} stored or finished twice"
    )
    yield lost == doubled == 0, text


def _post(cluster: Cluster, form: str, number: int) -> str | None:
    """The job's id, or None while the database is away."""
    problem = FORMS[form] | {"name": form, "solver": FORMS[form]["solver"] | {"seed": number}}
    answer = cluster.client.post("/v1/jobs", json=problem, headers={"Idempotency-Key": str(number)})
    return None if answer.status_code == 503 else answer.raise_for_status().json()["id"]


def _posted(cluster: Cluster, form: str, number: int) -> str:
    return wait_for(lambda: _post(cluster, form, number), "a job to be taken")


def _fail_over(cluster: Cluster, form: str, number: int) -> float:
    """Crash the primary, post a job in vain, and promote the standby. Returns the job's delay."""
    assert cluster.standby is not None
    cluster.postgres.stop()
    assert _post(cluster, form, number) is None
    time.sleep(5)  # longer than a lease
    began = time.monotonic()
    cluster.standby.promote()
    _posted(cluster, form, number)
    return time.monotonic() - began


def _verdict(cluster: Cluster, form: str, jobs: list[Json]) -> Line:
    """A job is sound if it has met its tolerance, and has each of its steps once."""

    def sound(job: Json) -> bool:
        indices = [index for index, _ in cluster.steps(job["id"])]
        return job["converged"] is True and indices == list(range(len(indices)))

    good, retried = sum(map(sound, jobs)), sum(job["attempt"] > 1 for job in jobs)
    errors = "".join({f" {job['error']}" for job in jobs if job["error"]})
    return good == len(jobs), f"{form}: {good} of {len(jobs)} sound, {retried} retried.{errors}"
