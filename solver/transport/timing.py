"""How a problem's data vary in time. A step that is too long would pass over a brief pulse."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from solver.problem import Formula, FormulaList, Problem
from solver.problem.formulas import graph
from solver.tensors import TINY, Random, bisected
from solver.transport.walls import Walls

Signals = Callable[[Tensor], Tensor]
"""Each datum at each of some places, at times (T,): (T, data, places)."""

# Whole formulas are scanned at many places and some times. Their parts that depend on time alone
# are cheap, and are scanned at very many.
PLACES, INSTANTS, FINE_INSTANTS = 256, 384, 1 << 17
MAX_PARTS, MAX_STOPS = 16, 512
BISECTIONS = 44
# A change that takes less than this share of the run gets stops of its own, so that it need not
# shorten every step.
BRIEF = 1 / 128
# A boundary value's change is faint below this many tolerances of u's deviation.
FAINT = 10
# Times closer than this share of the run count as one.
SIMULTANEOUS = 1e-7


class Timing:
    """Scans the formulas that use `t`."""

    def __init__(self, problem: Problem, walls: Walls) -> None:
        self._problem, self._walls = problem, walls
        self._device = walls.box.low.device
        self.switches: list[float] = []
        """The times at which some datum jumps."""
        self.stops: list[float] = []
        """The times that no stride or step should pass over: switches, and brief changes."""
        self.longest_stride = math.inf
        """The time in which the quickest of the other changes covers its datum's whole range."""
        terms = [*problem.velocity, *(problem.diffusion or ()), problem.decay, problem.source]
        self._terms = [term for term in terms if term is not None and term.uses_time]
        laws = [f for c in walls.conditions for f in (c.value, c.coefficient) if f and f.uses_time]
        # Without diffusion, a boundary value is read at one time and not integrated.
        laws = laws if problem.diffusion is not None or walls.has_slopes else []
        self.drives_boundary = bool(laws)
        if self._terms:
            self._places = problem.domain.sample(PLACES, 0, self._device)
            self._scan(self._inside, INSTANTS)
        if laws:
            self._scan_boundary()
        if parts := _parts_of_time([*self._terms, *laws]):
            origin = walls.box.centre[None]
            self._scan(lambda t: parts(t, origin.expand(len(t), -1))[..., None], FINE_INSTANTS)
        self.switches, gap = _distinct(self.switches, problem.end), SIMULTANEOUS * problem.end
        stops = _distinct(self.stops, problem.end)
        apart = [s for s in stops if all(abs(s - switch) >= gap for switch in self.switches)]
        self.stops = sorted({*self.switches, *apart})

    def _inside(self, times: Tensor) -> Tensor:
        at, points = times.repeat_interleave(PLACES), self._places.repeat(len(times), 1)
        return FormulaList(self._terms)(at, points).view(len(times), PLACES, -1).mT

    def _scan_boundary(self) -> None:
        problem, walls = self._problem, self._walls
        edge = walls.sample(PLACES * len(walls), Random(0, device=self._device))
        driven = [
            c is not None and any(f and f.uses_time for f in (c.value, c.coefficient))
            for c in walls.given
        ]
        rows = edge.side.new_tensor(driven, dtype=torch.bool)[edge.side].nonzero()[:PLACES, 0]
        if not len(rows):
            return

        def signals(times: Tensor) -> Tensor:
            contact, at = edge.rows(rows.repeat(len(times))), times.repeat_interleave(len(rows))
            data = [walls.data(at, contact, c).view(len(times), -1) for c in (False, True)]
            return torch.stack(data, dim=1)

        # A Dirichlet value's changes count only if they could show in the error.
        deviation = problem.initial(0.0, problem.domain.sample(1024, 0, self._device)).std()
        faint = FAINT * problem.settings.tolerance * float(deviation)
        self._scan(signals, INSTANTS, faint if walls.dirichlet.all() else 0.0)

    def _scan(self, signals: Signals, instants: int, faint: float = 0.0) -> None:
        end = self._problem.end
        times = torch.linspace(0, end, instants + 1, dtype=torch.float64, device=self._device)
        parts = torch.split(times, 64 if instants == INSTANTS else 1 << 14)
        values = torch.cat([signals(part) for part in parts]).nan_to_num(0.0, 0.0, 0.0)
        ranges = (values.amax(dim=(0, 2)) - values.amin(dim=(0, 2))).clamp_min(faint)
        ranges = ranges + 1e-9 * values.abs().amax(dim=(0, 2)) + TINY
        changes = (values.diff(dim=0).abs() / ranges[:, None]).flatten(1)
        beside = torch.nn.functional.pad(changes, (0, 0, 1, 1))
        sudden = changes > 8 * torch.maximum(beside[:-2], beside[2:]) + 1e-4
        # An edge that moves reaches each place at a time of its own, and is no switch.
        shared = sudden.sum(dim=1) >= min(values.shape[2], 3)
        if len(cells := shared.nonzero()[:MAX_STOPS, 0]):
            channels = (changes * sudden)[cells].argmax(dim=1)
            self.switches += _located(signals, times[cells], times[cells + 1], channels)

        rates = changes.masked_fill(sudden, 0).amax(dim=1) * instants
        brief = rates > 1 / BRIEF
        if 0 < brief.double().mean() < 0.1:
            # A stop falls wherever the data have changed by another quarter of their range.
            levels = (4 * rates.cumsum(0) / instants + 0.999).floor()
            marks = (levels.diff(prepend=levels.new_zeros(1)) > 0).nonzero()[:, 0]
            if len(marks) < MAX_STOPS:
                last = (2 * marks[-1:] - marks[0] + 1).clamp_max(instants)
                self.stops += times[torch.cat([marks, last])].tolist()
                return
        if rates.max() > 0 and (instants == INSTANTS or brief.any()):
            self.longest_stride = min(self.longest_stride, end / float(rates.max()))


def _parts_of_time(formulas: list[Formula]) -> FormulaList | None:
    """Return the largest parts of some formulas that depend on time alone, and their tests."""
    nodes = graph.ordered(formula.node for formula in formulas)
    largest = [a for node in nodes if node.columns for a in node.arguments]
    parts = [*(n for n in nodes if n.is_condition), *(f.node for f in formulas), *largest]
    found = [n for n in dict.fromkeys(parts) if n.uses_time and not n.columns and n.arguments]
    return FormulaList(map(Formula, found[:MAX_PARTS])) if found else None


def _located(signals: Signals, before: Tensor, after: Tensor, channels: Tensor) -> list[float]:
    """Find by bisection when each channel jumps, between two times."""

    def value(times: Tensor) -> Tensor:
        return signals(times).flatten(1).gather(1, channels[:, None])[:, 0]

    def switched(times: Tensor) -> Tensor:
        now = value(times)
        return (now - old).abs() > (now - new).abs()

    old, new = value(before), value(after)
    return bisected(switched, before, after, BISECTIONS)[1].tolist()


def _distinct(times: list[float], end: float) -> list[float]:
    """Sort times, and drop those that are at the start, at the end or on top of another."""
    kept = [0.0]
    for t in sorted(times):
        if kept[-1] + SIMULTANEOUS * end < t < (1 - SIMULTANEOUS) * end:
            kept.append(t)
    return kept[1:]
