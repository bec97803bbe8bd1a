import re

import pytest

from app.http.rate import RateLimiter
from tests.support.answers import faults, refused
from tests.support.problems import wave
from tests.support.processes import Client
from worker.store import keys


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def operations(client):
    paths = client.get("/openapi.json").json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


@pytest.fixture
def ada(database):
    return bearer(keys.create(database, "Ada")[1])


@pytest.fixture
def bob(database):
    return bearer(keys.create(database, "Bob")[1])


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example:8000"},
        {"Host": "127.0.0.1.example"},
        {"Host": "[oops"},
        {"Origin": "https://page.example"},
        {"Origin": "http://localhost:3000"},
        {"Origin": "null"},
    ],
    ids=str,
)
def test_a_web_page_cannot_drive_a_service_without_keys(client, headers):
    assert next(iter(headers)) in refused(
        client.post("/v1/jobs", json=wave(), headers=headers), 403
    )
    assert client.get("/v1/jobs").json()["jobs"] == []


@pytest.mark.parametrize("host", ["localhost:8000", "127.0.0.1:9000", "[::1]:8000"])
def test_the_service_s_own_pages_can(client, host):
    headers = {"Host": host, "Origin": f"http://{host}"}
    assert client.post("/v1/jobs", json=wave(), headers=headers).status_code == 202


@pytest.mark.parametrize("settings", [{"host": "0.0.0.0"}, {"require_keys": True}], ids=str)
def test_only_the_probes_are_open_where_keys_are_required(make_client, ada, settings):
    client = make_client(**settings)
    unguarded = {
        path for m, path in operations(client) if client.request(m, path).status_code != 401
    }
    assert unguarded == {"/healthz", "/readyz"}
    assert client.get("/v1/jobs", headers=bearer("guess")).headers["www-authenticate"] == "Bearer"
    assert client.get("/v1/jobs", headers=ada | {"Host": "lab.example"}).status_code == 200


def test_another_key_s_job_is_a_404_on_every_route(client, post_solved, ada, bob):
    job = post_solved(client, headers=ada)
    routes = [(m, path) for m, path in operations(client) if "{id}" in path]
    assert len(routes) >= 7
    for stranger in (bob, {}):
        for method, path in routes:
            refused(
                client.request(method, path.replace("/v1/jobs/{id}", job), headers=stranger), 404
            )
        assert client.get("/v1/jobs", headers=stranger).json()["jobs"] == []
    assert client.get(job, headers=ada).json()["status"] == "succeeded"


def test_an_idempotency_key_names_one_problem_of_one_owner(client, ada, bob):
    def post(problem, owner):
        return client.post("/v1/jobs", json=problem, headers=owner | {"Idempotency-Key": "k"})

    first = post(wave(), ada).json()["id"]
    assert post(dict(reversed(wave().items())), ada).json()["id"] == first
    assert first in faults(post(wave(seed=1), ada))["/header/Idempotency-Key"]
    assert post(wave(), bob).json()["id"] != first


def test_each_key_has_its_own_rate_and_queue(make_client, ada, bob):
    slow = make_client(max_requests_per_second=0.001)
    assert slow.get("/v1/jobs", headers=ada).status_code == 200
    again = slow.get("/v1/jobs", headers=ada)
    assert "requests a second" in refused(again, 429)
    assert 0 < int(again.headers["retry-after"]) <= 1000
    assert slow.get("/v1/jobs", headers=bob).status_code == 200

    short = make_client(max_queued_jobs=1)
    answers = [short.post("/v1/jobs", json=wave(), headers=owner) for owner in (ada, bob, ada)]
    assert [answer.status_code for answer in answers] == [202, 202, 429]


def test_the_allowance_of_requests_refills():
    now = 0.0
    rates = RateLimiter(2, clock=lambda: now)
    assert [rates.take("a") for _ in range(5)] == [0, 0, 0, 0, 0.5]
    now = 0.5
    assert [rates.take("a") for _ in range(2)] == [0, 0.5]


def test_keys_from_making_to_revoking(launcher):
    refusal = launcher.run("api", "--host", "0.0.0.0")
    assert (refusal.returncode, "nsl keys create" in refusal.stderr) == (1, True)

    secret = launcher.run("keys", "create", "Ada").stdout.strip()
    api = launcher.start("api", require_keys=True, evaluators=0, log_level="debug")
    client = Client(api.url())
    job = client.post("/v1/jobs", json=wave(), headers=bearer(secret)).json()

    key_id = re.match(r"(\w+) .* active +Ada", launcher.run("keys", "list").stdout)[1]
    assert launcher.run("keys", "revoke", key_id).returncode == 0
    refused(client.get("/v1/jobs", headers=bearer(secret)), 401)
    assert {"job_id": job["id"], "key_id": key_id}.items() <= api.events("request")[0].items()
    written = [path.read_bytes() for path in launcher.directory.rglob("*") if path.is_file()]
    assert not any(secret.encode() in content for content in written)
