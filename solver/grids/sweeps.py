"""A grid's step with diffusion as one sweep along each axis, where the equation allows that.

If no coefficient depends on the axes or on time and D is diagonal, the motions along the axes are
independent. The mean over the feet is then a product of one small matrix for each axis, with no
error in time. Only Dirichlet values that vary leave one, of second order.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from solver import work
from solver.cores import all_threads
from solver.grids.grid import Grid, Line, lines_of, node_points
from solver.problem import Formula, Problem
from solver.problem.symmetry import idle_columns
from solver.tensors import TINY
from solver.transport.step import Transport

# The feet reach this many deviations, beyond which a Gaussian has 3e-12 of its mass.
REACH = 7.0
# There are this many feet, and two more for each cell that they cover.
FEET = 48
# Diffusion over this many periods leaves a constant, to 1e-19.
MIXED = 1.5
# Two faces act apart if this many deviations fit between them: 1e-9 of the paths meet both.
APART = 6.0
# Numbers worked on at a time, and in the matrices, or the faces' points, kept between steps.
CHUNK, KEPT = 1 << 18, 1 << 24
# Points at a time, so that a formula's parts stay in the processor's cache.
FACE_BLOCK = 1 << 14
# Below this many nodes, threads cost more than they save.
SHARED_NODES = 1 << 18

Factor = tuple[slice, Tensor, Tensor]
"""For some nodes of the parameters: matrices (P, n, n), and each face's response (P, n, 2)."""


def sweepable(transport: Transport) -> bool:
    """Tell whether whole steps split exactly into sweeps."""
    problem, d = transport.problem, transport.box.dimension
    if problem.diffusion is None or problem.diffusion_shape == "matrix" or problem.source:
        return False
    # The first order is asked for to get the paper's scheme.
    if problem.domain.inside is not None or problem.settings.diffusion_order == 1:
        return False
    terms = [*problem.velocity, *problem.diffusion, problem.decay or Formula.of(0.0)]
    if not _uniform(problem, terms):
        return False
    idle, places = idle_columns(problem), problem.domain.sample(256, 0, transport.box.low.device)
    diffuses = (problem.diffusion(0.0, places) > 0).all(dim=0).expand(d)
    held = all(
        axis in idle or (condition is not None and condition.kind == "dirichlet" and diffuses[axis])
        for (axis, _), condition in problem.faces.items()
    )
    # A jump is smoothed better from its formula than from nodes.
    return held and not transport.timing.switches and not transport.starts_with_jump


def swept(transport: Transport, grid: Grid, start: float, stop: float) -> Grid:
    """Bring the grid of a sweepable problem to a later time, as its solve would."""
    u = Sweeps(transport, grid.shape).step(grid, start, stop)
    return Grid.holding(grid.box, u, torch.float64, grid.bounds)


def _uniform(problem: Problem, terms: Iterable[Formula]) -> bool:
    axes = range(problem.domain.dimension)
    return not any(term.uses_time or term.columns.intersection(axes) for term in terms)


