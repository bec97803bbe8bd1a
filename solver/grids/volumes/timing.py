"""How the data vary in time: where they jump, and where a long step would miss a pulse."""

from functools import partial

import numpy as np

from solver.grids.volumes.coefficients import evaluated, step_functions
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.scanning import Stretches, changes, distinct, range_of, ridges
from solver.problem import Formula, Problem
from solver.problem.coupling import data_parts, equations, inner_formulas
from solver.problem.formulas import graph

# A part that depends on time alone is cheap, and is scanned at very many instants. The others are
# scanned at some places.
FINE_INSTANTS, INSTANTS, PLACES = 1 << 16, 1 << 11, 32
MOST_CLOCKS = 16
# Switches closer than this share of the duration are one.
SAME_TIME = 1e-11


def boundary_data(problem: Problem) -> list[Formula]:
    """List the formulas of the conditions. Those of a face are fixed to that face."""
    domain, found = problem.domain, []
    sides = [pair for e in equations(problem) for pair in (*e.faces.items(), (None, e.wall))]
    for face, condition in sides:
        fixed = {}
        if face is not None:
            place = (domain.low, domain.high)[face[1]][face[0]]
            fixed = {graph.column(face[0]): graph.constant(place)}
        formulas = [condition.value, condition.coefficient] if condition else []
        found += [
            f.node if not f.columns else graph.substitute(f.node, fixed) for f in formulas if f
        ]
    return list(map(Formula, data_parts(problem, found)))


def inner_data(problem: Problem) -> list[Formula]:
    """List the formulas of the equations, or their parts without the state, but for constants."""
    found: list[Formula] = []
    for term in (term for each in equations(problem) for term in inner_formulas(each)):
        parts = data_parts(problem, [term.node])
        found += [term] if parts == [term.node] else map(Formula, parts)
    return found


class Timing:
    """Scans the formulas that use `t`."""

    def __init__(self, problem: Problem, terms: list[Formula] | None = None) -> None:
        """By default the `terms` are those of the equation and its conditions."""
        self._end, self._dimension = problem.end, problem.domain.dimension
        if terms is None:
            terms = [f for f in (*inner_data(problem), *boundary_data(problem)) if f.uses_time]
        axes = (1 << self._dimension) - 1
        tests = [n for n in step_functions(terms, True) if n.uses_time and not n.columns & axes]
        self._moved = [Formula(node) for node in tests if node.columns]
        self._switches, self.pulses = np.empty(0), Stretches.joined([])
        if not terms:
            return
        places, times = problem.domain.sample(PLACES, 0).numpy(), self._instants(FINE_INSTANTS)
        # Inner parts come first, so that a test is tried where its argument turns.
        for test in (Formula(node) for node in tests if not node.columns):
            found = changes(partial(_at, test, places[0]), self._with_switches(times))
            self._switches = np.concatenate([self._switches, found])
        pulses = [_pulses(clock, places[:1], times) for clock in _clocks(terms)]
        pulses += [_pulses(f, places, self._instants(INSTANTS)) for f in terms if f.columns]
        low, high, widths = Stretches.joined(pulses)
        # A pulse that switches on and off is a span of its own.
        smooth = np.searchsorted(self.switches(), low - widths / 2) + 2
        kept = (smooth > np.searchsorted(self.switches(), high + widths / 2)) & (widths > 0)
        self.pulses = Stretches((low - widths)[kept], (high + widths)[kept], widths[kept])

    def switches(self, draws: Array | None = None) -> Array:
        """Return when data jump or bend, for all parameters or for any of some draws (D, P)."""
        found = [self._switches]
        for test in self._moved:
            for draw in () if draws is None else draws:
                point = np.concatenate([np.zeros(self._dimension), draw])
                found.append(changes(partial(_at, test, point), self._instants(INSTANTS)))
        return distinct(np.concatenate(found), 0.0, self._end, SAME_TIME * self._end)

    def longest(self, start: float, stop: float) -> float:
        """Return the longest step that can see the data between two times."""
        overlap = (self.pulses.low < stop) & (self.pulses.high > start)
        return float(self.pulses.longest[overlap].min(initial=np.inf))

    def events(self) -> list[float]:
        """Return a time in each pulse and between any two switches, which chance may miss."""
        switches = self.switches()
        sums = np.concatenate([switches[1:] + switches[:-1], self.pulses.low + self.pulses.high])
        ends = [switches[0], switches[-1] + self._end] if len(switches) else []
        return [min(max(float(total) / 2, 0.0), self._end) for total in (*ends, *sums)]

    def telling_times(self, count: int) -> Array:
        """Return times at which to look at the data: in pulses, between switches, and all over."""
        stops = np.concatenate([[0.0], self.switches(), [self._end]])
        brief = np.concatenate([stops[1:] + stops[:-1], self.pulses.low + self.pulses.high]) / 2
        brief = brief[:: -(-2 * len(brief) // count)].clip(0, self._end)
        return np.concatenate([brief, np.linspace(0, self._end, count - len(brief))])

    def _instants(self, count: int) -> Array:
        return np.linspace(0, self._end, count + 1)

    def _with_switches(self, times: Array) -> Array:
        return np.union1d(times, self._switches) if len(self._switches) else times


def _at(formula: Formula, point: Array, times: Array) -> Array:
    return evaluated(formula, times, np.tile(point, (len(times), 1)))


def _pulses(formula: Formula, places: Array, times: Array) -> Stretches:
    lines = np.stack([_at(formula, place, times) for place in places])
    span = range_of(lines)
    return Stretches.joined([ridges(times, line, span) for line in lines])


def _clocks(formulas: list[Formula]) -> list[Formula]:
    """Return the largest parts of some formulas that depend on time alone."""
    roots = [formula.node for formula in formulas]
    parts = [a for node in graph.ordered(roots) if node.columns for a in node.arguments]
    found = [node for node in dict.fromkeys([*roots, *parts]) if node.uses_time and node.arguments]
    return [Formula(node) for node in found if not node.columns][:MOST_CLOCKS]
