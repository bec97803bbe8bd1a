"""Refining the field's lattice, time step and polynomials until it stops changing."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise

import numpy as np

from solver.errors import SolveError
from solver.networks.box import Box
from solver.plasma.evolution import Evolution, Witnesses
from solver.plasma.history import History
from solver.plasma.markers import Marking, Poisson, Record
from solver.plasma.modes import Modes
from solver.plasma.poisson import fourier
from solver.plasma.polynomials import Polynomials
from solver.plasma.survey import FEWEST_NODES, Survey
from solver.tensors import Field

Levels = tuple[int, ...]
"""How often each knob was refined: the lattice's axes, the modes, the degree, the time step."""

MODES, DEGREE, STEP = -3, -2, -1
GROWTH = 1.5
# Bounds on memory and on what is stored: some 300 MB of markers, and 30 MB of history.
MAX_MARKERS, MAX_HISTORY, MAX_STEPS, MAX_NODES, MAX_DEGREE = 4_000_000, 2_000_000, 8000, 300, 24
# The fixed cost of a step, counted in markers.
OVERHEAD = 12_000
# What a marker's step takes for each position, until that has been measured.
USUAL_SECONDS_PER_WORK = 3e-8
MAX_CUTS = 12
# A knob whose error is below this share of the largest one is not worth the time.
MINOR = 0.3
# It would be a half if a shift turned the sign of every part of the error.
SHIFT_FACTOR = 0.75


@dataclass(frozen=True)
class Plan:
    """What the ladder works on."""

    box: Box
    initial: Field
    marking: Callable[[Modes, Sequence[int], int | None], Marking]
    columns: list[int]  # the parameters that the initial condition depends on
    survey: Survey
    times: list[float]  # every level has these, and splits the intervals between them evenly
    fixed_steps: bool


@dataclass(frozen=True)
class Goals:
    """The errors to stay within: an RMS error of u, and one of E as a share of its largest size."""

    u: float
    field: float
    least_field: float  # a size of E below which rounding takes over


