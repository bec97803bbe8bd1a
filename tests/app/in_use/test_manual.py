"""The examples of the tutorial and of the pages on the command line and Python, run in order."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ROOT, environment

BLOCK = re.compile(r"^```(sh|python|json)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WRITTEN = re.compile(r'(?:-o |\.(?:plot|download)\(")([\w.-]+\.\w+)')


@pytest.mark.parametrize("name", ["tutorial.md", "command-line.md", "python.md"])
def test_the_examples_run_and_write_their_files(name, url, tmp_path, monkeypatch):
    text = (ROOT / "docs" / name).read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NSL_URL", url)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    names = {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)  # noqa: S102 (our own manual)
        elif language == "json":
            Path("spill.json").write_text(code)
        elif not code.startswith("nsl serve"):  # the shared service stands in for it
            shell = environment(url=url) | {"PATH": path}
            subprocess.run(["bash", "-eo", "pipefail", "-c", code], env=shell, check=True)
    sizes = [Path(file).stat().st_size for file in WRITTEN.findall(text)]
    assert min(sizes) > 0
