"""Real `nsl` processes, and a client for their API."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import psutil

from tests.support.problems import Json
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]
NSL = [sys.executable, "-m", "app"]


def environment(**settings: object) -> dict[str, str]:
    """Ours, with these `NSL_` settings and no others."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("NSL_")}
    ours = {f"NSL_{name.upper()}": str(value) for name, value in settings.items()}
    return {**inherited, **ours, "PYTHONPATH": str(ROOT)}


class Client(httpx.Client):
    """The few calls that most tests make."""

    def __init__(self, url: str) -> None:
        super().__init__(base_url=url, timeout=60, trust_env=False)

    def submit(self, problem: Json) -> str:
        return self.post("/v1/jobs", json=problem).raise_for_status().json()["id"]

    def job(self, job_id: str) -> Json:
        return self.get(f"/v1/jobs/{job_id}").raise_for_status().json()

    def until(self, job_id: str, **wanted: Any) -> Json:
        """Poll until the job has these fields. Ending without them is an error."""

        def probe() -> Json | None:
            job = self.job(job_id)
            if wanted.items() <= job.items():
                return job
            assert job["finished_at"] is None, f"wanted {wanted}, but it ended as {job}"
            return None

        return wait_for(probe, f"job {job_id} to have {wanted}")


class Nsl:
    """One `nsl` command in a process group of its own, with its output in a file."""

    def __init__(self, output: Path, *arguments: str, **settings: object) -> None:
        self.output = output
        with output.open("wb") as file:
            self.process = subprocess.Popen(
                [*NSL, *arguments],
                env=environment(**settings),
                cwd=output.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                process_group=0,
            )

    def until_printed(self, pattern: str) -> re.Match[str]:
        def probe() -> re.Match[str] | None:
            running = self.process.poll() is None
            found = re.search(pattern, self.output.read_text())
            assert found or running, f"it exited before printing {pattern!r}"
            return found

        return wait_for(probe, pattern)

    def url(self) -> str:
        return self.until_printed(r"listening on (\S+) ")[1]

    def events(self, name: str) -> list[Json]:
        lines = self.output.read_text().splitlines(keepends=True)
        records = [json.loads(line) for line in lines if line[0] == "{" and line[-1] == "\n"]
        return [record for record in records if record["event"] == name]

    def family(self) -> list[psutil.Process]:
        """The process and all its descendants."""
        if self.process.poll() is not None:
            return []
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]

    def child(self, module: str) -> psutil.Process:
        def probe() -> psutil.Process | None:
            with suppress(psutil.Error):
                return next((p for p in self.family() if module in p.cmdline()), None)
            return None

        return wait_for(probe, module)

    def send(self, number: signal.Signals) -> None:
        """Signal its process group, as a terminal does."""
        os.killpg(self.process.pid, number)

    def kill_all(self) -> None:
        for member in self.family():
            with suppress(psutil.NoSuchProcess):
                member.kill()
        self.process.wait()


def survivors(processes: list[psutil.Process]) -> list[psutil.Process]:
    """Those that still run. An orphan stays a zombie where no init process reaps it."""
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


class Launcher:
    """Starts `nsl` processes with common settings, and leaves none behind."""

    def __init__(self, directory: Path, **settings: object) -> None:
        self.directory = directory
        self.settings = {"data_dir": directory / "data", "port": 0, **settings}
        self.started: list[Nsl] = []

    def start(self, command: str, *arguments: str, **settings: object) -> Nsl:
        output = self.directory / f"{len(self.started)}-{command}.log"
        self.started.append(Nsl(output, command, *arguments, **self.settings | settings))
        return self.started[-1]

    def run(self, *arguments: str, **settings: object) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [*NSL, *arguments],
            env=environment(**self.settings | settings),
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=90,
            check=False,
        )

    def close(self) -> None:
        for nsl in self.started:
            nsl.kill_all()

    def logs(self) -> str:
        return "\n".join(f"--- {n.output.name}\n{n.output.read_text()}" for n in self.started)
