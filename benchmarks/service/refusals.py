"""What it costs the API to refuse a body that is too large or too deep. Needs Linux's /proc."""

import json
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from benchmarks.service import Line
from tests.support.cluster import Cluster
from tests.support.problems import wave

SECONDS, MEGABYTES = 1, 300
FULL_PRECISION = "0.12345678901234567"


def _many(item: str, count: int) -> str:
    return f"[{(item + ',') * (count - 1)}{item}]"


def _problem(tables: int, rows: int, number: str = "0.5", **changes: object) -> str:
    """With tables of this many rows of 1000 values."""
    coordinates = json.dumps([list(range(rows)), list(range(1000))])
    table = f'{{"coordinates": {coordinates}, "values": {_many(_many(number, 1000), rows)}}}'
    entries = ",".join(f'"k{n}": {table}' for n in range(tables))
    return f'{{"tables": {{{entries}}}, {json.dumps(wave() | changes)[1:]}'


PROBLEMS: dict[str, Callable[[], str]] = {
    "a table of 15 million values": lambda: _problem(1, 15_000),
    "eight tables of 1.9 million": lambda: _problem(8, 1900),
    "five such tables, in full precision": lambda: _problem(5, 1900, FULL_PRECISION),
    "full tables and too many steps": lambda: _problem(4, 2000, "0.12345", solver={"steps": 10**9}),
    "full tables and a deep formula": lambda: _problem(4, 2000, "0.12345", initial="(" * 300 + "x"),
    "a long formula": lambda: json.dumps(wave() | {"initial": "x+" * 30_000_000}),
    "a long vector": lambda: f'{{"definitions": {{"v": {_many("0.5", 15_000_000)}}}}}',
    "empty lists": lambda: f'{{"tables": {{"k": {{"values": {_many("[[[]]]", 8_000_000)}}}}}}}',
    "empty objects": lambda: _many("{}", 20_000_000),
    "nesting after spaces": lambda: " " * 60_000_000 + "[" * 100,
}
POINTS: dict[str, Callable[[], str]] = {
    "points in JSON": lambda: f'{{"points": {_many(f"[{FULL_PRECISION}]", 3_000_000)}}}',
    "points in CSV": lambda: "x\n" + f"{FULL_PRECISION}\n" * 3_000_000,
}


def refusals(cluster: Cluster) -> Iterator[Line]:
    """The time includes sending. The memory is the rise over the API and its helper processes."""
    [worker] = cluster.start_workers()
    job_id = cluster.client.until(cluster.client.submit(wave()), status="succeeded")["id"]
    worker.kill_all()
    for path, bodies in (("/v1/jobs", PROBLEMS), (f"/v1/jobs/{job_id}/evaluate", POINTS)):
        for name, make in bodies.items():
            body, family = make().encode(), cluster.api.family()
            resident = sum(process.memory_info().rss for process in family)
            used, began = _processor_seconds(family), time.perf_counter()
            pieces = (body[start : start + 2**20] for start in range(0, len(body), 2**20))
            status = cluster.client.post(path, content=pieces).status_code
            seconds, used = time.perf_counter() - began, _processor_seconds(family) - used
            rise = (sum(map(_peak_bytes, cluster.api.family())) - resident) / 1e6
            text = (
                f"{name}, {len(body) / 1e6:.0f} MB: {status} in {seconds:.2f} s "
                f"({used:.2f} s of processor time), with at most {rise:.0f} MB more memory"
            )
            yield status in (413, 422) and seconds < SECONDS and rise < MEGABYTES, text


def _processor_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _peak_bytes(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
