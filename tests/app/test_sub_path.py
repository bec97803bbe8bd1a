"""Links under `NSL_ROOT_PATH`. The tests of the page put nginx in front."""

import re

import pytest
from pydantic import ValidationError

from app.client import Client
from app.settings import Settings
from tests.support.problems import wave

PREFIX = "/lab/nsl"


@pytest.fixture
def behind(make_client):
    return make_client(root_path="lab/nsl/")


@pytest.mark.parametrize("arriving", ["", PREFIX], ids=["taken off", "left on"])
def test_every_link_keeps_the_sub_path(behind, arriving):
    posted = [behind.post(f"{arriving}/v1/jobs", json=wave()) for _ in range(2)]
    links = [
        posted[0].headers["location"],
        *posted[0].json()["links"].values(),
        behind.get(f"{arriving}/v1/jobs?limit=1").json()["next"],
        behind.get(f"{arriving}/v1/examples").json()["examples"][0]["href"],
        behind.get(f"{arriving}/v1/jobs/").url.path,
    ]
    assert [link for link in links if not link.startswith(f"{PREFIX}/v1/")] == []
    assert behind.get(f"{arriving}/openapi.json").json()["servers"] == [{"url": PREFIX}]
    refusal = behind.post(f"{arriving}/umbridge/ModelInfo", json={"name": "none"}).json()
    assert refusal["error"]["type"] == "ModelNotFound"


def test_the_client_turns_pages_under_it(behind):
    ids = [behind.post("/v1/jobs", json=wave()).json()["id"] for _ in range(51)]
    behind.base_url = behind.base_url.join(PREFIX)
    client = Client(str(behind.base_url))
    client._connection._http = behind
    assert [job.id for job in client.jobs()] == ids[::-1]


def test_the_reference_loads_only_what_the_service_serves(client):
    urls = re.findall(r"""(?:src=|href=|url: )["'](.*?)["']""", client.get("/docs").text)
    assert [url for url in urls if url.startswith(("/", "http"))] == []
    assert [client.get(f"/{url}").status_code for url in urls] == [200] * 4


@pytest.mark.parametrize("path", ["https://lab.example/nsl", "/a b", "/../a", "/v1"])
def test_what_is_no_sub_path_is_refused(path):
    with pytest.raises(ValidationError, match="such as /nsl"):
        Settings(root_path=path)
