from prometheus_client.parser import text_string_to_metric_families

from tests.support.problems import wave
from tests.support.waiting import wait_for
from worker.store import heartbeats


def test_the_probes_answer(client):
    assert client.get("/healthz").json() == client.get("/readyz").json() == {"status": "ok"}
    wait_for(lambda: client.get("/readyz?only=database").json().get("broker") == "up", "the broker")
    assert "nsl_broker_up 1.0" in client.get("/metrics").text


def test_head_is_answered_as_get_is(client, solved):
    paths = ["/", "/docs", "/healthz", "/readyz", "/v1/examples", "/v1/examples/none", solved]
    for path in [*paths, f"{solved}/network", f"{solved}/cancel"]:
        head, get = client.head(path), client.get(path)
        assert (head.status_code, head.headers, head.content) == (get.status_code, get.headers, b"")


def test_metrics_count_jobs_workers_and_requests(make_client, database, post_solved):
    client = make_client()
    solved = post_solved(client)
    client.post("/v1/jobs", json=wave())
    client.get(solved)
    client.get("/no/such/route")
    heartbeats.check_in(database, "a", "machine", "cuda", [0], 60)
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(client.get("/metrics").text)
        for sample in family.samples
    }
    expected = {
        ("nsl_database_up",): 1,
        ("nsl_jobs", "queued"): 1,
        ("nsl_jobs", "running"): 0,
        ("nsl_jobs", "succeeded"): 1,
        ("nsl_workers", "cuda"): 1,
        ("nsl_request_seconds_count", "POST", "/v1/jobs", "202"): 2,
        ("nsl_request_seconds_count", "GET", "/v1/jobs/{id}", "200"): 1,
        ("nsl_request_seconds_count", "GET", "other", "404"): 1,
    }
    assert {key: samples.get(key) for key in expected} == expected