class Ladder:
    """Solves for the field at any levels, and climbs to those that meet the goals."""

    def __init__(self, plan: Plan, witnesses: Witnesses, watch: Callable[[], None]) -> None:
        self._plan, self._witnesses, self._watch = plan, witnesses, watch
        self._records: dict[tuple[Levels, int | None], list[Record]] = {}
        self._solved: dict[tuple[Levels, int | None], Evolution] = {}
        self._polynomials = cache(partial(Polynomials, plan.box, plan.columns))
        self._seconds_per_work = self._comparison_seconds = 0.0
        self.knobs = [axis for axis, count in enumerate(plan.survey.counts) if count > 1]
        self.knobs += [MODES] * any(plan.survey.tops) + [DEGREE] * bool(plan.columns) + [STEP]

    def counts(self, levels: Levels) -> tuple[int, ...]:
        """Return the lattice's cells along each axis."""
        pairs = zip(self._plan.survey.counts, levels, strict=False)
        return tuple(round(count * GROWTH**level) for count, level in pairs)

    def polynomials(self, levels: Levels) -> Polynomials:
        """Return the polynomials in the parameters."""
        return self._polynomials(_rung(levels[DEGREE]) if self._plan.columns else 0)

    def times(self, levels: Levels) -> list[float]:
        """Return 0 and the end of each step."""
        parts = _rung(levels[STEP]) + 1
        pairs = pairwise(self._plan.times)
        return [0.0, *(t for a, b in pairs for t in np.linspace(a, b, parts)[1:].tolist())]

    def solved(self, levels: Levels, shifted: int | None = None) -> Evolution:
        """Return the field by Fourier transform. No node is solved twice."""
        if (levels, shifted) not in self._solved:
            records = self._records.setdefault(
                (_turned(levels, DEGREE, -levels[DEGREE]), shifted), []
            )
            if (missing := self._nodes(levels) - len(records)) > 0:
                started = time.monotonic()
                records += self.marched(levels, [fourier] * missing, shifted)
                self._seconds_per_work = (time.monotonic() - started) / self._work(levels, missing)
            self._solved[levels, shifted] = self.joined(levels, records[: self._nodes(levels)])
        return self._solved[levels, shifted]

    def marched(
        self, levels: Levels, solvers: list[Poisson], shifted: int | None = None
    ) -> list[Record]:
        """Solve at the last nodes of the polynomials, with a Poisson solver for each."""
        marking = self._plan.marking(self.modes(levels), self.counts(levels), shifted)
        nodes = self.polynomials(levels).nodes[-len(solvers) :]
        return marking.records(self._plan.initial, nodes, self.times(levels), solvers)

    def modes(self, levels: Levels) -> Modes:
        """Return the modes of the field. Those that the lattice cannot integrate are only noise."""
        tops = [math.ceil(top * GROWTH ** levels[MODES] - 1e-9) for top in self._plan.survey.tops]
        return Modes(self._plan.box, tops)

    def joined(self, levels: Levels, records: list[Record]) -> Evolution:
        """Join the records of all nodes."""
        return Evolution.of(
            self.times(levels), records, self.modes(levels), self.polynomials(levels)
        )

    def rival(self, levels: Levels, knob: int) -> tuple[History, float]:
        """Return the field with one knob changed, and the error at `levels` per difference from it.

        For the time step that is Richardson's factor. Along an axis, half a cell's shift turns
        the sign of the lattice's main error. For the rest no order can be relied on, so the whole
        difference from a coarser level counts.
        """
        if knob >= 0:
            return self.solved(levels, shifted=knob).history, SHIFT_FACTOR
        other = _turned(levels, knob, 1 if knob == STEP and not levels[STEP] else -1)
        ratio = _rung(levels[STEP]) / _rung(other[STEP])
        return self.solved(other).history, 1 / abs(ratio**2 - 1) if knob == STEP else 1.0

    def climbed(self, goals: Goals, deadline: float) -> tuple[Levels, bool]:
        """Refine the worst knob in turn. Also tells whether the deadline cut that short."""
        plan = self._plan
        levels = self._first(deadline - time.monotonic())
        free = [knob for knob in self.knobs if not (knob == STEP and plan.fixed_steps)]
        gaps = {knob: self._gap(levels, knob, goals) for knob in free}
        # On the way up, the other knobs' errors are assumed to stay. At the top that is checked.
        stale: list[int] = []
        while True:
            options = self._options(levels, gaps) if math.hypot(*gaps.values()) > 1 else []
            left = deadline - time.monotonic()
            knob = next((k for k in options if self._seconds(_turned(levels, k, 1)) < left), None)
            if knob is None and not stale:
                return levels, bool(options)
            if knob is None:
                due = stale
            elif knob == MODES and MODES in stale:
                due = [MODES]  # Its error may have been the noise of a coarser lattice.
            else:
                levels, stale = _turned(levels, knob, 1), free
                self._forget_all_but(levels)
                due = [k for k in free if k == knob or (knob == MODES and k >= 0)]
            gaps |= {k: self._gap(levels, k, goals) for k in due}
            stale = [k for k in stale if k not in due]

    def _first(self, seconds: float) -> Levels:
        """Start at the survey's guess, or below it where memory or time are short."""
        plan, d = self._plan, self._plan.box.dimension // 2
        levels = (*[0] * 2 * d, 0, 1, int(not plan.fixed_steps))
        positions = [knob for knob in self.knobs if 0 <= knob < d or knob == MODES]
        cuts = [[DEGREE], *[list(range(d, 2 * d))] * MAX_CUTS, positions]
        for knobs in cuts:
            work = (1 + len(self.knobs)) * self._work(levels, self._nodes(levels))
            if self._fits(levels) and work * d * USUAL_SECONDS_PER_WORK < seconds:
                return levels
            lower = reduce(partial(_turned, by=-1), knobs, levels)
            levels = lower if min(self.counts(lower)[d:]) >= FEWEST_NODES else levels
        if math.prod(self.counts(levels)) > MAX_MARKERS or self._numbers(levels) > 4 * MAX_HISTORY:
            raise SolveError(
                "The field would not fit in memory, as 'initial' has such short waves along the "
                "positions. Smooth it, shorten the positions' ranges, or use fewer parameters."
            )
        return levels

    def _forget_all_but(self, levels: Levels) -> None:
        """Keep only what the rivals of these levels can use."""

        def near(other: Levels) -> bool:
            apart = [abs(a - b) for a, b in zip(levels, other, strict=True)]
            return sum(apart) - apart[DEGREE] <= 1

        self._records = {key: value for key, value in self._records.items() if near(key[0])}
        self._solved = {}

    def _options(self, levels: Levels, gaps: dict[int, float]) -> list[int]:
        """List the knobs that are worth refining and can be, the worst first."""
        noise = math.hypot(*(gap for knob, gap in gaps.items() if knob >= 0))
        gaps = {k: math.sqrt(max(g**2 - noise**2, 0)) if k == MODES else g for k, g in gaps.items()}
        least = MINOR * max(gaps.values())
        worst = sorted(gaps, key=lambda knob: -gaps[knob])
        return [k for k in worst if gaps[k] > least and self._fits(_turned(levels, k, 1))]

    def _gap(self, levels: Levels, knob: int, goals: Goals) -> float:
        """Return one knob's error, as a share of its goal."""
        history, (rival, factor) = self.solved(levels).history, self.rival(levels, knob)
        started = time.monotonic()
        size = max(float(history.field_sizes().max()), goals.least_field)
        field = float(history.minus(rival, self._plan.times).field_sizes().max()) / size
        u, _ = self._witnesses.difference(history, rival, history.times[-1])
        self._comparison_seconds = (time.monotonic() - started) / len(history.times)
        self._watch()
        return factor * max(field / goals.field, u / goals.u)

    def _steps(self, levels: Levels) -> int:
        return (len(self._plan.times) - 1) * _rung(levels[STEP])

    def _work(self, levels: Levels, nodes: int) -> float:
        return self._steps(levels) * (nodes * math.prod(self.counts(levels)) + OVERHEAD)

    def _seconds(self, levels: Levels) -> float:
        """Predict the time to solve at these levels, and then to measure each knob's error."""
        work = self._work(levels, self._nodes(levels)) * (2 + len(self.knobs) / GROWTH)
        comparisons = 4 * len(self.knobs) * self._steps(levels) * self._comparison_seconds
        return work * self._seconds_per_work + comparisons

    def _nodes(self, levels: Levels) -> int:
        columns = len(self._plan.columns)
        return math.comb(columns + _rung(levels[DEGREE]), columns)

    def _numbers(self, levels: Levels) -> int:
        return self._steps(levels) * self._nodes(levels) * len(self.modes(levels))

    def _fits(self, levels: Levels) -> bool:
        return (
            math.prod(self.counts(levels)) <= MAX_MARKERS
            and (self._steps(levels) <= MAX_STEPS or levels[STEP] <= 1)
            and _rung(levels[DEGREE]) <= MAX_DEGREE
            and self._nodes(levels) <= MAX_NODES
            and self._numbers(levels) <= MAX_HISTORY
        )


def _rung(level: int) -> int:
    """Return 0, 1, 2, 3, 4, 6, 9, 14 and so on, for levels from -1."""
    return level + 1 if level < 3 else round(4 * GROWTH ** (level - 3))


def _turned(levels: Levels, knob: int, by: int) -> Levels:
    turned = list(levels)
    turned[knob] += by
    return tuple(turned)
