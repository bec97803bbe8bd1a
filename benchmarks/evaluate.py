"""Time a million points as .npy over loopback against the bare network, and watch the memory.

    .venv/bin/python -m benchmarks.evaluate [EXAMPLE...]

It solves each example on an `nsl serve` of its own. It exits with 1 if a figure misses its target.
"""

import argparse
import io
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import torch

from app.settings import Settings
from solver import examples
from solver.problem import compile_problem
from solver.problem.box import Box
from solver.solution.files import loaded
from tests.support.processes import Client, Launcher, Nsl
from worker.processes import MALLOC_TUNING

POINTS = 1_000_000
TURNS = 5
MEGABYTE = 1e6
# The body, its array and the answer, and slack for the allocator.
MEMORY_PER_BYTE = 6


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def growth(processes: list[psutil.Process], call: Callable[[], object]) -> float:
    """The most bytes by which the processes' memory rises during a call."""

    def resident() -> int:
        return sum(process.memory_info().rss for process in processes)

    before = most = resident()
    thread = threading.Thread(target=call)
    thread.start()
    while thread.is_alive():
        most = max(most, resident())
        thread.join(0.002)
    return most - before


def as_npy(array: np.ndarray) -> bytes:
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def measure(serve: Nsl, name: str) -> Iterator[tuple[bool, str]]:
    client, document = Client(serve.url()), examples.load(name)
    links = client.until(client.submit(document), status="succeeded")["links"]
    domain = compile_problem(document).domain
    _, network = loaded(client.get(links["network"]).content, Box(domain))[-1]
    points = domain.sample(2 * POINTS, seed=0)

    def ask(body: bytes) -> np.ndarray:
        # httpx takes longer to send so large a body than the service takes to answer it.
        with closing(HTTPConnection(urlsplit(serve.url()).netloc)) as connection:
            connection.request("POST", links["evaluate"], body)
            return np.load(io.BytesIO(connection.getresponse().read()))

    body, bare = as_npy(points[:POINTS].numpy()), partial(network, points[:POINTS])
    np.testing.assert_allclose(ask(body), bare(), rtol=0, atol=1e-9)
    # By turns, so that a slow spell of the machine meets both.
    turns = [(seconds(partial(ask, body)), seconds(bare)) for _ in range(TURNS)]
    served, alone = map(statistics.median, zip(*turns, strict=True))
    times = f"{served:.3f} s over HTTP, {alone:.3f} s bare, ratio {served / alone:.2f}"
    yield served <= 2 * alone, f"{name}, {network.size} weights: {times}"
    for count in (POINTS, 2 * POINTS):
        body = as_npy(points[:count].numpy())
        grown = growth(serve.family(), partial(ask, body))
        yield (
            grown <= MEMORY_PER_BYTE * len(body),
            f"{name}: memory rose by {grown / MEGABYTE:.0f} MB for {len(body) / MEGABYTE:.0f} MB",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("examples", nargs="*", default=["rotation-2d", "periodic-8d"])
    names, held = parser.parse_args().examples, True
    # The bare network gets the allocator and the threads that an evaluator has.
    if not MALLOC_TUNING.keys() <= os.environ.keys():
        os.execve(sys.executable, sys.orig_argv, {**MALLOC_TUNING, **os.environ})
    torch.set_num_threads(max(1, torch.get_num_threads() // Settings().evaluators))
    with tempfile.TemporaryDirectory() as folder, closing(Launcher(Path(folder))) as launcher:
        serve = launcher.start("serve")
        for name in names:
            for ok, text in measure(serve, name):
                print(f"{'ok   ' if ok else 'SHORT'} {text}", flush=True)
                held &= ok
    return 0 if held else 1


if __name__ == "__main__":
    sys.exit(main())
