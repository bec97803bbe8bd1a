"""Waiting for a condition, in place of sleeping for a guessed time."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Generous: it only bounds how long a failing test takes.
PATIENCE_SECONDS = 90.0
# A probe is a request or a query, which takes processor time from what is being waited for.
FIRST_PAUSE, LONGEST_PAUSE = 0.02, 0.1


def wait_for(probe: Callable[[], T | None], what: str, patience: float = PATIENCE_SECONDS) -> T:
    """Return the first true value that `probe` gives."""
    deadline, pause = time.monotonic() + patience, FIRST_PAUSE
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience:g} s for {what}")
        time.sleep(pause)
        pause = min(1.3 * pause, LONGEST_PAUSE)
    return found
