"""Waiting for a condition, in place of sleeping for a guessed time."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Generous: it only bounds how long a failing test takes.
PATIENCE_SECONDS = 90.0


def wait_for(probe: Callable[[], T | None], what: str, patience: float = PATIENCE_SECONDS) -> T:
    """Return the first true value that `probe` gives."""
    deadline = time.monotonic() + patience
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience:g} s for {what}")
        time.sleep(0.03)
    return found