class Sweeps:
    """The sweeps on one grid."""

    def __init__(self, transport: Transport, shape: tuple[int, ...]) -> None:
        problem, d = transport.problem, transport.box.dimension
        assert problem.diffusion is not None
        self._problem, self._lines = problem, lines_of(problem.domain, shape)
        across = lines_of(problem.domain, (1,) * d + shape[d:])
        rows = torch.arange(math.prod(shape[d:]), device=transport.box.low.device)
        points = node_points(across, rows)
        self._velocity = problem.velocity(0.0, points)
        self._diffusion = problem.diffusion(0.0, points).clamp_min(0).expand(-1, d)
        self._decay = None if problem.decay is None else problem.decay(0.0, points).view(shape[d:])
        self._axes = [axis for axis in range(d) if shape[axis] > 1]
        self._kept: dict[int, list[Factor]] = {}
        self._faces: dict[int, list[Tensor]] = {}
        self._dt = 0.0

    def step(self, grid: Grid, start: float, stop: float) -> Tensor:
        """Return the nodes' values at `stop`, given the grid of a sweepable problem at `start`."""
        u, responses = self._swept(grid.at_nodes(), stop - start)
        if self._decay is not None:
            u = u * torch.exp(-self._dt * self._decay)
        # The sweeps let each face's values drift along it. What they miss of the condition has
        # grown from nothing over the step, and has spread inwards as a ramp does.
        for axis, side in self._problem.faces:
            if axis in responses:
                view = self._around(u, axis)
                face = view[:, -side]
                missed = self._on_face(axis, side, stop).view(face.shape) - face
                view.addcmul_(missed[:, None], responses[axis][..., side].T[:, None])
        return u

    def _swept(self, u: Tensor, dt: float) -> tuple[Tensor, dict[int, Tensor]]:
        """Sweep along the axes, and also return their faces' responses."""
        if not math.isclose(dt, self._dt, rel_tol=1e-12):
            self._dt, self._kept = dt, {}
        responses = {}
        for axis in self._axes:
            work.count("sweep", u.numel() * (1 + u.shape[axis] / 256))
            before = self._around(u, axis)
            after, parts = torch.empty_like(before), []
            for rows, matrices, response in self._factors(axis, self._velocity[:, axis]):
                with all_threads(u.numel() > SHARED_NODES):
                    _apply(matrices, before[..., rows], after[..., rows])
                parts.append(response)
            u, responses[axis] = after.view(u.shape), torch.cat(parts)
        return u, responses

    def _around(self, u: Tensor, axis: int) -> Tensor:
        """View values by the axes before this one, itself, those after it, and the parameters."""
        return u.view(math.prod(u.shape[:axis]), u.shape[axis], -1, len(self._velocity))

    def _on_face(self, axis: int, side: int, t: float) -> Tensor:
        """Return the condition's value at each node of a face."""
        condition, line = self._problem.faces[axis, side], self._lines[axis]
        assert condition is not None
        lines = [*self._lines[:axis], replace(line, count=1), *self._lines[axis + 1 :]]
        count = math.prod(each.count for each in lines)
        if condition.value.constant is not None:
            return self._velocity.new_full((count,), condition.value.constant)
        if (blocks := self._faces.get(axis)) is None:
            rows = torch.split(torch.arange(count, device=self._velocity.device), FACE_BLOCK)
            # Formulas read a column at a time, so each column is laid out in one piece.
            blocks = [node_points(lines, part).T.contiguous().T for part in rows]
            if count * len(lines) * len(self._axes) <= KEPT:
                self._faces[axis] = blocks
        for points in blocks:
            points[:, axis] = line.high if side else line.low
        return torch.cat([condition.value(t, points) for points in blocks])

    def _factors(self, axis: int, a: Tensor) -> Iterable[Factor]:
        if axis in self._kept:
            return self._kept[axis]
        line, d = self._lines[axis], self._diffusion[:, axis]
        if bool((a == a[0]).all() & (d == d[0]).all()):
            self._kept[axis] = [(slice(None), *_sweep(line, a[:1], d[:1], self._dt))]
            return self._kept[axis]

        def built() -> Iterator[Factor]:
            size = max(CHUNK // line.count**2, 1)
            for rows in (slice(first, first + size) for first in range(0, len(a), size)):
                yield rows, *_sweep(line, a[rows], d[rows], self._dt)

        if len(a) * line.count**2 * len(self._axes) > KEPT:
            return built()
        return self._kept.setdefault(axis, list(built()))


def _apply(matrices: Tensor, before: Tensor, after: Tensor) -> None:
    """Multiply along the second of four dimensions, with one matrix or one for each of the last."""
    if len(matrices) > 1 or not before.is_contiguous():
        after.copy_(torch.einsum("pij,ajbp->aibp", matrices, before))
    elif before[0, 0].numel() == 1:
        torch.matmul(before.flatten(1), matrices[0].T, out=after.flatten(1))
    else:
        torch.matmul(matrices[0], before.flatten(2), out=after.flatten(2))


def _sweep(line: Line, velocity: Tensor, diffusion: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Return a step's matrices on a line, and the response to a ramp up to 1 on each face."""
    width = line.high - line.low
    velocity = velocity[:, None]
    variance = (2 * dt * diffusion[:, None]).clamp_min((1e-9 * width) ** 2)
    if line.periodic:
        matrices = _on_ring(line, velocity * dt, variance.sqrt().clamp_max(MIXED * width))
        return matrices, matrices.new_zeros(len(matrices), line.count, 2)
    if (velocity.abs() * dt + APART * variance.sqrt()).max() <= width:
        return _between_faces(line, velocity * dt, variance.sqrt())
    half, response = _sweep(line, velocity[:, 0], diffusion, dt / 2)
    return half @ half, (response + half @ response) / 2


def _on_ring(line: Line, shift: Tensor, deviation: Tensor) -> Tensor:
    """Every row is the first one, turned."""
    count = _feet(line, 2 * REACH * float(deviation.max()))
    normal = torch.linspace(-REACH, REACH, count, dtype=shift.dtype, device=shift.device)
    weights = torch.softmax(-(normal**2) / 2, dim=0)
    first = _gathered(line, line.low + line.spacing / 2 - shift + deviation * normal, weights)
    nodes = torch.arange(line.count, device=shift.device)
    return first[:, (nodes - nodes[:, None]) % line.count]


def _between_faces(line: Line, shift: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """A path that meets a face takes the value there. The others end at feet inside."""
    width = line.high - line.low
    x = torch.linspace(0, width, line.count, dtype=shift.dtype, device=shift.device)
    lower, upper = _arrival(x, shift, deviation), _arrival(width - x, -shift, deviation)
    met, response = (torch.stack(pair, dim=-1) for pair in zip(lower, upper, strict=True))
    met[:, [0, -1]] = response[:, [0, -1]] = met.new_ones(2).diag()

    # The feet crowd towards the ends of their range, where a face may cut the Gaussian off.
    count = _feet(line, min(2 * REACH * float(deviation.max()), width))
    angles = (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) * (math.pi / count)
    shift, deviation, parts = shift[..., None], deviation[..., None], []
    for start in torch.split(x[:, None], max(CHUNK // (count * len(shift)), 1)):
        low, high = ((start - shift + z * deviation).clamp(0, width) for z in (-REACH, REACH))
        feet = torch.lerp(low, high, (1 - angles.cos()) / 2)
        weights = angles.sin() * torch.exp(-(((feet - start + shift) / deviation) ** 2) / 2)
        # The chance that a Brownian bridge keeps clear of each face.
        weights *= torch.expm1(-2 * start * feet / deviation**2)
        weights *= torch.expm1(-2 * (width - start) * (width - feet) / deviation**2)
        weights /= weights.sum(dim=-1, keepdim=True).clamp_min(TINY)
        parts.append(_gathered(line, line.low + feet, weights))
    matrices = torch.cat(parts, dim=1) * (1 - met.sum(dim=-1, keepdim=True))
    matrices[..., [0, -1]] += met
    return matrices, response


def _arrival(distance: Tensor, shift: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance that a path meets a face, and the mean share of the step that is then left.

    The path drifts by `shift` towards the face. Its time of arrival is inverse Gaussian.
    """
    # The second figure is 0 / 0 with no drift. One this small changes it by less than 1e-6.
    least = 1e-6 * deviation
    shift = torch.where(shift.abs() < least, least, shift)
    direct = torch.special.ndtr((shift - distance) / deviation)
    logarithm = torch.special.log_ndtr(-(shift + distance) / deviation)
    mirrored = torch.exp((2 * shift * distance / deviation**2 + logarithm).clamp_max(0))
    return direct + mirrored, direct + mirrored + distance / shift * (mirrored - direct)


def _feet(line: Line, length: float) -> int:
    return FEET + 2 * math.ceil(length / line.spacing)


def _gathered(line: Line, feet: Tensor, weights: Tensor) -> Tensor:
    """Turn weights on feet (..., K) into weights on the nodes (..., n)."""
    rows = feet.new_zeros(*feet.shape[:-1], line.count)
    for indices, shares in zip(*line.stencil(feet), strict=True):
        rows.scatter_add_(-1, indices, shares * weights)
    return rows
