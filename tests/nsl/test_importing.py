"""What `import nsl` loads, and what it does beside a user's files. Each needs a new process."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support.processes import ROOT


def python(folder, code):
    (folder / "mine.py").write_text(code)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "mine.py"]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )


def test_importing_loads_no_library(tmp_path):
    code = "import sys, nsl; print({'numpy', 'torch', 'httpx', 'pydantic'} & set(sys.modules))"
    assert python(tmp_path, code).stdout == "set()\n"


@pytest.mark.parametrize("name", ["solver.py", "app.py", "worker.py", "app/__init__.py"])
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("print('ran')")
    result = python(tmp_path, "import nsl; nsl.Client")
    assert f"ImportError: Rename {tmp_path / name.removesuffix('/__init__.py')}," in result.stderr
    assert result.stdout == ""


def test_a_module_that_the_user_has_imported_is_named(tmp_path):
    (tmp_path / "solver.py").touch()
    assert "solver.py, and start" in python(tmp_path, "import solver, nsl").stderr


def test_a_solve_is_silent_needs_no_service_and_stops_on_ctrl_c(tmp_path):
    """Beside a user's worker.py, and folders of data that are named like our packages."""
    (tmp_path / "worker.py").write_text("raise SystemExit('ran')")
    (tmp_path / "solver").mkdir()
    (tmp_path / "app").mkdir()
    code = f"""
import os, signal, sys, threading, nsl, torch
from tests.support.problems import endless_wave, wave

signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(2)
assert nsl.solve(wave(max_seconds=600)).converged
print({{"fastapi", "sqlalchemy", "celery", "httpx", "matplotlib"}} & set(sys.modules))
threading.Timer(0.5, os.kill, [os.getpid(), {signal.SIGINT.value}]).start()
try:
    nsl.solve(endless_wave())
except KeyboardInterrupt:
    print("stopped", torch.get_num_threads())
"""
    result = python(tmp_path, code)
    assert (result.stdout, result.stderr) == ("set()\nstopped 2\n", "")


def test_every_public_name_loads():
    import nsl
    from app.client import Client

    assert all(getattr(nsl, name) for name in dir(nsl))
    assert nsl.Client is Client
    assert not hasattr(nsl, "other")
