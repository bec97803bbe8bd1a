"""Sharing `max_seconds` among the steps, so that a job always reaches its end."""

import time

# Kept back for the last error estimate, and for steps that cost more than those before.
MARGIN = 0.06


class Budget:
    """The clock of a solve."""

    def __init__(self, seconds: float, spent: float = 0.0) -> None:
        self.seconds = seconds
        self._start = time.monotonic() - spent
        self.snapshot_seconds = 0.0
        """What the latest error estimate took."""

    @property
    def spent(self) -> float:
        """The seconds used so far."""
        return time.monotonic() - self._start

    def left(self, snapshots: int) -> float:
        """The seconds left for steps, if so many snapshots are still to be measured."""
        reserve = MARGIN * self.seconds + 2 * snapshots * self.snapshot_seconds
        return max(self.seconds - self.spent - reserve, 0.0)

    def deadline(self, share: float, snapshots: int) -> float:
        """When work that may take this share of what is left must end, by `time.monotonic`."""
        return time.monotonic() + min(share, 1.0) * self.left(snapshots)
