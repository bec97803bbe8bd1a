"""Finds values that a formula takes on a set of no volume, which no solver would ever meet.

Such a set lies where comparisons are tied, as `x == 0` is. Points are moved onto the ties by
Newton's method, and the formula's values there are compared with those just beside them.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from solver.problem.document import Document, Path
from solver.problem.domain import Domain
from solver.problem.formulas import graph
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.ties import Ties, switches_of, values_at
from solver.validation.probes import SEED, Probe

POINTS, NEIGHBOURS = 128, 48
# Distances in sizes of the box, as powers of ten: what rounding leaves of a tie, and how far
# away the neighbours are.
ROUNDING, NEAREST, FURTHEST = -14, -12, -4
# A value stands out from this multiple of its neighbours' largest.
STANDS_OUT = 1.01

_SOURCE = ("equation", "source")
_MEND = (
    "For a source at a point, use 'equation.point_sources'. Otherwise give the set a width, as "
    "with abs(x - 1) < 0.01."
)


def check_null_sets(
    document: Document, domain: Domain, formulas: Mapping[Path, Formula], probe: Probe
) -> None:
    """Refuse what has a value of its own on no volume. The probe is where they are used."""
    switches = {path: own for path, formula in formulas.items() if (own := switches_of(formula))}
    if not switches or not len(probe.points):
        return
    # Many of a probe's times are at the very start or end, which are moments too.
    during = (probe.times > 0) == (probe.times < probe.times.max())
    values = FormulaList(formulas[path] for path in switches)(probe.times, probe.points)[during]
    seen = dict(zip(switches, (values != 0).any(dim=0).tolist(), strict=True))
    suspects = [
        path
        for path, nodes in switches.items()
        if not seen[path] or any(node.operation in ("eq", "ne") for node in nodes)
    ]
    followed = Ties(node for path in suspects for node in switches[path])
    if not followed.switches:
        return
    ties = _TiedPoints(domain, probe, followed)
    for path in suspects:
        formula = formulas[path]
        tied, beside, untied = ties.values(formula)
        if not seen[path] and not beside.any():
            found, what = tied != 0, "is non-zero only"
        else:
            # Where the other branch is undefined, as in sin(x)/x, the tie guards against that.
            found = (tied > STANDS_OUT * torch.maximum(beside, untied)) & untied.isfinite()
            # A start or a boundary value may well be matched to the other at their edge.
            found &= ~ties.on_edge | (path == _SOURCE)
            what = "takes a value of its own"
        if (found := found & ties.valid).any():
            row = int(found.nonzero()[0])
            place = ties.probe.describe(row, domain, formula.columns, formula.uses_time)
            detail = f"This {what} on a set of no volume or duration, as{place}."
            document.report(path, f"{detail} That would have no effect. {_MEND}")


class _TiedPoints:
    """Points on the ties of some switches. Time is the last of their columns."""

    def __init__(self, domain: Domain, probe: Probe, ties: Ties) -> None:
        self._switches = ties.switches
        self._generator = torch.Generator().manual_seed(SEED)
        rows = torch.randint(len(probe.points), (POINTS,), generator=self._generator)
        points = torch.cat([probe.points, probe.times[:, None]], dim=1)[rows]
        self._low = points.new_tensor([*domain.low, 0.0])
        self._high = points.new_tensor([*domain.high, float(probe.times.max())])
        # A point of a face stays on that face.
        pinned = self._at_ends(points) & (torch.arange(points.shape[1]) < domain.dimension)
        self._sizes = (self._high - self._low) * ~pinned
        self._points = points = ties.projected(points, self._low, self._high, self._sizes)
        self.probe = Probe(points[:, -1], points[:, :-1])
        self.on_edge = (self._at_ends(points) & ~pinned & (self._sizes > 0)).any(dim=1)
        self._around = self._neighbours(NEAREST, FURTHEST)
        self._within = domain.contains(self._around.flatten(0, 1)[:, :-1]).view(NEIGHBOURS, POINTS)
        self.valid = domain.contains(self.probe.points, 10**NEAREST) & self._within.any(dim=0)
        margins = values_at(ties.margins, points)
        noise = (
            (values_at(ties.margins, self._neighbours(ROUNDING, ROUNDING)) - margins).abs().amax(0)
        )
        # Beside a jump the noise is the jump itself, which says nothing of a tie.
        self._snapped = margins.masked_fill(margins.abs() < noise / 2, 0.0)

    def values(self, formula: Formula) -> tuple[Tensor, Tensor, Tensor]:
        """Return |formula| (N,): at the ties, at most beside them, and with `==` never true."""
        first = self._points.shape[1] - 1
        tied, untied = {}, {}
        for index, switch in enumerate(self._switches):
            arguments = (graph.column(first + index), graph.ZERO)[: len(switch.arguments)]
            tied[switch] = graph.apply(switch.operation, *arguments)
            untied[switch] = {"eq": graph.ZERO, "ne": graph.ONE}.get(switch.operation, tied[switch])
        both = FormulaList(Formula(graph.substitute(formula.node, new)) for new in (tied, untied))
        columns = torch.cat([self.probe.points, self._snapped], dim=1)
        at_tie, without = both(self.probe.times, columns).abs().T
        beside = values_at(FormulaList([formula]), self._around)[..., 0].abs().nan_to_num(0.0)
        return at_tie.nan_to_num(0.0), (beside * self._within).amax(dim=0), without

    def _at_ends(self, points: Tensor) -> Tensor:
        return (points == self._low) | (points == self._high)

    def _neighbours(self, nearest: float, furthest: float) -> Tensor:
        """Return (NEIGHBOURS, N, columns + 1), each column moved by a distance of its own."""
        shape = (NEIGHBOURS, *self._points.shape)
        moves = 10 ** (nearest + (furthest - nearest) * self._uniform(*shape)) * self._sizes
        # Far from the origin, a float has no digits for the shortest moves.
        moves = moves.maximum(10**ROUNDING * self._points.abs() * (self._sizes > 0))
        moves = moves * (self._uniform(*shape) - 0.5).sign()
        ahead = self._points + moves
        return torch.where((ahead < self._low) | (ahead > self._high), self._points - moves, ahead)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64)
