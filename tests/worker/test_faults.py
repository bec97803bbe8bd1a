"""Real processes on PostgreSQL and Redis, and what happens when each of them fails.

The tests share one API and, until a test ends it, one worker, since starting them takes seconds.
"""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from tests.support.answers import refused
from tests.support.cluster import Cluster
from tests.support.problems import endless_wave, stepping_wave, wave, wave_error
from tests.support.processes import survivors
from tests.support.waiting import wait_for
from worker.broker import ANY_QUEUE, Broker

SOLVER = "worker.solver_process"


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory, postgres, redis):
    directory = tmp_path_factory.mktemp("cluster")
    with closing(Cluster(directory, postgres, redis, lease_seconds=3, evaluators=0)) as cluster:
        cluster.start_api()
        yield cluster
        assert "not-for-the-logs" not in cluster.logs()


@pytest.fixture
def cluster(running_cluster):
    yield running_cluster
    print(running_cluster.logs())
    running_cluster.sql("DELETE FROM jobs")


@pytest.fixture
def worker(cluster):
    """The only worker."""
    alive = [worker for worker in cluster.workers if worker.process.poll() is None]
    for extra in alive[:-1]:
        extra.kill_all()
    return alive[-1] if alive else cluster.start_workers()[0]


def in_mid_solve(cluster, **size):
    job_id = cluster.client.submit(stepping_wave(**size))
    cluster.until_steps(job_id, 3)
    return job_id


def assert_solved_once(cluster, job_id, kept=()):
    """The job succeeds within its tolerance, and the steps in `kept` are not written again."""
    job = cluster.client.until(job_id, status="succeeded")
    x = np.linspace(0, 1, 200)
    answer = cluster.client.post(job["links"]["evaluate"], json={"points": x[:, None].tolist()})
    assert wave_error(answer.json()["values"], x, 0.5) < 1e-2
    steps = cluster.steps(job_id)
    assert [index for index, _ in steps] == list(range(len(steps)))
    assert steps[: len(kept)] == list(kept)
    assert cluster.finishes(job_id) == 1
    return job


def claims(worker, job_id):
    return [event for event in worker.events("job claimed") if event["job_id"] == job_id]


def until_messages_flow(cluster, worker):
    def probe():
        job_id = cluster.client.submit(wave())
        cluster.client.until(job_id, status="succeeded")
        return claims(worker, job_id)[0]["found_by"] == "message"

    assert wait_for(probe, "a job to arrive through the broker")


def test_the_health_checks_pass(cluster, worker):
    assert cluster.run("health", "--worker").stdout == "ok\n"
    assert cluster.run("health", "--url", cluster.api.url()).stdout == "ok\n"


def test_a_message_delivered_twice_runs_the_job_once(cluster, worker):
    job_id = cluster.client.submit(wave())
    broker = Broker(cluster.redis.url)
    for _ in range(3):
        broker.publish(job_id, None)
    until_messages_flow(cluster, worker)  # behind the copies
    assert assert_solved_once(cluster, job_id)["attempt"] == 1


def test_concurrent_retries_of_a_post_make_one_job(cluster, worker):
    def post(_):
        return cluster.client.post("/v1/jobs", json=wave(), headers={"Idempotency-Key": "k"})

    with ThreadPoolExecutor(8) as pool:
        [job_id] = {answer.json()["id"] for answer in pool.map(post, range(8))}
    assert assert_solved_once(cluster, job_id)["attempt"] == 1


def test_a_cuda_job_waits_and_holds_up_no_other(cluster, worker):
    if worker.events("worker ready")[0]["device"] != "cpu":
        pytest.skip("this machine has a GPU")
    job_id = cluster.client.submit(wave(device="cuda"))
    Broker(cluster.redis.url).publish(job_id, None)  # even when its message goes astray
    until_messages_flow(cluster, worker)
    job = cluster.client.job(job_id)
    assert (job["status"], job["attempt"]) == ("queued", 0)
    assert "CUDA" in job["waiting_for"]


@pytest.mark.parametrize(("method", "suffix"), [("POST", "/cancel"), ("DELETE", "")])
def test_cancelling_or_deleting_frees_the_worker(cluster, worker, method, suffix):
    endless = cluster.client.submit(endless_wave())
    cluster.until_steps(endless, 1)
    following = cluster.client.submit(wave())
    cluster.client.request(method, f"/v1/jobs/{endless}{suffix}").raise_for_status()
    steps = cluster.steps(endless)
    assert_solved_once(cluster, following)
    assert cluster.steps(endless) == steps


def test_cancelling_frees_the_worker_from_a_solver_that_hangs(cluster, worker):
    endless = cluster.client.submit(endless_wave())
    cluster.until_steps(endless, 1)
    solver = worker.child(SOLVER)
    solver.suspend()
    cluster.client.post(f"/v1/jobs/{endless}/cancel")
    assert_solved_once(cluster, cluster.client.submit(wave()))
    assert survivors([solver]) == []


def test_a_job_resumes_when_its_solver_is_killed(cluster, worker):
    # The solver runs ahead of the stored steps by as many as its pipe holds.
    job_id = in_mid_solve(cluster, steps=200)
    worker.child(SOLVER).kill()
    assert assert_solved_once(cluster, job_id, cluster.steps(job_id))["attempt"] == 2
    assert worker.events("solve started")[-1]["first_step"] >= 3


