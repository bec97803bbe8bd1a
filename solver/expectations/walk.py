"""What one path pays: the Feynman-Kac formula, whose mean over paths is u at their start.

u(t, x) = E[integral of D s dt + D g], where D is the discount exp(-integral of k dt), and g is the
terminal value or that of the wall which stopped the path. With a `Guide` v, the same formula is
applied to u - v, whose source is v's residual and whose g is what v misses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from solver import work
from solver.expectations.periodic import unrolled
from solver.expectations.stops import Crossing, Stops
from solver.expectations.timing import ASIDE, knots_of
from solver.problem import Problem
from solver.sampling.normals import Moves
from solver.transport.random_paths import RandomStep, Time, beside

# A path that stops within a step with less than this chance pays at no wall.
UNLIKELY = 1e-7


class Terms(NamedTuple):
    """The equation at N points. None is 0."""

    decay: Tensor | None
    source: Tensor | None
    push: Tensor | None = None  # (N, d), a further drift
    guess: Tensor | None = None

    def at(self, rows: Tensor) -> "Terms":
        """Keep some rows."""
        return Terms(*(None if term is None else taken(term, rows) for term in self))


class Guide(Protocol):
    """A smooth guess at u."""

    def values(self, t: Time, points: Tensor) -> Tensor:
        """Return the guess (N,)."""

    def terms(self, t: Time, points: Tensor) -> Terms:
        """Return the linear equation of what the guess misses."""


class Visit(NamedTuple):
    """The paths that are still going, before one of their steps."""

    rows: Tensor  # (n,), among all N
    time: Time
    points: Tensor
    weights: Tensor  # the discount, times the chance of having come so far
    guess: Tensor | None
    totals: Tensor  # (N,), paid so far


def taken(values: Tensor, rows: Tensor) -> Tensor:
    """Select rows, keeping the points fastest in memory."""
    return values.T.index_select(1, rows).T if values.ndim == 2 else values.index_select(0, rows)


@dataclass(frozen=True, eq=False)
class Walk:
    """Follows paths to `end`: the problem's, or if it is steady until most have stopped."""

    problem: Problem
    step: RandomStep
    stops: Stops
    end: float
    knots: tuple[float, ...] = ()
    """Times at which steps end, as the data jump. Each piece gets as many steps."""
    guide: Guide | None = None

    @staticmethod
    def of(problem: Problem) -> "Walk":
        """Return the walk of a backward problem, without a guide."""
        problem = unrolled(problem)
        assert problem.dynamics is not None
        step = RandomStep(problem.dynamics, problem.domain, four_stages=not problem.dynamics.affine)
        return Walk(problem, step, Stops(problem, step), problem.end, knots_of(problem))

    def guided(self, guide: Guide) -> "Walk":
        """Return the same walk with a guide."""
        return replace(self, guide=guide)

    @property
    def exact(self) -> bool:
        """Whether one step has no bias."""
        decay, d = self.problem.decay, self.problem.domain.dimension
        even = decay is None or not (decay.uses_time or any(c < d for c in decay.columns))
        bare = self.problem.source is None and self.stops.exact and self.guide is None
        return self.step.exact and even and bare and not self.problem.steady

    def whole_steps(self, steps: int) -> int:
        """Round up to a number of steps that the pieces between the knots can share."""
        return steps + -steps % max(len(self.knots) - 1, 1)

    def payoffs(self, start: Time, points: Tensor, moves: Moves) -> Tensor:
        """Return what paths pay (N,), given the normals of their steps."""
        visits = self.visits(start, points, moves)
        first = last = next(visits)
        for last in visits:  # noqa: B007 (the last has the totals)
            pass
        return last.totals if first.guess is None else last.totals + first.guess

    def visits(self, start: Time, points: Tensor, moves: Moves) -> Iterator[Visit]:
        """Yield the paths before each step, at the end, and once more when they have paid there."""
        count, stops = len(points), self.stops
        t, aside = start, self.end * ASIDE[points.dtype]
        rows, weights = torch.arange(count, device=points.device), points.new_ones(count)
        totals, here = points.new_zeros(count), self._terms(t, points)
        clearances = self._clearances(t, points)
        for all_normals, times in zip(moves, self._times(start, len(moves), aside), strict=True):
            work.count("walk", len(rows))
            normals = all_normals.T if len(rows) == count else taken(all_normals.T, rows)
            thinned = len(rows) < count
            t, h, later = (
                taken(x, rows) if thinned and isinstance(x, Tensor) else x for x in times
            )
            if self.knots:  # the data may have jumped since the last step
                here, clearances = self._terms(t, points), self._clearances(t, points)
            moved = self._moved(t, h, points, normals, here.push)
            paid, survival, alive = torch.zeros_like(weights), None, None
            if clearances is not None:
                crossing = stops.crossing(clearances, stops.clearances(later, moved), h)
                paid = self._at_walls(t, h, points, moved, here, crossing)
                survival, clearances = crossing.survival, crossing.after
                alive = None if bool(survival.all()) else survival.nonzero()[:, 0]
            yield Visit(rows, t, points, weights, here.guess, totals)
            totals = totals.index_add(0, rows, weights * paid) if stops else totals
            weights = weights if survival is None else weights * survival
            if alive is not None:
                rows, weights, moved = (taken(part, alive) for part in (rows, weights, moved))
                later, h = (taken(x, alive) if isinstance(x, Tensor) else x for x in (later, h))
                here, clearances = here.at(alive), taken(crossing.after, alive)
            t, points, before = later, moved, here
            here, earlier = self._terms(t, points), weights
            if before.decay is not None and here.decay is not None:
                weights = weights * ((before.decay + here.decay) * (-h / 2)).exp()
            if before.source is not None and here.source is not None:
                both = earlier * before.source + weights * here.source
                totals = totals.index_add(0, rows, both * (h / 2))
            if not len(rows):
                break
        yield Visit(rows, t, points, weights, here.guess, totals)
        if self.problem.terminal is not None and len(rows):
            paid = self.problem.terminal(self.end, self.step.confined(points))
            paid = paid if here.guess is None else paid - here.guess
            totals = totals.index_add(0, rows, weights * paid)
        yield Visit(rows, t, points, weights, here.guess, totals)

    def _times(self, start: Time, steps: int, aside: float) -> Iterator[tuple[Time, Time, Time]]:
        """Yield each step's start, length and end. Steps keep a little away from the knots."""
        if not self.knots:
            h = (self.end - start) / steps
            for index in range(1, steps + 1):
                yield start + (index - 1) * h, h, self.end if index == steps else start + index * h
            return
        each = steps // (len(self.knots) - 1)
        for first, last in pairwise(self.knots):
            # A path that starts later all but waits.
            t = _at_least(start, first + aside)
            h = _at_least(last - aside - t, 1e-6 * aside) / each
            for index in range(each):
                yield t + index * h, h, t + (index + 1) * h

    def _clearances(self, t: Time, points: Tensor) -> Tensor | None:
        return self.stops.clearances(t, points) if self.stops else None

    def _terms(self, t: Time, points: Tensor) -> Terms:
        decay, source = self.problem.decay, self.problem.source
        if self.guide is not None:
            return self.guide.terms(t, self.step.confined(points))
        if any(term is not None and term.columns for term in (decay, source)):
            points = self.step.confined(points)
        return Terms(*(None if term is None else term(t, points) for term in (decay, source)))

    def _moved(
        self, t: Time, h: Time, points: Tensor, normals: Tensor, push: Tensor | None
    ) -> Tensor:
        moved = self.step(t, h, points, normals)
        if push is None:
            return moved
        d = push.shape[1]
        axes = moved[:, :d] + push * (h[:, None] if isinstance(h, Tensor) else h)
        return beside(axes, moved[:, d:])

    def _at_walls(
        self, t: Time, h: Time, start: Tensor, stop: Tensor, here: Terms, crossing: Crossing
    ) -> Tensor:
        """Return what a step pays for the chance that it stops, with its source up to there."""
        paid = torch.zeros_like(crossing.survival)
        if here.source is None and all(value.constant == 0 for value in self.stops.values):
            return paid
        rows = (crossing.survival < 1 - UNLIKELY).nonzero()[:, 0]
        crossing, here = Crossing(*(taken(part, rows) for part in crossing)), here.at(rows)
        t, h = (taken(x, rows) if isinstance(x, Tensor) else x for x in (t, h))
        wall, share, points = self.stops.contact(crossing, taken(start, rows), taken(stop, rows))
        values = self.stops.paid(t + share * h, wall, points)
        if self.guide is not None:
            values = values - self.guide.values(t + share * h, points)
        if here.decay is not None:
            values = values * (-here.decay * share * h).exp()
        if here.source is not None:
            values = values + here.source * share * h
        return paid.index_put((rows,), (1 - crossing.survival) * values)


def _at_least(time: Time, least: float) -> Time:
    return time.clamp_min(least) if isinstance(time, Tensor) else max(time, least)
