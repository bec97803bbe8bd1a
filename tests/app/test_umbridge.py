"""The real UM-Bridge client, against a real server."""

import threading

import numpy as np
import pytest
import umbridge
import uvicorn

from app.http.api import create_app
from app.settings import Settings
from tests.support.answers import faults, refused
from tests.support.problems import wave
from tests.support.waiting import wait_for
from worker.broker import Broker
from worker.store import keys


@pytest.fixture(scope="module")
def address(data_dir, shared_database):
    settings = Settings(data_dir=data_dir, evaluators=0)
    app = create_app(settings, shared_database, Broker(settings.broker()))
    server = uvicorn.Server(uvicorn.Config(app, port=0, log_config=None))
    thread = threading.Thread(target=server.run)
    thread.start()
    wait_for(lambda: server.started, "the server")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        yield f"127.0.0.1:{server.servers[0].sockets[0].getsockname()[1]}/umbridge"
    server.should_exit = True
    thread.join()


@pytest.fixture
def model(address, solved):
    return umbridge.HTTPModel(f"http://{address}", solved.rpartition("/")[2])


def test_a_job_is_a_model_from_time_and_point_to_u(client, solved, model):
    assert (model.get_input_sizes(), model.get_output_sizes()) == ([3], [1])
    assert not model.supports_apply_hessian()
    served = client.post(f"{solved}/evaluate", json={"time": 0.4, "points": [[0.1, 0.8]]})
    assert model([[0.4, 0.1, 0.8]]) == [served.json()["values"]]


def test_a_client_that_takes_no_path_finds_the_models_at_the_root(address, model):
    at_root = umbridge.HTTPModel(f"http://{address.removesuffix('/umbridge')}", model.name)
    assert at_root([[0.4, 0.1, 0.8]]) == model([[0.4, 0.1, 0.8]])
    with pytest.raises(Exception, match=r"InvalidInput.*c = 7"):
        at_root([[0.1, 0.1, 7]])


@pytest.mark.parametrize("t", [0, 0.25, 0.4, 0.5])
def test_derivatives_cover_the_time_too(model, t):
    x, c = 0.8 * t + 0.05, 0.8
    exact = 2 * np.pi * np.cos(2 * np.pi * (x - c * t)) * np.array([-c, 1, -t])
    gradient = np.array(model.gradient(0, 0, [[t, x, c]], [2.0])) / 2
    assert gradient == pytest.approx(exact, abs=0.5)
    assert model.apply_jacobian(0, 0, [[t, x, c]], [1, 2, 3]) == pytest.approx(
        [gradient @ [1, 2, 3]]
    )


def test_the_client_reports_why_an_input_is_refused(model):
    with pytest.raises(Exception, match=r"InvalidInput.*c = 7"):
        model([[0.1, 0.1, 7]])
    with pytest.raises(Exception, match="Give 3 numbers: t, x, c"):
        model([[0.1]])


def test_a_key_in_the_url_sees_its_own_solved_jobs(client, database, post_solved, address):
    _, secret = keys.create(database, "ada")
    headers = {"Authorization": f"Bearer {secret}"}
    job_id = post_solved(client, headers=headers).rpartition("/")[2]
    queued = client.post("/v1/jobs", json=wave(), headers=headers).json()["id"]
    assert umbridge.supported_models(f"http://:{secret}@{address}") == [job_id]
    assert umbridge.supported_models(f"http://{address}") == []
    refused(client.get("/umbridge/Info", auth=("", "guess")), 401)
    refused(client.post("/umbridge/InputSizes", json={"name": queued}, headers=headers), 409)
    foreign = client.post("/umbridge/Evaluate", json={"name": job_id, "input": [[0, 0, 1]]})
    refused(foreign, 404)
    assert foreign.json()["error"]["type"] == "ModelNotFound"


def test_a_malformed_message_names_each_fault(client):
    answer = client.post("/umbridge/Gradient", json={"name": 1, "input": [[0]], "outWrt": 1})
    assert faults(answer).keys() == {"/name", "/outWrt", "/inWrt", "/sens"}
