"""Sharing `max_seconds` among the steps, so that a job always reaches its end.

The seconds become an allowance of counted work, and every choice is made from that. This is the
only file that reads the clock, and only to correct the allowance of a solve that is long enough
for the speed of the machine to matter.
"""

import time
from collections.abc import Callable
from typing import Literal

from solver import work

Clock = Callable[[], float]
Observer = Callable[[float, float | None], None]
"""Takes the share of the solve that is done, and a guess at the seconds that remain."""

# Kept back for the last error estimate, and for steps that cost more than those before.
MARGIN = 0.06
# The clock has no say before this share of the time or of the work is spent. After that, the
# allowance stands until it is out by this factor from what the time that is left affords.
SETTLED, SLACK = 0.25, 1.5
# The error estimates together should take no more than this share of the budget. To that end they
# use fewer points, down to the least share of the usual.
ESTIMATES, LEAST_THOROUGHNESS = 0.35, 0.125
# With more estimates to come than this, they may not reserve more than half of what is left.
FEW = 2


class Budget:
    """The work that a solve may do, in the nominal seconds of `solver.work`."""

    def __init__(
        self,
        seconds: float,
        earlier: float = 0.0,
        observer: Observer | None = None,
        clock: Clock | None = None,
    ) -> None:
        """Other attempts have already used `earlier` seconds."""
        self._seconds, self._earlier, self._observer = seconds, earlier, observer
        self._clock, self._meter = clock or time.monotonic, work.meter()
        self._started = (self._clock(), self._meter.total)
        self._heading = (0.0, 0.0, 0.0, 1.0)
        self.total = self._nominal = (1 - MARGIN) * seconds
        self.estimates, self.estimate_work = 0, 0.0
        """How many error estimates are still to come, and the work to reserve for each."""
        self.thoroughness = 1.0
        """The share of its usual points that the next estimate may use."""

    @property
    def spent(self) -> float:
        """The work done so far."""
        return self._earlier + self._meter.total - self._started[1]

    @property
    def elapsed(self) -> float:
        """The real seconds so far."""
        return self._earlier + self._clock() - self._started[0]

    @property
    def adjusted(self) -> Literal["cut", "extended"] | None:
        """How the clock has changed the total. Until it does, a seed repeats the solve exactly."""
        if self.total == self._nominal:
            return None
        return "cut" if self.total < self._nominal else "extended"

    @property
    def late(self) -> bool:
        """Whether the deadline is so near that nothing may be spent beyond the total."""
        return self.elapsed > (1 - MARGIN / 2) * self._seconds

    def left(self) -> float:
        """Return the work that is left for steps. It is cut if the deadline is at risk."""
        if (affordable := self._affordable()) * self._slack() < self.total - self.spent:
            self.total = self.spent + affordable
        left = max(self.total - self.spent, 0.0)
        # Good estimates of networks that had no time to learn are of no use.
        least = left / 2 if self.estimates > FEW else 0.0
        return max(left - 2 * self.estimates * self.estimate_work, least)

    def extend(self) -> None:
        """Raise the total to what the time affords. Call it when work is short of a goal."""
        if (affordable := self._affordable()) > self._slack() * max(self.total - self.spent, 0.0):
            self.total = self.spent + affordable

    def note_estimate(self, cost: float, estimates: int) -> None:
        """Size the next estimate by what this one cost, if there are so many in all."""
        allowed = ESTIMATES * self.total / estimates
        wanted = self.thoroughness * allowed / max(cost, 1e-9)
        self.estimate_work, self.thoroughness = cost, min(max(wanted, LEAST_THOROUGHNESS), 1.0)

    def expect(self, share: float) -> None:
        """Note that the work which starts now is about this share of the progress that is left."""
        done, share = self._heading[1], min(share, 1.0)
        self._heading = (done, done + share * (1 - done), self.spent, share * self.left())

    def watch(self) -> None:
        """Report progress. Within a step it is a guess, as nobody knows when a fit will end."""
        if self._observer is not None:
            done, next_done, since, allowed = self._heading
            part = min((self.spent - since) / max(allowed, 1e-9), 1) ** 0.5
            fraction, elapsed = min(done + (next_done - done) * part, 0.99), self.elapsed
            left = max(self._seconds - elapsed, 0.0)
            eta = min(elapsed * (1 - fraction) / fraction, left) if fraction > 0.02 else None
            self._observer(fraction, eta)

    def _affordable(self) -> float:
        """Return the work that the remaining time affords, at the machine's pace so far."""
        spent, elapsed = self.spent, self.elapsed
        if max(spent, elapsed) < SETTLED * self._seconds:
            return self.total - spent
        # A resumed solve is taken to be at the nominal pace until it has shown its own.
        pace = max(spent, 1e-9) / max(elapsed, 1e-9)
        return pace * max(self._nominal - elapsed, 0.0)

    def _slack(self) -> float:
        return 1.0 if self.adjusted else SLACK


class Allowance:
    """The work of one task: a share of what the budget has left when the task begins."""

    def __init__(
        self, budget: Budget, share: float, least: float = 0.0, progress: bool = True
    ) -> None:
        """It is at least `least`, unless the solve is late. It may count as `progress` too."""
        self.budget, self._share, self._least, self._progress = budget, share, least, progress
        self._begun: float | None = None
        self._of_total = 0.0

    def begin(self) -> float:
        """Start the task, if no question has started it yet. Returns the work spent before it."""
        if self._begun is None:
            budget = self.budget
            self._begun = budget.spent
            self._of_total = min(self._share, 1.0) * budget.left() / max(budget.total, 1e-9)
            if self._progress:
                budget.expect(self._share)
        return self._begun

    def left(self) -> float:
        """Return the work that the task may still do. It follows the budget's total."""
        budget, used = self.budget, self.budget.spent - self.begin()
        left = min(budget.left(), self._of_total * budget.total - used)
        return left if budget.late else max(left, self._least - used)

    def covers(self, cost: float = 0.0) -> bool:
        """Tell whether more than this is left, if need be after extending the budget."""
        if self.left() <= cost:
            self.budget.extend()
        return self.left() > cost

    def part(self, share: float) -> "Allowance":
        """Return an allowance that begins now, with a share of what this one began with."""
        part = Allowance(self.budget, 0.0, share * self._least, progress=False)
        self.begin()
        part.begin()
        part._of_total = share * self._of_total
        return part
