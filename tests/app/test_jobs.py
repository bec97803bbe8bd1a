from datetime import UTC, datetime, timedelta

import pytest

from solver import examples
from solver.steps import Progress
from tests.support.answers import faults, refused
from tests.support.problems import wave
from worker.store import heartbeats, leases, results


def post(client, problem=None):
    return client.post("/v1/jobs", json=problem or wave()).json()


def test_a_posted_problem_becomes_a_queued_job(client):
    response = client.post("/v1/jobs", json=wave())
    job = response.json()
    assert response.status_code == 202
    assert client.get(response.headers["location"]).json() == job
    assert (job["name"], job["status"], job["started_at"]) == ("A wave", "queued", None)
    assert abs(datetime.fromisoformat(job["created_at"]) - datetime.now(UTC)) < timedelta(minutes=5)
    assert list(client.get(job["links"]["problem"]).json().items()) == list(wave().items())


def test_a_running_job_shows_its_progress(client, database):
    job_id = post(client)["id"]
    leases.claim(database, job_id, gpu=False, seconds=60).renew(Progress(0.4, 0.2, 3.0))
    job = client.get(f"/v1/jobs/{job_id}").json()
    assert (job["status"], job["attempt"], job["waiting_for"]) == ("running", 1, None)
    assert job["progress"] == {"fraction": 0.4, "time": 0.2, "eta_seconds": 3.0}


def test_a_queued_job_says_what_it_waits_for(client, database):
    assert "none is running" in post(client)["waiting_for"]
    heartbeats.check_in(database, "a", "machine", "cpu", [0], 60)
    assert "turn" in post(client)["waiting_for"]
    job = post(client, wave(device="cuda"))
    assert "CUDA" in job["waiting_for"]
    heartbeats.check_in(database, "b", "machine", "cuda", [0], 60)
    assert "turn" in client.get(job["links"]["self"]).json()["waiting_for"]


def test_pages_run_from_the_newest_job_and_keep_their_filter(client):
    ids = [post(client)["id"] for _ in range(6)]
    client.post(f"/v1/jobs/{ids.pop(1)}/cancel")
    pages, path = [], "/v1/jobs?status=queued&limit=2"
    while path:
        page = client.get(path).json()
        pages.append([job["id"] for job in page["jobs"]])
        path = page["next"]
        post(client)  # arrivals must not shift the pages
    assert pages == [[ids[4], ids[3]], [ids[2], ids[1]], [ids[0]]]


def test_a_bad_filter_is_refused_and_not_ignored(client):
    found = faults(client.get("/v1/jobs?status=done&limit=0&stauts=queued"))
    assert found.keys() == {"/query/status", "/query/limit", "/query/stauts"}


def test_a_cancelled_job_cannot_be_claimed(client, database):
    job = post(client)
    first = client.post(job["links"]["cancel"]).json()
    assert first["status"] == "cancelled"
    assert client.post(job["links"]["cancel"]).json() == first
    assert leases.claim(database, job["id"], gpu=False, seconds=60) is None


def test_a_job_that_has_succeeded_cannot_be_cancelled(client, solved):
    assert "succeeded" in refused(client.post(f"{solved}/cancel"), 409)


def test_deleting_a_job_removes_its_networks(client, database, solved):
    assert client.delete(solved).status_code == 204
    refused(client.get(solved), 404)
    assert results.steps(database, solved.rpartition("/")[2]) == []


@pytest.mark.parametrize("path", ["/v1/jobs/" + "0" * 32, "/v1/jobs/%00", "/v1/examples/x", "/v2"])
def test_what_does_not_exist_is_a_404(client, path):
    assert refused(client.get(path), 404)


def test_a_wrong_method_is_told_the_right_ones(client):
    answer = client.put("/v1/jobs")
    assert "GET, HEAD, POST" in refused(answer, 405)
    assert answer.headers["allow"] == "GET, HEAD, POST"


def test_results_are_refused_until_the_job_has_succeeded(client, database):
    job = post(client)

    def refusals():
        links = job["links"]
        answers = client.get(links["metrics"]), client.get(links["network"])
        return {refused(a, 409) for a in (*answers, client.post(links["evaluate"], json={}))}

    [detail] = refusals()
    assert "queued" in detail
    leases.claim(database, job["id"], gpu=False, seconds=60).fail("Raise the budget.")
    [detail] = refusals()
    assert "Raise the budget." in detail


def test_every_example_is_served_and_valid(client):
    listed = client.get("/v1/examples").json()["examples"]
    assert [example["name"] for example in listed] == list(examples.names())
    for example in listed:
        answer = client.post("/v1/problems/validate", content=client.get(example["href"]).content)
        assert answer.json()["valid"]
    assert client.get("/v1/jobs").json()["jobs"] == []


def test_the_schema_and_the_openapi_document_describe_a_problem(client):
    schema = client.get("/v1/problems/schema").json()
    assert set(schema["required"]) == {"domain", "time"}  # `fields` may stand for `equation`
    document = client.get("/openapi.json").json()
    body = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    assert body["examples"]["pulse-1d"]["value"] == examples.load("pulse-1d")
    assert body["schema"]["$ref"].rpartition("/")[2] in document["components"]["schemas"]
