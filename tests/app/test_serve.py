"""`nsl serve` as a user runs it."""

import json
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import safetensors.numpy

from tests.support.problems import endless_wave, stepping_wave, wave, wave_error
from tests.support.processes import ROOT, Client, survivors
from tests.support.waiting import wait_for
from worker.store import results
from worker.store.database import Database

X = np.linspace(0, 1, 5000)


def end_error(client, job_id):
    answer = client.post(f"/v1/jobs/{job_id}/evaluate", json={"points": X[:, None].tolist()})
    return wave_error(answer.json()["values"], X, 0.5)


def test_from_post_to_download_and_ctrl_c(launcher):
    serve = launcher.start("serve")
    client = Client(serve.url())
    assert client.base_url.host == "127.0.0.1"
    serve.until_printed("worker ready")

    job = client.until(client.submit(wave()), status="succeeded")
    assert job["progress"] == {"fraction": 1, "time": 0.5, "eta_seconds": None}
    assert end_error(client, job["id"]) < 1e-2
    assert client.get(job["links"]["metrics"]).json()["snapshots"][-1]["exact_error"]["rms"] < 1e-2
    assert safetensors.numpy.load(client.get(job["links"]["network"]).content)

    if shutil.which("curl"):
        line = serve.until_printed(r"curl .*\n")[0]
        printed = subprocess.run(line, shell=True, capture_output=True, check=True).stdout
        client.until(json.loads(printed)["id"], status="succeeded")

    running = client.until(client.submit(endless_wave()), status="running")
    assert "message" in {event["found_by"] for event in serve.events("job claimed")}
    family = serve.family()
    serve.send(signal.SIGINT)
    assert serve.process.wait(60) == 0
    assert survivors(family) == []
    assert [event["job_id"] for event in serve.events("job handed back")] == [running["id"]]
    assert "Traceback" not in serve.output.read_text()


def test_a_job_outlives_the_killing_of_its_worker_and_then_of_everything(launcher):
    def until_more_steps():
        with closing(Database(f"sqlite:///{launcher.settings['data_dir']}/nsl.db")) as database:
            wanted = len(results.outline(database, job_id)) + 2
            wait_for(lambda: len(results.outline(database, job_id)) >= wanted, "two more steps")

    first = launcher.start("serve", lease_seconds=2, evaluators=0)
    client = Client(first.url())
    job_id = client.submit(stepping_wave())
    until_more_steps()
    first.child("worker.supervised").kill()
    client.until(job_id, attempt=2)
    until_more_steps()
    first.kill_all()

    second = launcher.start("serve", lease_seconds=2, evaluators=0)
    client = Client(second.url())
    assert client.until(job_id, status="succeeded")["attempt"] == 3
    starts = first.events("solve started") + second.events("solve started")
    assert 0 == starts[0]["first_step"] < starts[1]["first_step"] < starts[2]["first_step"]
    assert end_error(client, job_id) < 1e-2

    family = second.family()
    second.process.kill()
    wait_for(lambda: not survivors(family), "the orphans to exit")


def test_it_stops_if_its_worker_cannot_start(launcher):
    result = launcher.run("serve", "--device", "cuda:99", evaluators=0)
    assert result.returncode == 1
    assert "The device cuda:99 was asked for" in result.stderr


def test_a_port_in_use_is_reported_plainly(launcher):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = launcher.run("serve", "--port", str(taken.getsockname()[1]))
    assert result.returncode == 1
    assert "Choose another --host or --port" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("lease_seconds", "soon"),
        ("database_url", "mysql://me:secret@x"),
        ("broker_url", "x:secret"),
    ],
)
def test_a_bad_setting_is_named_and_its_value_is_not(launcher, setting, value):
    result = launcher.run("api", **{setting: value})
    assert result.returncode == 1
    assert result.stderr.startswith(f"nsl: NSL_{setting.upper()}")
    assert "secret" not in result.stderr


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "app", "--help"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"torch", "fastapi", "celery", "sqlalchemy"}
