"""One semi-Lagrangian step: the target that a network is fitted to."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from solver.networks.box import Box
from solver.problem import Formula, FormulaList, Problem
from solver.problem.formulas import graph
from solver.tensors import Field, Random, chunked, rows_of
from solver.transport.characteristics import Flow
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
        slopes = problem.diffusion is None and self.walls.has_slopes and bool(self.timing.inflow)
        self.reacts = self.decay is not None or problem.source is not None or slopes
        """Whether values change along characteristics."""
        drift, longest = _drift(problem), self.timing.longest_stride
        foot = problem.foot if drift is problem.velocity else None
        self.flow = Flow(
            self.walls, drift, tolerance, self.decay, problem.source, foot, longest, slopes
        )
        self.motion = Flow(
            self.walls, problem.velocity, tolerance, foot=problem.foot, longest=longest
        )
        """The flow without decay or source, for moving points."""
        self.negligible = 0.0
        """An RMS error in u that a step may make to save work."""
        self._costs: dict[tuple[Images, int], int] = {}
        self.diffusion = self._images = None
        if problem.diffusion is not None:
            self.diffusion = Diffusion(problem, self.flow, problem.settings.diffusion_order)
            self._images = Images(problem, self.walls, self.diffusion)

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
        near = 1e-7 * self.problem.end
        if self._images is not None and any(abs(start - t) <= near for t in self.timing.jumps):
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

    def step(self, field: Field, start: float, stop: float) -> Field:
        """Return the solution at time `stop`, given that it is `field` at `start`."""
        if stop == start:
            return field
        if (images := self._images_from(start)) is None:
            return partial(self._advected, field, start, stop)
        rows = max(1, CHUNK_NUMBERS // (self.cost(start, stop) * (len(self.box.low) + 4)))
        return partial(
            chunked,
            partial(images.step, field, t=stop, dt=stop - start, quiet=self.negligible),
            rows=rows,
        )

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
        self, points: Tensor, t: float, dt: float, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """Take one step back along a random path. An error there counts here times the weight."""
        assert self.diffusion is not None
        assert self._images is not None
        noise = rng.normal(len(points), self.diffusion.nodes.shape[1])
        feet = self.diffusion.feet(points, t, dt, noise)
        images, factor, _ = self._images.reflected(feet.points[:, 0], t - dt, dt)
        # Ending a path at a Dirichlet side bounds the error, with less noise than a change of sign.
        return images, feet.weights[:, 0] * factor.clamp(0, 2)

    def carried(self, points: Tensor, start: float, stop: float, rng: Random) -> Tensor:
        """Move particles forward in time, and drop those that leave the domain."""
        if self.diffusion is not None:
            noise = rng.normal(len(points), self.diffusion.nodes.shape[1])
            points = self.diffusion.jitter(start, points, stop - start, noise)
        points = self.box.domain.wrap(
            self.motion.trace(points, start, stop, None, coarse=True).points
        )
        return points[~self.walls.outside(points)]

    def _advected(self, field: Field, start: float, stop: float, points: Tensor) -> Tensor:
        known = self.problem.foot is not None or self.flow.linear is not None
        closed_form = known and not self.timing.inflow
        ends = None if closed_form else self.walls.dirichlet
        # Jumps in the velocity are slow to cross precisely, which is skipped where u is flat.
        coarse = self.negligible > 0 and len(points) >= LARGE_SAMPLE and not self.reacts
        trace = self.flow.trace(points, stop, start, ends, coarse)
        if coarse and len(rows := rows_of(trace.rough)):
            change = self._change_nearby(field, trace.points[rows]).norm() / len(points) ** 0.5
            if not change <= self.negligible or (trace.side[rows] >= 0).any():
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
        low, high = field(self.box.wrap_points(around)).view(len(points), -1).aminmax(dim=1)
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
    components = []
    for i, velocity in enumerate(problem.velocity):
        if problem.diffusion_shape == "matrix":
            divergence = Formula.sum(entries[i * d + j].derivative(j) for j in range(d))
        else:
            divergence = entries[i % len(entries)].derivative(i)
        components.append(Formula(graph.apply("sub", velocity.node, divergence.node)))
    return FormulaList(components)
