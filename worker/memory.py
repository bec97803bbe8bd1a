"""How much memory this process may use: a container or a batch job has less than its machine."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_bytes() -> int:
    return min([psutil.virtual_memory().total, *_limits()])


def _limits() -> Iterator[int]:
    """Those of our control group and of the groups around it, in version 2 or 1."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        # A container may have its own group at the root, and nothing at the path.
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                yield int((CGROUPS / controllers / folder / name).read_text())
