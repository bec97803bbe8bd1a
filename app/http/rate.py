"""A token bucket for each key, in this process's memory."""

import time
from collections.abc import Callable

# A client may spend this many seconds' allowance at once.
BURST_SECONDS = 2.0


class RateLimiter:
    """Use it from the event loop only: it takes no lock."""

    def __init__(self, per_second: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate = per_second
        self._capacity = max(1.0, per_second * BURST_SECONDS)
        self._clock = clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def take(self, key: str) -> float:
        """Spend one request. Return 0, or else the seconds until there is one to spend."""
        now = self._clock()
        tokens, then = self._buckets.get(key, (self._capacity, now))
        tokens = min(self._capacity, tokens + (now - then) * self._rate)
        if tokens < 1:
            return (1 - tokens) / self._rate
        self._buckets[key] = (tokens - 1, now)
        return 0.0
