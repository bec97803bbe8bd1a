"""Characteristics, each with its own error control, and what a value gains along them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import torch
from torch import Tensor

from solver.errors import SolveError
from solver.problem import Formula, FormulaList
from solver.tensors import TINY, bisected, rows_of
from solver.transport.dormand_prince import Stride, stride
from solver.transport.linear import LinearFlow
from solver.transport.stride_control import SEVERE, StrideControl
from solver.transport.walls import Walls

CHUNK = 32768
MAX_STRIDES = 20_000
# Places along a stride at which it is checked for leaving the domain.
CHECKPOINTS = 4
BISECTIONS = 12
# In half-widths of the box. It keeps the checkpoints close enough to meet an obstacle.
MAX_TRAVEL_NEAR_WALL = 0.25
# Formulas are continued this many half-widths beyond the box. Further out, one like x^3 would
# throw a foot to infinity.
REACH = 1.0
# Keeps the rates finite, so that a gain which overflows ends its trace and shows in the result.
MAX_LOG_GAIN = 600.0


@dataclass(frozen=True)
class Trace:
    """Where characteristics end. u at a start is `gain` times u at its end, plus `added`."""

    points: Tensor  # (N, columns), not wrapped
    times: Tensor  # (N,)
    side: Tensor  # (N,): the side at which it stopped early, or -1
    gain: Tensor  # (N,)
    added: Tensor  # (N,)
    rough: Tensor  # (N,): whether it met the boundary or a jump in the velocity


@dataclass(frozen=True)
class Limits:
    """What bounds a stride."""

    tolerance: float  # its error, in half-widths of the box
    longest: float  # its time
    stops: Sequence[float]  # times that it may not pass
    travel: Tensor | None  # (dimension,): how far it may go


class Flow:
    """Follows dx/dt = velocity, and integrates the decay and the source on the way."""

    def __init__(
        self,
        walls: Walls,
        velocity: FormulaList,
        limits: Limits,
        decay: Formula | None = None,
        source: Formula | None = None,
        foot: FormulaList | None = None,
        wall_slopes: bool = False,
    ) -> None:
        """With `wall_slopes`, a Neumann or Robin side changes a value that slides along it."""
        self.walls, self.box, self.tolerance = walls, walls.box, limits.tolerance
        self._wall_slopes = wall_slopes
        self._reacts = decay is not None or source is not None or wall_slopes
        reactions = [decay or Formula.of(0.0), source or Formula.of(0.0)] if self._reacts else []
        self._terms = FormulaList([*velocity, *reactions])
        self._columns = len(self.box.low)
        self._foot = None if self._reacts else foot
        self._limits = limits
        self._steady_decay = decay.constant if decay is not None else 0.0
        closed_form = source is None and not wall_slopes and self._steady_decay is not None
        self.linear = LinearFlow.of(velocity, self.box) if closed_form else None
        self._reach = (self.box.low - REACH * self.box.half, self.box.high + REACH * self.box.half)
        self._slack = 100 * limits.tolerance
        axes = set(range(self.box.dimension))
        self.uniform = not axes & self._terms.columns
        """Whether every point of the axes has the same motion, decay and source."""
        self._wraps = any(self.box.domain.periodic[column] for column in self._terms.columns)

    def trace(
        self, points: Tensor, start: float, stop: float, ends: Tensor | None, coarse: bool = False
    ) -> Trace:
        """Follow points (N, columns) from time `start` to `stop`, backward or forward.

        They end at the sides marked in `ends` (S,) and slide along the others, which is what a
        zero gradient means where the flow enters. Without `ends` there is no boundary. A `coarse`
        trace steps over jumps in the velocity, so its rough rows are only near the truth.
        """
        ends = ends if len(self.walls) else None
        parts = [
            self._trace(part, start, stop, ends, coarse) for part in torch.split(points, CHUNK)
        ]
        return Trace(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Trace)))

    def refine(
        self,
        trace: Trace,
        rows: Tensor,
        points: Tensor,
        start: float,
        stop: float,
        ends: Tensor | None,
    ) -> None:
        """Trace some rows of a coarse trace again, precisely."""
        if len(rows):
            precise = self.trace(points[rows], start, stop, ends)
            for field in fields(Trace):
                getattr(trace, field.name)[rows] = getattr(precise, field.name)

    def terms(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Return the velocity, then any decay and source. Outside, they continue if they can."""
        points = self.box.domain.wrap(points) if self._wraps else points
        if not self.uniform and self.walls.flat:
            points = points.clamp(*self._reach)
        terms = self._terms(t, points)
        if not math.isfinite(terms.sum()):
            rows = rows_of(~terms.isfinite().all(dim=1))
            times = t[rows] if isinstance(t, Tensor) else t
            terms[rows] = self._terms(times, self.walls.confined(points[rows]))
            terms = terms.nan_to_num(0.0, 0.0, 0.0)
        return terms

    def _trace(
        self, points: Tensor, start: float, stop: float, ends: Tensor | None, coarse: bool
    ) -> Trace:
        # A state is a point, then the logarithm of its gain and what has been added.
        states = torch.nn.functional.pad(points, (0, 2 * self._reacts)).clone()
        times = torch.full_like(states[:, 0], stop)
        side = torch.full_like(times, -1, dtype=torch.long)
        rough = torch.zeros_like(side, dtype=torch.bool)
        if ends is None and self.linear is not None:
            states[:, : self._columns] = self.linear.moved(points, stop - start)
            if self._reacts:
                states[:, -2] = -abs(stop - start) * (self._steady_decay or 0.0)
        elif stop != start:
            result = Trace(states, times, side, times, times, rough)
            for begin, end in self._pieces(start, stop):
                self._follow(result, begin, end, ends, coarse)
        gain, added = torch.ones_like(times), torch.zeros_like(times)
        if self._reacts:
            gain, added = states[:, -2].exp(), states[:, -1]
        return Trace(states[:, : self._columns], times, side, gain, added, rough)

    def _pieces(self, start: float, stop: float) -> list[tuple[float, float]]:
        """Split a trace at the stops. Each piece keeps just clear of them, and so of any jump."""
        gap = (stop - start) * 1e-11
        low, high = sorted((start - 2 * gap, stop + 2 * gap))
        stops = sorted((t for t in self._limits.stops if low < t < high), reverse=stop < start)
        if not stops:
            return [(start, stop)]
        pieces = [(a + gap, b - gap) for a, b in pairwise([start, *stops, stop])]
        return [(a, b) for a, b in pieces if (b - a) / gap > 4]

    def _follow(
        self, result: Trace, start: float, stop: float, ends: Tensor | None, coarse: bool
    ) -> None:
        """Advance the states in `result.points`, and write each one back when it has finished."""
        span, sign = abs(stop - start), math.copysign(1, stop - start)
        if not len(active := rows_of(result.side < 0)):
            return
        here, left = result.points[active], torch.full_like(result.times[active], span)
        control = StrideControl(left, span, self._limits.longest, coarse)
        for _ in range(MAX_STRIDES):
            length = control.propose(left)
            sliding = None
            if ends is not None:
                sliding = (self.walls.depths(here[:, : self._columns]) > -self._slack) & ~ends
            step, error = self._stride(stop - sign * left, here, sign * length, sliding)
            good = control.judge(length, error, left)
            finished = good & (length == left)
            if ends is not None and sliding is not None:
                rows, part, met = self._meet_walls(step, good, sliding)
                # Only now, or a path along one side would never be seen to cross another.
                if len(slid := rows_of(sliding.any(dim=1))):
                    places = step.end[slid, : self._columns]
                    step.end[slid, : self._columns] = self.walls.confined(places)
                length[rows] *= part
                finished[rows] = ends[met] | (length[rows] >= left[rows])
                result.rough[active[rows]] = True
                result.side[active[rows]] = torch.where(ends[met], met, -1)
            here, left = torch.where(good[:, None], step.end, here), left - length * good
            if len(rows := rows_of(finished)):
                done = active[rows]
                result.points[done], result.times[done] = here[rows], stop - sign * left[rows]
                result.rough[done] |= control.rough[rows]
                if len(rows) == len(active):
                    return
                rest = rows_of(~finished)
                here, left, active = here[rest], left[rest], active[rest]
                control.keep(rest)
        raise SolveError(
            "A characteristic needs too many steps: the velocity is singular, or turns too "
            "often. Smooth 'equation.velocity', or shorten 'time.end'."
        )

    def _stride(
        self, t: Tensor, state: Tensor, length: Tensor, sliding: Tensor | None
    ) -> tuple[Stride, Tensor]:
        """Take one stride, and return it with its error (N,) as a multiple of the tolerance.

        `sliding` (N, S) marks the sides that each point is on, if there is a boundary.
        """
        d, columns, direction = self.box.dimension, self._columns, float(length[0].sign())
        on_wall = None if sliding is None else sliding.nonzero()

        def rate(at: Tensor, values: Tensor) -> Tensor:
            terms = self.terms(at if self._terms.uses_time else 0.0, values[:, :columns])
            rates = terms
            if values.shape[1] > d:
                rates = torch.nn.functional.pad(terms[:, :d], (0, values.shape[1] - d))
            if self._reacts:
                rates[:, -2] = -direction * terms[:, d]
                gain = values[:, -2].clamp_max(MAX_LOG_GAIN).exp()
                rates[:, -1] = direction * gain * terms[:, d + 1]
            if on_wall is not None and len(on_wall):
                self._slide(at, values, direction, rates, *on_wall.T)
            return rates

        if self._foot is not None and direction < 0 and sliding is None:
            wrapped = self.box.domain.wrap(state)
            feet = self._foot(t, wrapped, dt=-length) + (state - wrapped)[:, :d]
            end = torch.cat([feet, state[:, d:]], dim=1)
            return Stride(state, end, length[:, None], state[None]), torch.zeros_like(t)
        step = stride(rate, t, state, length)
        errors = step.error().abs_()
        error = (errors[:, :d] / self.box.half[:d]).amax(dim=1)
        if self._reacts:
            size = step.end[:, -1].nan_to_num(0.0, 0.0, 0.0).abs().max().clamp_min(TINY)
            error = torch.maximum(error, errors[:, -2] + errors[:, -1] / size)
        error = error / self.tolerance
        if sliding is not None and len(self.walls) > self.walls.flat:
            travel = ((step.end - state)[:, :d] / self.box.half[:d]).norm(dim=1)
            error = torch.maximum(error, (travel / MAX_TRAVEL_NEAR_WALL) ** 5)
        if self._limits.travel is not None:
            travel = ((step.end - state)[:, :d].abs() / self._limits.travel).amax(dim=1)
            error = torch.maximum(error, (travel**5).clamp_max(SEVERE))
        return step, error.nan_to_num(1e9, 1e9)

    def _slide(
        self,
        t: Tensor,
        states: Tensor,
        direction: float,
        rates: Tensor,
        rows: Tensor,
        sides: Tensor,
    ) -> None:
        """Take the outward motion out of the rates of some rows, each on its side."""
        d = self.box.dimension
        contact = self.walls.contact(states[rows, : self._columns], sides)
        normal = contact.normal[:, :d]
        outward = direction * (direction * (rates[rows, :d] * normal).sum(dim=1)).clamp_min(0)
        rates[:, :d].index_add_(0, rows, -outward[:, None] * normal)
        if self._wall_slopes:
            # The motion taken out, times du/dn = value - coefficient * u, acts as a source.
            value, coefficient = (self.walls.data(t[rows], contact, c) for c in (False, True))
            rates[:, -2].index_add_(0, rows, -outward * coefficient)
            rates[:, -1].index_add_(0, rows, outward * states[rows, -2].exp() * value)

    def _meet_walls(
        self, step: Stride, good: Tensor, sliding: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Cut short the good strides that reach a side, by changing `step.end`.

        Returns their rows, the fraction of the stride that each made, and the side that it met.
        """
        walls, columns = self.walls, self._columns
        near = good
        if len(walls) == walls.flat:
            reach = 1.5 * (step.slopes.abs().amax(dim=0) * step.length.abs())[:, :columns]
            beyond = (step.start[:, :columns] - self.box.centre).abs() + reach > self.box.half
            near = good & (beyond & ~self.box.periodic).any(dim=1)
        rows = rows_of(near)
        path, after = step.path(rows), torch.full_like(step.length[rows], 2.0)
        for checkpoint in range(CHECKPOINTS if len(rows) else 0, 0, -1):
            places = path(checkpoint / CHECKPOINTS)[:, :columns]
            if len(out := rows_of(walls.outside(places))):
                crossed = (walls.depths(places[out]) > self._slack) & ~sliding[rows[out]]
                after[out[crossed.any(dim=1)]] = checkpoint / CHECKPOINTS
        leaves = after[:, 0] <= 1
        rows, after = rows[leaves], after[leaves]
        if not len(rows):
            return rows, after[:, 0], rows
        path, before = step.path(rows), after - 1 / CHECKPOINTS
        others = (walls.depths(path(after)[:, :columns]) <= self._slack) | sliding[rows]

        def deepest(fraction: Tensor) -> tuple[Tensor, Tensor]:
            depths = walls.depths(path(fraction)[:, :columns]).masked_fill(others, -torch.inf)
            depth, side = depths.max(dim=1, keepdim=True)
            return depth, side[:, 0]

        before, after = bisected(lambda s: deepest(s)[0] > 0, before, after, BISECTIONS)
        (inside, _), (outside, met) = deepest(before), deepest(after)
        share = (inside / (inside - outside)).nan_to_num(0.0).clamp(0, 1)
        fraction = torch.lerp(before, after, share)
        end = path(fraction)
        end[:, :columns] = walls.confined(walls.contact(end[:, :columns], met).point)
        step.end[rows] = end
        return rows, fraction[:, 0], met
