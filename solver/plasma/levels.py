"""The resolutions at which a field can be solved, and what each of them costs."""

import math
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from solver.errors import SolveError
from solver.plasma.modes import Modes
from solver.plasma.polynomials import Polynomials
from solver.plasma.survey import FEWEST_NODES, Survey
from solver.problem.box import Box

Levels = tuple[int, ...]
"""A level of refinement for each direction: the lattice's axes, and then these three."""

MODES, DEGREE, STEP = -3, -2, -1
# Each level is this much finer than the one before.
GROWTH = 1.5
# Bounds on memory and on what is stored: some 700 MB of markers, and 30 MB of history.
MAX_MARKERS, MAX_HISTORY, MAX_STEPS, MAX_NODES, MAX_DEGREE = 8_000_000, 2_000_000, 8000, 300, 50
# The fixed cost of a step, counted in markers.
OVERHEAD = 12_000
# The work of a marker's step for each position, with its share of the comparisons.
MARKER_WORK = 3e-8
# To fit the budget, the first lattice may lose up to so many levels along the velocities.
MAX_CUTS = 12


@dataclass(frozen=True)
class Discretisation:
    """The lattice, modes, polynomials and time steps of one solve of the field."""

    counts: tuple[int, ...]  # of the lattice's cells along each axis
    modes: Modes
    polynomials: Polynomials
    times: list[float]
    shifted: int | None = None  # an axis along which the lattice is moved by half a cell
    widened: bool = False  # whether the lattice goes on beyond the velocity box


class Resolutions:
    """What levels mean for one problem. At 0 they are the survey's guess."""

    def __init__(self, box: Box, survey: Survey, columns: list[int], times: list[float]) -> None:
        """`columns` are the parameters in u. Every level splits the steps in `times` evenly."""
        self.box, self.survey, self.columns, self.coarsest_times = box, survey, columns, times
        self._polynomials = cache(partial(Polynomials, box, columns))
        axes = [axis for axis, count in enumerate(survey.counts) if count > 1]
        self.directions = axes + [MODES] * any(survey.tops) + [DEGREE] * bool(columns) + [STEP]
        """Those in which refining makes a difference."""

    def at(self, levels: Levels) -> Discretisation:
        """Return the discretisation at some levels."""
        parts, pairs = _whole_number(levels[STEP]) + 1, pairwise(self.coarsest_times)
        times = [0.0, *(t for a, b in pairs for t in np.linspace(a, b, parts)[1:].tolist())]
        polynomials = self._polynomials(self.degree(levels))
        return Discretisation(self.counts(levels), self.modes(levels), polynomials, times)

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
        return _whole_number(levels[DEGREE]) if self.columns else 0

    def nodes(self, levels: Levels) -> int:
        """Return the number of parameter values to solve at."""
        return math.comb(len(self.columns) + self.degree(levels), len(self.columns))

    def steps(self, levels: Levels) -> int:
        """Return the number of time steps."""
        return (len(self.coarsest_times) - 1) * _whole_number(levels[STEP])

    def marker_steps(self, levels: Levels, nodes: int, markers: int | None = None) -> float:
        """Return the size of a solve at so many nodes, by default with the lattice's markers."""
        return self.steps(levels) * (nodes * (markers or math.prod(self.counts(levels))) + OVERHEAD)

    def fits(self, levels: Levels) -> bool:
        """Tell whether the levels are within the bounds on memory and storage."""
        return (
            math.prod(self.counts(levels)) <= MAX_MARKERS
            and (self.steps(levels) <= MAX_STEPS or levels[STEP] <= 1)
            and self.degree(levels) <= MAX_DEGREE
            and self.nodes(levels) <= MAX_NODES
            and self._stored(levels) <= MAX_HISTORY
        )

    def first(self, allowed: float, fixed_steps: bool) -> Levels:
        """Start at the survey's guess, or below it where memory or work are short."""
        d, degree = self.box.dimension // 2, 1
        while _whole_number(degree) < self.survey.degree:
            degree += 1
        levels = (*[0] * 2 * d, 0, degree, int(not fixed_steps))
        positions = [each for each in self.directions if 0 <= each < d or each == MODES]
        # What to coarsen, in this order, until the first solves are affordable.
        cuts = [[DEGREE]] * degree + [list(range(d, 2 * d))] * MAX_CUTS + [positions]
        for directions in cuts:
            steps = (1 + len(self.directions)) * self.marker_steps(levels, self.nodes(levels))
            if self.fits(levels) and steps * d * MARKER_WORK < allowed:
                return levels
            lower = levels
            for direction in directions:
                lower = finer(lower, direction, -1)
            levels = lower if min(self.counts(lower)[d:]) >= FEWEST_NODES else levels
        if math.prod(self.counts(levels)) > MAX_MARKERS or self._stored(levels) > 4 * MAX_HISTORY:
            raise SolveError(
                "The field would not fit in memory, as the positions' ranges hold so many of the "
                "waves that matter. Shorten them, smooth 'initial', or use fewer parameters."
            )
        return levels

    def _stored(self, levels: Levels) -> int:
        return self.steps(levels) * self.nodes(levels) * len(self.modes(levels))


def finer(levels: Levels, direction: int, by: int = 1) -> Levels:
    """Return the levels raised in one direction, or lowered if `by` is negative."""
    changed = list(levels)
    changed[direction] += by
    return tuple(changed)


def _whole_number(level: int) -> int:
    """Return 0, 1, 2, 3, 4, 6, 9, 14 and so on, for levels from -1."""
    return level + 1 if level < 3 else round(4 * GROWTH ** (level - 3))
