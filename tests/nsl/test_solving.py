"""`nsl.solve`: its arguments, what it shows, and what it leaves alone."""

import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import nsl
from nsl import progress
from tests.support.problems import wave, wave_error, wave_of_any_speed

X = np.linspace(0, 1, 50)


def test_a_file_is_read_as_the_service_reads_it_and_keywords_win(tmp_path):
    (tmp_path / "wave.json").write_text(json.dumps(wave()), "utf-16")
    solution = nsl.solve(tmp_path / "wave.json", tolerance=np.float64(0.05), seed=3)
    assert solution.problem["solver"] == {"tolerance": 0.05, "max_seconds": 60, "seed": 3}
    assert wave_error(solution(X), X, 0.5) < 0.05


def test_every_fault_is_raised_and_the_problem_is_not_changed():
    problem = wave() | {"initial": "y"}
    with pytest.raises(nsl.InvalidInputError, match="tolerance") as caught:
        nsl.solve(problem, tolerence=0.1)
    assert {fault.pointer for fault in caught.value.faults} == {"/initial", "/solver/tolerence"}
    assert problem == wave() | {"initial": "y"}


def test_an_example_is_found_by_its_name():
    with pytest.raises(nsl.InvalidInputError, match=r"^/solver/seed"):
        nsl.solve("pulse-1d", seed=-1)
    with pytest.raises(FileNotFoundError):
        nsl.solve("pulse-9d")


def test_a_miss_is_a_warning_at_the_users_line_and_again_on_loading(tmp_path):
    with pytest.warns(nsl.AccuracyWarning, match="above the tolerance") as caught:
        solution = nsl.solve(wave(method="grid", nodes=[8], tolerance=1e-6))
    assert caught[0].filename == __file__
    assert (solution.converged, "MISSED" in repr(solution)) == (False, True)
    with pytest.warns(nsl.AccuracyWarning, match="above the tolerance"):
        assert nsl.load(solution.save(tmp_path / "u.safetensors")).converged is False


def torch_settings():
    return (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.get_float32_matmul_precision(),
        sys.float_info.min / 2,
        torch.get_rng_state().tolist(),
    )


@pytest.fixture
def odd_settings():
    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    torch.set_flush_denormal(True)
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")
    torch.set_flush_denormal(False)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_torchs_settings_change_nothing_and_are_kept(carried, odd_settings, mode, tmp_path):
    with mode(), torch.autocast("cpu"), torch.device("meta"):
        before = torch_settings()
        solution = nsl.solve(wave_of_any_speed(), max_seconds=600)
        values = solution(torch.tensor([[0.3, 0.7]], device="cpu"))
        assert torch_settings() == before
    ours, usual = (s.save(tmp_path / "u.safetensors").read_bytes() for s in (solution, carried))
    assert ours == usual
    point = torch.tensor([[0.3, 0.7]], requires_grad=True)
    assert torch.autograd.grad(solution(point), point)[0].abs().min() > 1
    assert values.item() == carried([0.3, 0.7])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("wanted", [True, False])
def test_a_terminal_gets_a_bar(monkeypatch, wanted):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    nsl.solve(wave(), progress=wanted)
    assert ("t = " in sys.stderr.getvalue()) == wanted


def test_a_notebook_gets_a_bar_that_is_cleared(monkeypatch):
    shown = []
    output = SimpleNamespace(update=lambda content, raw: shown.append(content["text/html"]))
    shell, display = SimpleNamespace(kernel=None), lambda content, raw, display_id: output
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "NOTEBOOK_INTERVAL_SECONDS", 0)
    nsl.solve(wave())
    assert (shown[0].startswith("<progress"), "t = " in shown[-2], shown[-1]) == (True, True, "")
