"""How the workers of one machine share out its cores."""

import os
import socket
from collections.abc import Sequence
from pathlib import Path

from worker.store.models import Worker


def machine_id() -> str:
    """The same for all containers on one host, as they share its kernel and its cores."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def thread_share(worker_id: str, cores: list[int], neighbours: Sequence[Worker]) -> int:
    """This worker's part of its cores, among the workers that may run on any of them."""
    rivals = sorted({worker_id, *(w.id for w in neighbours if set(w.cores) & set(cores))})
    each, spare = divmod(len(cores), len(rivals))
    return max(1, each + (rivals.index(worker_id) < spare))
