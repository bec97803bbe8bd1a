"""Choosing a device and a limit on memory. No test has a GPU: torch is made to count one."""

import psutil
import pytest
import torch

import nsl
from tests.support.problems import wave
from tests.support.processes import Client
from worker import memory
from worker.devices import Gpus, choose_device, find_gpus
from worker.runner import Runner
from worker.settings import StartupError, WorkerSettings

# A solver's process finds this file in its worker's directory.
COUNTS_A_CARD = """
import os, sys
if "worker.solver_process" in sys.orig_argv:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    import torch
    torch.cuda.device_count = lambda: 1
"""
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


@pytest.mark.parametrize(
    ("wanted", "gpus", "device"),
    [("auto", 0, "cpu"), ("auto", 2, "cuda"), ("cpu", 1, "cpu"), ("cuda:1", 2, "cuda:1")],
)
def test_a_worker_uses_its_gpu_when_it_has_one(wanted, gpus, device):
    assert choose_device(wanted, Gpus(gpus)) == device


@pytest.mark.parametrize(("wanted", "gpus"), [("cuda", 0), ("cuda:2", 2)])
def test_a_gpu_that_is_not_there_is_refused(wanted, gpus):
    with pytest.raises(StartupError, match=f"sees {gpus} GPUs"):
        choose_device(wanted, Gpus(gpus))


def test_a_worker_whose_card_is_unusable_warns_and_solves_on_the_cpu(launcher):
    (launcher.directory / "sitecustomize.py").write_text(COUNTS_A_CARD)
    serve = launcher.start("serve", evaluators=0)
    client = Client(serve.url())
    client.until(client.submit(wave()), status="succeeded")
    assert serve.events("the GPU is unusable, so jobs run on the CPU")[0]["reason"]


@no_gpu
def test_an_unusable_card_is_refused_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(StartupError, match="torch cannot use it: "):
        choose_device("cuda", find_gpus("cuda"))


@no_gpu
def test_a_solve_in_python_passes_over_an_unusable_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with pytest.raises(nsl.InvalidInputError, match="can use no GPU"):
        nsl.solve(wave(device="cuda"))
    with pytest.warns(RuntimeWarning, match="runs on the CPU"):
        assert nsl.solve(wave(max_seconds=600)).converged


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": 5000}, 5000),
        ("0::/job/step", {"job/memory.max": 7000, "job/step/memory.max": "max"}, 7000),
        ("5:cpu:/a\n4:memory:/docker/b:c", {"memory/memory.limit_in_bytes": 3000}, 3000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
        (None, {}, None),
    ],
    ids=["container", "batch job", "version 1", "no limit", "not Linux"],
)
def test_memory_is_that_of_the_control_group(tmp_path, monkeypatch, membership, files, limit):
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    for name, content in (files | ({"cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.usable_bytes() == (limit or psutil.virtual_memory().total)
    runner = Runner(WorkerSettings(), None, None, None, "cpu", None)
    assert runner._memory_mb == int(0.8 * memory.usable_bytes() / 2**20)
