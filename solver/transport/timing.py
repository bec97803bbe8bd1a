"""How a problem's data vary in time. A step that is too long would pass over a brief pulse."""

import math
from functools import cached_property

import torch
from torch import Tensor

from solver.problem import Formula, Problem
from solver.tensors import TINY, Random
from solver.transport.walls import Walls

PLACES = 48
INSTANTS = 2048
BISECTIONS = 40
MAX_SWITCHES = 256
# A stride or a step may span this many times the quickest change of the data.
SPAN = 1.0
# A boundary value's change is faint below this many tolerances of u's deviation.
FAINT = 10
# The start clashes with a boundary value if they differ by this share of the data's deviation.
CLASH = 0.05
# It has a jump if it changes by this share of its range over about this many half-widths.
STEEP, NEIGHBOURING = 0.3, 2e-3
INFLOW_PLACES, INFLOW_INSTANTS = 2048, 16
# A speed across a side below this share of the largest speed is rounding error.
GRAZING = 1e-7


class Timing:
    """Scans the formulas that use `t`, at a few places and many times."""

    def __init__(self, problem: Problem, walls: Walls) -> None:
        self._problem, self._walls = problem, walls
        rng = Random(0, device=walls.box.low.device)
        terms = [*problem.velocity, *(problem.diffusion or ()), problem.decay, problem.source]
        self._terms: list[Formula] = [t for t in terms if t is not None and t.uses_time]
        laws = [f for c in walls.conditions for f in (c.value, c.coefficient) if f is not None]
        self._edge = None
        if problem.diffusion is not None and any(formula.uses_time for formula in laws):
            self._edge = walls.sample(PLACES, rng)
        self._places = problem.domain.sample(PLACES if self._terms else 0, 0, rng.device)
        self.switches: list[float] = []
        """The times at which some datum jumps."""
        self.longest_stride = math.inf
        """The time in which the quickest datum changes by its whole range, or a pulse lasts."""
        if self._terms or self._edge is not None:
            self._scan()

    @cached_property
    def jumps(self) -> list[float]:
        """The times just after which u has a jump, in the domain or against a Dirichlet side."""
        problem, walls = self._problem, self._walls
        points = problem.domain.sample(INFLOW_PLACES * 4, 0, walls.box.low.device)
        values = problem.initial(0.0, points)
        shift = (
            NEIGHBOURING * walls.box.half * Random(0, device=points.device).normal(*points.shape)
        )
        beside = problem.initial(0.0, walls.box.wrap_points(walls.confined(points + shift)))
        change = (beside - values).nan_to_num(0.0).abs().max()
        rough = bool(change > STEEP * (values.max() - values.min()))
        if not walls.dirichlet.any():
            return [0.0] * rough
        edge = walls.sample(4 * PLACES, Random(0, device=points.device))
        edge = edge.rows(walls.dirichlet[edge.side])
        inner, outer = problem.initial(0.0, edge.point), walls.data(1e-9 * problem.end, edge)
        least = CLASH * torch.cat([values[:PLACES], outer]).std()
        rough = rough or bool(((inner - outer).abs() > least + 1e-12 * outer.abs()).any())
        return [0.0] * rough + (self.switches if self._edge is not None else [])

    @cached_property
    def inflow(self) -> list[int]:
        """The sides through which the flow enters at some place and time."""
        walls, problem = self._walls, self._problem
        if not len(walls):
            return []
        rng = Random(0, device=walls.box.low.device)
        edge, d = walls.sample(INFLOW_PLACES, rng), problem.domain.dimension
        inner = problem.domain.sample(INFLOW_PLACES // 8, 0, rng.device)
        half, normal = walls.box.half[:d], edge.normal[:, :d]
        enters = torch.zeros_like(edge.side, dtype=torch.bool)
        for _ in range(INFLOW_INSTANTS if problem.velocity.uses_time else 1):
            times = problem.end * rng.uniform(len(edge.side))
            usual = problem.velocity(problem.end * rng.uniform(len(inner)), inner) / half
            across = (problem.velocity(times, edge.point) * normal).sum(dim=1)
            enters |= across < -GRAZING * usual.abs().max() * (normal * half).norm(dim=1)
        return sorted(set(edge.side[enters].tolist()))

    def _signals(self, times: Tensor) -> Tensor:
        """Return each datum at each place: (times, data, places)."""
        count, signals = len(times), []
        if self._terms:
            at, points = times.repeat_interleave(PLACES), self._places.repeat(count, 1)
            signals += [term(at, points).view(count, -1) for term in self._terms]
        if (edge := self._edge) is not None:
            rows = torch.arange(PLACES, device=times.device).repeat(count) % len(edge.side)
            contact = edge.rows(rows)
            at = times.repeat_interleave(PLACES)
            signals += [self._walls.data(at, contact, c).view(count, -1) for c in (False, True)]
        return torch.stack(signals, dim=1).nan_to_num(0.0, 0.0, 0.0)

    def _scan(self) -> None:
        end = self._problem.end
        times = torch.linspace(
            0, end, INSTANTS + 1, dtype=torch.float64, device=self._places.device
        )
        signals = torch.cat([self._signals(part) for part in torch.split(times, 256)])
        ranges = (signals.amax(dim=(0, 2)) - signals.amin(dim=(0, 2)))[:, None]
        ranges = ranges + 1e-9 * signals.abs().amax(dim=(0, 2))[:, None] + TINY
        if self._edge is not None:
            # A boundary value's changes count only if they could show in the error.
            initial = self._problem.initial(0.0, self._problem.domain.sample(1024, 0, times.device))
            faint = FAINT * self._problem.settings.tolerance * initial.std()
            ranges[-2] = ranges[-2].clamp_min(faint * self._walls.dirichlet.all())
        changes = (signals.diff(dim=0).abs() / ranges).flatten(1)
        # A jump of one datum at every place at once is a switch. A moving edge is not.
        sizes = changes.amax(dim=1)
        beside = torch.nn.functional.pad(changes, (0, 0, 1, 1))
        sudden = changes > 8 * torch.maximum(beside[:-2], beside[2:]) + 1e-4
        suspects = (sizes * sudden.any(dim=1)).topk(MAX_SWITCHES)
        cells = suspects.indices[suspects.values > 0].sort().values
        if len(cells):
            self._locate(times[cells], times[cells + 1], (changes * sudden)[cells].argmax(dim=1))
        quickest = float(changes.masked_fill(sudden, 0).max())
        if quickest > 0:
            self.longest_stride = SPAN * end / (INSTANTS * quickest)
        if self._terms and len(self.switches) > 1:
            gaps = [b - a for a, b in zip(self.switches, self.switches[1:], strict=False)]
            self.longest_stride = min(self.longest_stride, max(2 * min(gaps), end / INSTANTS))

    def _locate(self, before: Tensor, after: Tensor, channel: Tensor) -> None:
        def value(times: Tensor) -> Tensor:
            return self._signals(times).flatten(1).gather(1, channel[:, None])[:, 0]

        old, new = value(before), value(after)
        for _ in range(BISECTIONS):
            middle = (before + after) / 2
            now = value(middle)
            switched = (now - old).abs() > (now - new).abs()
            before, after = (
                torch.where(switched, before, middle),
                torch.where(switched, middle, after),
            )
        self.switches = after.tolist()
