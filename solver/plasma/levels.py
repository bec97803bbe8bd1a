"""The resolutions at which a field can be solved, and what each of them costs."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from solver.errors import SolveError
from solver.plasma.modes import Modes
from solver.plasma.survey import FEWEST_NODES, Survey
from solver.problem.box import Box

Levels = tuple[int, ...]
"""How often each knob was refined: the lattice's axes, the modes, the degree, the time step."""

MODES, DEGREE, STEP = -3, -2, -1
GROWTH = 1.5
# Bounds on memory and on what is stored: some 700 MB of markers, and 30 MB of history.
MAX_MARKERS, MAX_HISTORY, MAX_STEPS, MAX_NODES, MAX_DEGREE = 8_000_000, 2_000_000, 8000, 300, 50
# The fixed cost of a step, counted in markers.
OVERHEAD = 12_000
# The work of a marker's step for each position, with its share of the comparisons.
MARKER_WORK = 3e-8
MAX_CUTS = 12


@dataclass(frozen=True)
class Resolutions:
    """What levels mean for one problem. At 0 they are the survey's guess."""

    box: Box
    survey: Survey
    columns: list[int]  # the parameters that the initial condition depends on
    coarsest_times: list[float]  # every level splits the intervals between these evenly
    fixed_steps: bool

    @property
    def knobs(self) -> list[int]:
        """Those that make a difference."""
        axes = [axis for axis, count in enumerate(self.survey.counts) if count > 1]
        return axes + [MODES] * any(self.survey.tops) + [DEGREE] * bool(self.columns) + [STEP]

    def counts(self, levels: Levels) -> tuple[int, ...]:
        """Return the lattice's cells along each axis."""
        pairs = zip(self.survey.counts, levels, strict=False)
        return tuple(round(count * GROWTH**level) for count, level in pairs)

    def modes(self, levels: Levels) -> Modes:
        """Return the modes of the field. Those that the lattice cannot integrate are only noise."""
        tops = [math.ceil(top * GROWTH ** levels[MODES] - 1e-9) for top in self.survey.tops]
        return Modes(self.box, tops)

    def degree(self, levels: Levels) -> int:
        """Return the degree of the polynomials in the parameters."""
        return _rung(levels[DEGREE]) if self.columns else 0

    def nodes(self, levels: Levels) -> int:
        """Return the number of parameter values to solve at."""
        return math.comb(len(self.columns) + self.degree(levels), len(self.columns))

    def steps(self, levels: Levels) -> int:
        """Return the number of time steps."""
        return (len(self.coarsest_times) - 1) * _rung(levels[STEP])

    def times(self, levels: Levels) -> list[float]:
        """Return 0 and the end of each step."""
        parts, pairs = _rung(levels[STEP]) + 1, pairwise(self.coarsest_times)
        return [0.0, *(t for a, b in pairs for t in np.linspace(a, b, parts)[1:].tolist())]

    def marker_steps(self, levels: Levels, nodes: int) -> float:
        """Return the steps of markers that a solve at so many nodes is worth."""
        return self.steps(levels) * (nodes * math.prod(self.counts(levels)) + OVERHEAD)

    def fits(self, levels: Levels) -> bool:
        """Tell whether the levels are within the bounds on memory and storage."""
        return (
            math.prod(self.counts(levels)) <= MAX_MARKERS
            and (self.steps(levels) <= MAX_STEPS or levels[STEP] <= 1)
            and self.degree(levels) <= MAX_DEGREE
            and self.nodes(levels) <= MAX_NODES
            and self._stored(levels) <= MAX_HISTORY
        )

    def first(self, allowed: float) -> Levels:
        """Start at the survey's guess, or below it where memory or work are short."""
        d, degree = self.box.dimension // 2, 1
        while _rung(degree) < self.survey.degree:
            degree += 1
        levels = (*[0] * 2 * d, 0, degree, int(not self.fixed_steps))
        positions = [knob for knob in self.knobs if 0 <= knob < d or knob == MODES]
        for knobs in [*[[DEGREE]] * degree, *[list(range(d, 2 * d))] * MAX_CUTS, positions]:
            steps = (1 + len(self.knobs)) * self.marker_steps(levels, self.nodes(levels))
            if self.fits(levels) and steps * d * MARKER_WORK < allowed:
                return levels
            lower = reduce(partial(turned, by=-1), knobs, levels)
            levels = lower if min(self.counts(lower)[d:]) >= FEWEST_NODES else levels
        if math.prod(self.counts(levels)) > MAX_MARKERS or self._stored(levels) > 4 * MAX_HISTORY:
            raise SolveError(
                "The field would not fit in memory, as the positions' ranges hold so many of the "
                "waves that matter. Shorten them, smooth 'initial', or use fewer parameters."
            )
        return levels

    def _stored(self, levels: Levels) -> int:
        return self.steps(levels) * self.nodes(levels) * len(self.modes(levels))


def turned(levels: Levels, knob: int, by: int) -> Levels:
    """Return the levels with one knob changed."""
    changed = list(levels)
    changed[knob] += by
    return tuple(changed)


def _rung(level: int) -> int:
    """Return 0, 1, 2, 3, 4, 6, 9, 14 and so on, for levels from -1."""
    return level + 1 if level < 3 else round(4 * GROWTH ** (level - 3))