def test_a_job_that_always_kills_its_solver_fails_and_the_queue_moves_on(cluster, worker):
    job_id = cluster.client.submit(endless_wave())
    for attempt in (1, 2, 3):
        wait_for(
            lambda n=attempt: (
                [e["job_id"] for e in worker.events("solve started")].count(job_id) == n
            ),
            "the next attempt",
        )
        worker.child(SOLVER).send_signal(signal.SIGSEGV)
    job = cluster.client.until(job_id, status="failed", attempt=3)
    assert "3 attempts" in job["error"]
    assert "Segmentation fault" in job["error"]
    assert_solved_once(cluster, cluster.client.submit(wave()))


def test_jobs_finish_when_redis_is_flushed(cluster, worker):
    blocker = cluster.client.submit(endless_wave())
    cluster.client.until(blocker, status="running")
    waiting = [cluster.client.submit(wave()) for _ in range(2)]
    wait_for(lambda: cluster.redis.client.llen(ANY_QUEUE) >= 2, "their messages")
    cluster.redis.client.flushall()
    cluster.client.post(f"/v1/jobs/{blocker}/cancel")
    for job_id in waiting:
        assert assert_solved_once(cluster, job_id)["attempt"] == 1


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_jobs_finish_while_redis_is_out(cluster, worker, fault):
    running = in_mid_solve(cluster)
    cluster.redis.process.send_signal(fault)
    try:
        posted = cluster.client.submit(wave())
        assert "broker" in refused(cluster.client.get("/readyz"), 503)
        ready = cluster.client.get("/readyz?only=database")
        assert (ready.status_code, ready.json()) == (200, {"status": "ok", "broker": "down"})
        assert "nsl_broker_up 0.0" in cluster.client.get("/metrics").text
        for job_id in (running, posted):
            assert assert_solved_once(cluster, job_id)["attempt"] == 1
    finally:
        if fault == signal.SIGSTOP:
            cluster.redis.process.send_signal(signal.SIGCONT)
        else:
            cluster.redis.close()
            cluster.redis.start()
    assert cluster.client.get("/readyz").status_code == 200
    until_messages_flow(cluster, worker)


def test_jobs_finish_when_postgresql_restarts(cluster, worker):
    running, waiting = in_mid_solve(cluster), cluster.client.submit(wave())
    complaints = len(worker.events("waiting for the database"))
    cluster.postgres.stop()
    try:
        for answer in (
            cluster.client.get(f"/v1/jobs/{running}"),
            cluster.client.post("/v1/jobs", json=wave()),
            cluster.client.get("/readyz"),
            cluster.client.get("/readyz?only=database"),
        ):
            refused(answer, 503)
            assert int(answer.headers["retry-after"]) > 0
        assert cluster.client.get("/healthz").status_code == 200
        assert "nsl_database_up 0.0" in cluster.client.get("/metrics").text
        # Six sweeps and the runner's one complaint: longer than a lease.
        wait_for(
            lambda: len(worker.events("waiting for the database")) >= complaints + 7, "the outage"
        )
    finally:
        cluster.postgres.start()
    for job_id in (running, waiting):
        assert assert_solved_once(cluster, job_id)["attempt"] == 1


def test_a_job_makes_up_for_steps_that_the_database_has_lost(cluster, worker):
    """As when a standby that lagged behind is promoted."""
    job_id = in_mid_solve(cluster, steps=100)
    cluster.sql("SELECT 1 FROM jobs FOR UPDATE; DELETE FROM steps WHERE index > 1")
    assert assert_solved_once(cluster, job_id)["attempt"] == 2
    assert cluster.sql("SELECT lost_attempts FROM jobs") == [(0,)]


def test_jobs_finish_when_the_api_restarts(cluster, worker):
    running, waiting = in_mid_solve(cluster), cluster.client.submit(wave())
    cluster.api.kill_all()
    cluster.start_api()
    for job_id in (running, waiting):
        assert assert_solved_once(cluster, job_id)["attempt"] == 1


def test_sigterm_hands_the_job_back(cluster, worker):
    job_id = in_mid_solve(cluster)
    family = worker.family()
    for member in family:  # as systemd does
        member.terminate()
    assert worker.process.wait(60) == 0
    assert survivors(family) == []
    assert cluster.run("health", "--worker").returncode == 1
    assert cluster.sql("SELECT status, lost_attempts FROM jobs") == [("queued", 0)]
    kept = cluster.steps(job_id)
    cluster.start_workers()
    assert assert_solved_once(cluster, job_id, kept)["attempt"] == 2


def test_a_job_resumes_when_its_worker_is_killed(cluster, worker):
    job_id = in_mid_solve(cluster)
    solver = worker.child(SOLVER)
    worker.process.kill()
    wait_for(lambda: not survivors([solver]), "the orphaned solver to exit")
    kept = cluster.steps(job_id)
    [heir] = cluster.start_workers()
    assert assert_solved_once(cluster, job_id, kept)["attempt"] == 2
    assert heir.events("solve started")[0]["first_step"] == len(kept)


def test_a_frozen_worker_that_wakes_too_late_writes_nothing(cluster, worker):
    job_id = in_mid_solve(cluster)
    dropped = len(worker.events("job dropped"))
    worker.send(signal.SIGSTOP)  # its solver goes on, and piles up steps for it
    try:
        cluster.start_workers()
        cluster.client.until(job_id, attempt=2)
        kept = cluster.steps(job_id)
    finally:
        worker.send(signal.SIGCONT)
    wait_for(lambda: len(worker.events("job dropped")) > dropped, "it to find its lease gone")
    assert assert_solved_once(cluster, job_id, kept)["attempt"] == 2
    assert job_id not in [event["job_id"] for event in worker.events("job succeeded")]
