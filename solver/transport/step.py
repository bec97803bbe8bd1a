"""One semi-Lagrangian step: the target that a network is fitted to."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from solver.problem import Formula, FormulaList, Problem
from solver.problem.box import Box
from solver.problem.formulas import graph
from solver.tensors import TINY, Field, Random, chunked, rows_of
from solver.transport import survey
from solver.transport.barriers import Barrier, barriers
from solver.transport.characteristics import Flow, Limits
from solver.transport.diffusion import Diffusion
from solver.transport.images import Images
from solver.transport.timing import Timing
from solver.transport.walls import Walls

# A characteristic's error, as a share of the tolerance. The margin is for steep solutions,
# which diffusion makes less likely.
TRACE_SHARE, SMOOTH_TRACE_SHARE = 1e-4, 5e-3
TRACE_TOLERANCES = (1e-12, 5e-6)
# Numbers in the feet of one chunk of points: 32 MB, and a few times that in temporaries.
CHUNK_NUMBERS = 1 << 22
EDGE_POINTS, COST_POINTS = 1024, 64
LARGE_SAMPLE = 1000
# Random paths still go where a density is this share of its peak.
FAVOUR_FLOOR = 0.03
# In half-widths of the box.
GENTLE = 0.25


class Transport:
    """A problem's equation and boundary, as operations on fields and points."""

    def __init__(self, problem: Problem, device: torch.device | str = "cpu") -> None:
        self.problem = problem
        self.box = Box(problem.domain, device)
        self.walls = Walls(problem, self.box)
        self.timing = Timing(problem, self.walls)
        low, high = TRACE_TOLERANCES
        share = TRACE_SHARE if problem.diffusion is None else SMOOTH_TRACE_SHARE
        tolerance = min(max(share * problem.settings.tolerance, low), high)
        self.decay = _total_decay(problem)
        slopes = problem.diffusion is None and self.walls.has_slopes and bool(self.inflow)
        self.reacts = self.decay is not None or problem.source is not None or slopes
        """Whether values change along characteristics."""
        drift = _drift(problem)
        foot = problem.foot if drift is problem.velocity else None
        terms = [term for term in (*drift, self.decay, problem.source) if term is not None]
        travel = survey.longest_travel(terms, self.box, problem.end)
        limits = Limits(tolerance, self.timing.longest_stride, self.timing.stops, travel)
        self.flow = Flow(self.walls, drift, limits, self.decay, problem.source, foot, slopes)
        self.motion = Flow(self.walls, problem.velocity, limits, foot=problem.foot)
        """The flow without decay or source, for moving points."""
        self._costs: dict[tuple[Images, int], int] = {}
        self.diffusion = self._images = None
        if problem.diffusion is not None:
            self.diffusion = Diffusion(problem, self.flow, problem.settings.diffusion_order)
            self._images = Images(problem, self.walls, self.diffusion)

    @cached_property
    def inflow(self) -> list[int]:
        """The sides through which the flow enters at some place and time."""
        return survey.inflow_sides(self.problem, self.walls)

    @cached_property
    def starts_with_jump(self) -> bool:
        """Whether u has a jump at the start, in the domain or against a Dirichlet side."""
        return survey.starts_with_jump(self.problem, self.walls)

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The thin obstacles to diffusion."""
        return barriers(self.problem, self.box)

    def cost(self, start: float, stop: float) -> int:
        """Return the work of one new value, counted in values of the earlier field."""
        if (images := self._images_from(start)) is None or stop == start:
            return 1
        # It changes slowly with the step's length, so similar lengths share one count.
        size = round(2 * math.log2((stop - start) / self.problem.end))
        if (images, size) not in self._costs:
            dt = self.problem.end * min(2 ** (size / 2), 1)
            self._costs[images, size] = images.cost(self._places, dt, dt)
        return self._costs[images, size]

    def smooths_jumps(self, start: float) -> bool:
        """Tell whether a step from this time has data with a jump, and a rule that suits them."""
        return self._images_from(start) is not self._images

    def _images_from(self, start: float) -> Images | None:
        near, timing = 1e-7 * self.problem.end, self.timing
        rough = start == 0 and self._images is not None and self.starts_with_jump
        switched = timing.drives_boundary and any(abs(start - t) <= near for t in timing.switches)
        if self._images is not None and (rough or switched):
            return self._jump_images or self._images
        return self._images

    @cached_property
    def _jump_images(self) -> Images | None:
        diffusion = Diffusion(self.problem, self.flow, self.problem.settings.diffusion_order, True)
        return Images(self.problem, self.walls, diffusion) if diffusion.for_jumps else None

    @cached_property
    def _places(self) -> Tensor:
        return self.problem.domain.sample(COST_POINTS, 0, self.box.low.device)

    def initial(self, points: Tensor) -> Tensor:
        """Return the initial condition at points (N, columns)."""
        return self.problem.initial(0.0, self.problem.domain.wrap(points))

    def step(self, field: Field, start: float, stop: float, negligible: float = 0.0) -> Field:
        """Return the solution at time `stop`, given that it is `field` at `start`.

        To save work, the step may make an RMS error that is `negligible`.
        """
        if stop == start:
            return field
        if (images := self._images_from(start)) is None:
            return partial(self._advected, field, start, stop, negligible)
        numbers = len(self.box.low) + 4 + (self.diffusion.numbers_per_foot if self.diffusion else 0)
        rows = max(1, CHUNK_NUMBERS // (self.cost(start, stop) * numbers))
        return partial(
            chunked,
            partial(images.step, field, t=stop, dt=stop - start, quiet=negligible),
            rows=rows,
        )

    def traced(self, stop: float, negligible: float = 0.0) -> Field:
        """Return one step from the initial condition: without diffusion, the true solution."""
        return self.step(self.initial, 0.0, stop, negligible)

    def gentle_step(self) -> float:
        """Return a step in which diffusion spreads over a small part of the widest walled axis."""
        walled = ~self.box.periodic[: self.box.dimension]
        if self.diffusion is None or not walled.any():
            return math.inf
        normals = torch.eye(len(self.box.low), dtype=torch.float64, device=walled.device)
        normals = normals[: self.box.dimension][walled]
        rates = self.diffusion.across(0.0, self._places[:1].expand(len(normals), -1), normals)
        return (
            float(((GENTLE * normals @ self.box.half) ** 2 / (2 * rates))[rates > 0].max())
            if (rates > 0).any()
            else math.inf
        )

    def longest_step(self) -> float:
        """Return the longest step in which diffusion keeps up with flow against a no-flux side."""
        walls, end = self.walls, self.problem.end
        if self.diffusion is None or not (closed := walls.of_kind("no-flux")).any():
            return math.inf
        rng = Random(0, device=self.box.low.device)
        edge = walls.sample(EDGE_POINTS, rng)
        points, normal = edge.point[closed[edge.side]], edge.normal[closed[edge.side]]
        longest = math.inf
        for t in (0.0, end / 3, 2 * end / 3, end) if len(points) else ():
            outflow = (self.motion.terms(t, points) * normal[:, : self.box.dimension]).sum(dim=1)
            times = self.diffusion.across(t, points, normal) / outflow.clamp_min(0) ** 2
            longest = min(longest, float(times[times > 0].min()) if (times > 0).any() else math.inf)
        return longest

    def random_foot(
        self, points: Tensor, t: float, dt: float, field: Field, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """Take one step back along a random path. An error there counts here times the weight.

        `field` is the solution at t - dt. The paths of a density favour where it is large, as
        their weights would otherwise scatter without bound.
        """
        if self.diffusion is None or self._images is None:
            trace = self.flow.trace(points, t, t - dt, self.walls.dirichlet)
            foot = self.box.domain.wrap(self.walls.confined(trace.points))
            return foot, trace.gain * (trace.side < 0)
        feet = self.diffusion.feet(points, t, dt)
        images, factor, _ = self._images.reflected(feet.points.flatten(0, 1), t - dt, dt)
        # Ending a path at a Dirichlet side bounds the error, with less noise than a change of sign.
        weights = feet.weights * factor.clamp_min(0).view_as(feet.weights)
        favour = torch.ones_like(weights)
        if self.problem.conservative:
            favour = field(images).abs().view_as(weights)
            favour += FAVOUR_FLOOR * favour.max() + TINY
        totals = (weights * favour).cumsum(dim=1)
        marks = totals[:, -1:] * rng.uniform(len(points), 1)
        picks = torch.searchsorted(totals, marks).clamp_max(totals.shape[1] - 1)
        chosen = images.view_as(feet.points)[
            torch.arange(len(points), device=rng.device), picks[:, 0]
        ]
        return chosen, totals[:, -1] / favour.gather(1, picks)[:, 0]

    def carried(self, points: Tensor, start: float, stop: float, rng: Random) -> Tensor:
        """Move particles forward in time, and drop those that leave the domain."""
        if self.diffusion is not None:
            noise = rng.normal(len(points), self.diffusion.nodes.shape[1])
            points = self.diffusion.jitter(start, points, stop - start, noise)
        points = self.box.domain.wrap(
            self.motion.trace(points, start, stop, None, coarse=True).points
        )
        return points[~self.walls.outside(points)]

    def _advected(
        self, field: Field, start: float, stop: float, negligible: float, points: Tensor
    ) -> Tensor:
        known = self.problem.foot is not None or self.flow.linear is not None
        closed_form = known and not self.inflow
        ends = None if closed_form else self.walls.dirichlet
        # Jumps in the velocity are slow to cross precisely, which is skipped where u is flat.
        coarse = negligible > 0 and len(points) >= LARGE_SAMPLE and not self.reacts
        trace = self.flow.trace(points, stop, start, ends, coarse)
        if coarse and len(rows := rows_of(trace.rough)):
            change = self._change_nearby(field, trace.points[rows]).norm() / len(points) ** 0.5
            if not change <= negligible or (trace.side[rows] >= 0).any():
                self.flow.refine(trace, rows, points, stop, start, ends)
        values = field(self.box.domain.wrap(self.walls.confined(trace.points)))
        if len(rows := rows_of(trace.side >= 0)):
            contact = self.walls.contact(trace.points[rows], trace.side[rows])
            values[rows] = self.walls.data(trace.times[rows], contact)
        return torch.addcmul(trace.added, trace.gain, values)

    def _change_nearby(self, field: Field, points: Tensor) -> Tensor:
        """Return how much a field changes (N,) within the reach of a coarse trace's error."""
        moves = torch.diag(self.box.half)[: self.box.dimension]
        moves = torch.cat([moves * size for size in (0.1, -0.1, 0.03, -0.03)])
        around = self.walls.confined((points[:, None] + moves).flatten(0, 1))
        low, high = field(self.box.domain.wrap(around)).view(len(points), -1).aminmax(dim=1)
        return high - low


def _total_decay(problem: Problem) -> Formula | None:
    """Return k, and in the conservative form k + div a."""
    terms = [problem.decay] if problem.decay is not None else []
    if problem.conservative:
        terms += [component.derivative(axis) for axis, component in enumerate(problem.velocity)]
    total = Formula.sum(terms)
    return None if total.constant == 0 else total


def _drift(problem: Problem) -> FormulaList:
    """Return a - div D, the velocity of the equation written with D outside the derivatives."""
    entries, d = problem.diffusion, problem.domain.dimension
    if entries is None or all(column >= d for column in entries.columns):
        return problem.velocity
    rows = (
        Formula.sum(problem.diffusivity(i, j).derivative(j) for j in range(d)) for i in range(d)
    )
    pairs = zip(problem.velocity, rows, strict=True)
    return FormulaList(Formula(graph.apply("sub", a.node, row.node)) for a, row in pairs)
