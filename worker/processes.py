"""Child processes that are spawned afresh, since a fork breaks CUDA and OpenMP."""

import atexit
import gc
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping
from multiprocessing.connection import Connection

# Keep glibc from returning, and then faulting in again, torch's large temporaries.
MALLOC_TUNING = {"MALLOC_TRIM_THRESHOLD_": "268435456", "MALLOC_MMAP_THRESHOLD_": "33554432"}
# Python's own figure, 700, makes it search many times while the libraries load.
YOUNG_OBJECTS = 20_000


class Child:
    """`python -m MODULE` with a private line to it. The line closing tells it to exit."""

    def __init__(self, module: str, environment: Mapping[str, str] | None = None) -> None:
        ours, theirs = socket.socketpair()
        # Our own import path, and not the working directory, which may hold another `app`.
        path = {"PYTHONPATH": os.pathsep.join(entry or os.curdir for entry in sys.path)}
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(theirs.fileno())],
                env={**MALLOC_TUNING, **os.environ, **path, **(environment or {})},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C reaches the parent alone, which stops things in order
            )
        self.line: Connection = Connection(ours.detach())

    def alive(self) -> bool:
        return self.process.poll() is None

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def fate(self) -> str:
        """How it ended, in words that follow its name."""
        code = self.process.wait()
        if code >= 0:
            return f"exited with status {code}"
        if code == -signal.SIGKILL:
            return "was killed by SIGKILL, which may mean that the machine ran out of memory"
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def collect_less() -> None:
    """Spare a process that loads torch a second of searching its objects for garbage."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def line_to_parent() -> Connection:
    """In a child, the other end of `Child.line`."""
    collect_less()
    return Connection(int(sys.argv[1]))
