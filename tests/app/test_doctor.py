"""`nsl doctor`, in this process."""

import json
import logging
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
import structlog
import torch
from sqlalchemy import text
from typer.testing import CliRunner

from app.cli import cli
from tests.support.servers import free_port
from worker.settings import WorkerSettings
from worker.store import heartbeats, jobs
from worker.store.database import open_database


@pytest.fixture
def doctor(tmp_path, monkeypatch):
    """Gives each part's state and text. The exit code must be 1 just when there is a fault."""
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    monkeypatch.setattr(structlog, "configure", lambda **_: None)

    def run(**settings):
        settings = {"data_dir": tmp_path / "data", "device": "cpu", **settings}
        environment = {f"NSL_{name.upper()}": str(value) for name, value in settings.items()}
        result = CliRunner().invoke(cli, ["doctor", "--json"], None, environment, False)
        assert "not-for-the-logs" not in result.output
        found = {f["part"]: f"{f['state']}: {f['text']}" for f in json.loads(result.stdout)}
        assert result.exit_code == any(line.startswith("fault") for line in found.values())
        return found

    return run


def states(found):
    return [line.partition(":")[0] for line in found.values()]


def test_before_the_first_start_only_a_worker_is_missing_and_nothing_is_made(doctor, tmp_path):
    found = doctor()
    assert list(found) == ["data directory", "database", "broker", "workers", "device"]
    assert states(found)[1:] == ["ok", "ok", "warning", "ok"]
    assert list(tmp_path.iterdir()) == []


def test_jobs_that_no_worker_will_take_are_a_fault(doctor, postgres, redis):
    urls = {"database_url": postgres.new_database(), "broker_url": redis.url}
    assert "will make or upgrade its tables" in doctor(**urls)["database"]
    with closing(open_database(urls["database_url"])) as database:
        jobs.create(database, "", jobs.Submission(b"", "", 1, None, "cuda", 1), max_queued=1)
        assert doctor(**urls)["workers"].startswith("fault: None is running. Jobs queued: 1. Start")
        heartbeats.check_in(database, "a", "here", "cpu", [0], 60)
        assert "Jobs that wait for a GPU: 1" in doctor(**urls)["workers"]
        heartbeats.check_in(database, "b", "here", "cuda", [0], 60)
        assert states(doctor(**urls)) == ["ok"] * 5


def test_each_fault_of_a_server_comes_with_its_mend(doctor, postgres, redis, tls_redis):
    standing_by = postgres.new_database()
    open_database(standing_by).close()
    name, nowhere = standing_by.rpartition("/")[2], f"127.0.0.1:{free_port()}"
    postgres.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    for url, mend in {
        postgres.url("none"): "createdb",
        standing_by: "promote this server",
        f"postgresql://nsl@{nowhere}/nsl": "Check that the server runs",
        "mysql://": "must be postgresql://",
    }.items():
        assert mend in doctor(database_url=url)["database"]
    for url, mend in {
        tls_redis.url: "ssl_ca_certs",
        redis.url.replace("not-for", "wrong"): "Check the password",
        f"redis://{nowhere}/0": "Check that Redis runs",
    }.items():
        assert mend in doctor(broker_url=url)["broker"]


def test_each_fault_of_a_data_directory_comes_with_its_mend(doctor, tmp_path, monkeypatch):
    with closing(open_database(WorkerSettings(data_dir=tmp_path / "data").database())) as database:
        assert "takes jobs" in doctor()["database"]
        with database.autocommit() as session:
            session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    assert "newer version" in doctor()["database"]
    for name in ("nsl.db", "broker.db"):
        (tmp_path / "data" / name).write_text("This is no database. " * 10)
    assert "restore a backup" in doctor()["database"]
    assert "Delete it" in doctor()["broker"]
    assert "is no directory" in doctor(data_dir=tmp_path / "data/nsl.db/in")["data directory"]
    mount = SimpleNamespace(mountpoint=str(tmp_path), fstype="nfs4")
    monkeypatch.setattr(psutil, "disk_partitions", lambda **_: [mount])
    assert "needs a local disk" in doctor()["data directory"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_an_unusable_card_is_a_warning_unless_it_is_asked_for(doctor, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert doctor(device="auto")["device"].startswith("warning: Torch cannot use the GPU")
    assert doctor(device="cuda")["device"].startswith("fault: The device cuda was asked for")
