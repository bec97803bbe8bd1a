"""Sharing `max_seconds` among the steps, so that a job always reaches its end."""

import time

# Kept back for the last error estimate, and for steps that cost more than those before.
MARGIN = 0.06
# The error estimates together should take no more than this share of the budget. To that end they
# use fewer points, down to the least share of the usual.
ESTIMATES, LEAST_EFFORT = 0.35, 0.125
FEW = 2


class Budget:
    """The clock of a solve."""

    def __init__(self, seconds: float, spent: float = 0.0) -> None:
        self.seconds = seconds
        self._start = time.monotonic() - spent
        self.snapshot_seconds = 0.0
        """What the latest error estimate took."""
        self.effort = 1.0
        """The share of its usual points that the next estimate may use."""

    @property
    def spent(self) -> float:
        """The seconds used so far."""
        return time.monotonic() - self._start

    def left(self, snapshots: int) -> float:
        """The seconds left for steps, if so many snapshots are still to be measured."""
        left = max((1 - MARGIN) * self.seconds - self.spent, 0.0)
        # Good estimates of networks that had no time to learn are of no use.
        least = left / 2 if snapshots > FEW else 0.0
        return max(left - 2 * snapshots * self.snapshot_seconds, least)

    def note_estimate(self, seconds: float, snapshots: int) -> None:
        """Size the next estimate by what this one took, if there are so many in all."""
        allowed = ESTIMATES * self.seconds / snapshots
        self.effort = min(max(self.effort * allowed / max(seconds, 1e-9), LEAST_EFFORT), 1.0)

    def deadline(self, share: float, snapshots: int) -> float:
        """When work that may take this share of what is left must end, by `time.monotonic`."""
        return time.monotonic() + min(share, 1.0) * self.left(snapshots)
