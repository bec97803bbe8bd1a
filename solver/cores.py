"""Using several cores without making them wait for each other.

Most of a solve's operations take microseconds. Threads gain nothing on those, and on a busy
machine their barriers make them a hundred times slower. So a solve runs on one thread, and uses
the others only for large products and for independent chunks of points.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from solver import work

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Spare(threading.local):
    cores = 1
    kept = False


_spare = _Spare()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run on one thread, and keep torch's other threads for `all_threads` and `mapped`."""
    flushing = sys.float_info.min / 2 == 0
    before = (_spare.cores, _spare.kept)
    _spare.cores, _spare.kept = torch.get_num_threads(), True
    torch.set_num_threads(1)
    # The tails of peaks underflow, and denormal numbers are very slow.
    torch.set_flush_denormal(True)
    try:
        # NumPy and SciPy each bring a BLAS. Their idle threads spin, and slow multigrid twentyfold.
        with _blas().limit(limits=1):
            yield
    finally:
        torch.set_flush_denormal(flushing)
        torch.set_num_threads(_spare.cores)
        _spare.cores, _spare.kept = before


def use_cores(count: int) -> None:
    """Set how many cores this thread's solves use. Within a solve, nothing else may set that."""
    if _spare.kept:
        _spare.cores = count
    else:
        torch.set_num_threads(count)


def spare_cores() -> int:
    """Return how many cores `mapped` has."""
    return _spare.cores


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
    apply = map if _spare.cores == 1 or len(items) == 1 else _pool(_spare.cores).map
    meter, results, spent = work.meter(), [], 0.0
    left = meter.limit - meter.total
    # Added in order, so that the total does not depend on which thread took which item.
    for result, cost in apply(partial(_counted, function, left), items):
        results.append(result)
        if (spent := spent + cost) > left:
            raise work.LimitError
    meter.total += spent
    return results


def _counted(function: Callable[[Item], Result], limit: float, item: Item) -> tuple[Result, float]:
    with work.counting(work.Meter(limit=limit)) as meter:
        return function(item), meter.total


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg")  # only a library that is loaded can be found
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(cores: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, "solver", initializer=_start_worker)


def _start_worker() -> None:
    torch.set_flush_denormal(True)
    # The first call fixes this thread's own count, whatever the others set later.
    torch.get_num_threads()
    torch.set_num_threads(1)
