"""Using several cores without making them wait for each other.

Most of a solve's operations take microseconds. Threads gain nothing on those, and on a busy
machine their barriers make them a hundred times slower. So a solve runs on one thread, and uses
the others only for large products and for independent chunks of points.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Spare(threading.local):
    cores = 1


_spare = _Spare()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run on one thread, and keep torch's other threads for `all_threads` and `mapped`."""
    before, _spare.cores = _spare.cores, torch.get_num_threads()
    torch.set_num_threads(1)
    # The tails of peaks underflow, and denormal numbers are very slow.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(_spare.cores)
        _spare.cores = before


@contextmanager
def all_threads(worthwhile: bool = True) -> Iterator[None]:
    """Let torch use every core that `one_thread` has kept."""
    if not worthwhile or _spare.cores == 1:
        yield
        return
    torch.set_num_threads(_spare.cores)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def mapped(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function to independent items, on every core that `one_thread` has kept."""
    if _spare.cores == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(_spare.cores).map(function, items))


@cache
def _pool(cores: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, "solver", initializer=_start_worker)


def _start_worker() -> None:
    torch.set_flush_denormal(True)
    # The first call fixes this thread's own count, whatever the others set later.
    torch.get_num_threads()
    torch.set_num_threads(1)
