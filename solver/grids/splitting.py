"""A grid's step with diffusion and any flow, at one foot for each node.

If D is diagonal and does not depend on the axes or on time, Strang's splitting applies on the
grid: half a step of diffusion by sweeps, the flow, and the other half. That is many times cheaper
than the mean over all the feet, but knows no boundary conditions. So the nodes that a side can
affect take the full step.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from solver.grids.grid import Grid, Shape, lines_of, node_points, on_nodes, stencil_size
from solver.grids.size import varying_columns
from solver.grids.sweeps import Sweeps, diffuses_by_sweeps, sweepable
from solver.networks.network import Network
from solver.tensors import rows_of
from solver.transport.step import Transport

# A side that can change a node by less than this share of the tolerance is at rest for it.
AT_REST = 0.05
# A value is interpolated from nodes up to this many cells away.
STENCIL_CELLS = 2
# The feet of a steady flow are kept from step to step, if they are at most this many numbers.
KEPT = 1 << 24


def splittable(transport: Transport) -> bool:
    """Tell whether a problem's steps can be split. On a line the full step is as cheap."""
    return diffuses_by_sweeps(transport.problem) and varying_columns(transport.problem) > 1


def shortcut(
    transport: Transport,
    shape: Shape,
    watch: Callable[[], None] = lambda: None,
    negligible: float = 0.0,
) -> "Sweeps | Splitting | None":
    """Return what takes a grid's steps faster than `Transport.step` would, if anything can."""
    if sweepable(transport):
        return Sweeps(transport, shape)
    return Splitting(transport, shape, watch, negligible) if splittable(transport) else None


def advanced(
    transport: Transport, network: Network, start: float, stop: float
) -> tuple[Network, float]:
    """Bring a grid to a later time as its solve would, whose steps may be too long for other rules.

    Returns what to evaluate from, and its time.
    """
    if not isinstance(network, Grid) or stop - start <= 1e-9 * stop:
        return network, start
    stepper = shortcut(transport, network.shape)
    if stepper is None or (not start and transport.starts_with_jump):
        return network, start
    u = stepper.step(network, start, stop)
    return Grid.holding(network.box, u, torch.float64, network.bounds), stop


class Splitting:
    """The steps of a splittable problem on one grid. It calls `watch` between blocks of nodes."""

    def __init__(
        self, transport: Transport, shape: Shape, watch: Callable[[], None], negligible: float
    ) -> None:
        problem = transport.problem
        self._transport, self._shape, self._watch = transport, shape, watch
        self._lines, self._sweeps = lines_of(problem.domain, shape), Sweeps(transport, shape)
        terms = [*problem.velocity, transport.decay, problem.source]
        self._steady = not any(term is not None and term.uses_time for term in terms)
        self._traces: dict[int, Tensor] = {}
        self._negligible = negligible
        self._dt, self._at_rest = 0.0, AT_REST * problem.settings.tolerance

    def step(self, grid: Grid, start: float, stop: float) -> Tensor:
        """Return the nodes' values at `stop`, given the grid at `start`."""
        transport, dt, before = self._transport, stop - start, grid.at_nodes()
        if not math.isclose(dt, self._dt, rel_tol=1e-12):
            self._dt, self._traces = dt, {}
        halfway = Grid(grid.box, bounds=grid.bounds, values=self._sweeps.diffused(before, dt / 2))
        rows = torch.arange(before.numel(), device=before.device)
        walled = sorted({axis for axis, _ in transport.problem.faces if self._shape[axis] > 1})
        feet = before.new_empty(len(walled), len(rows), dtype=torch.float32)
        moved = on_nodes(
            partial(self._moved, halfway, start, stop, walled, feet), rows, self._watch
        )
        u = self._sweeps.diffused(moved.view(self._shape), dt / 2)

        least = self._at_rest * float(u.std())
        affected = torch.zeros_like(u, dtype=torch.bool)
        for axis, side in transport.problem.faces:
            if axis in walled:
                foot = feet[walled.index(axis)].view(self._shape)
                affected |= self._effect(axis, side, stop, foot, before, u) > least
        if len(rows := rows_of(affected.flatten())):
            full = transport.step(grid, start, stop, self._negligible)
            cost = transport.cost(start, stop) * stencil_size(self._shape)
            u.view(-1)[rows] = on_nodes(
                lambda part: full(node_points(self._lines, part)), rows, self._watch, cost
            )
        return u

    def _moved(
        self, grid: Grid, start: float, stop: float, walled: list[int], feet: Tensor, rows: Tensor
    ) -> Tensor:
        """Carry a grid to a run of nodes, and note their feet in widths of the walled axes."""
        box, first = grid.box, int(rows[0])
        if (traced := self._traces.get(first)) is None:
            trace = self._transport.flow.trace(node_points(self._lines, rows), stop, start, None)
            points = self._transport.walls.confined(trace.points)
            traced = torch.cat([points, trace.gain[:, None], trace.added[:, None]], dim=1)
            if self._steady and grid.size * traced.shape[1] <= KEPT:
                self._traces[first] = traced
        feet[:, first : first + len(rows)] = ((traced[:, :-2] - box.low) / box.half / 2).T[walled]
        return torch.addcmul(traced[:, -1], traced[:, -2], grid(traced[:, :-2]))

    def _effect(
        self, axis: int, side: int, stop: float, foot: Tensor, before: Tensor, after: Tensor
    ) -> Tensor:
        """Return a bound on what a face's condition does to each node in this step.

        It is the chance of reaching the face, times how far u near it is from being at rest.
        """
        line, across = self._lines[axis], [1] * len(self._shape)
        across[axis] = -1
        own = torch.linspace(0, 1, line.count, dtype=foot.dtype, device=foot.device).view(across)
        own, foot = (1 - own, 1 - foot) if side else (own, foot)
        deviation = self._sweeps.deviation(axis, self._dt) / (line.high - line.low) + 1e-9

        def chance(distance: Tensor) -> Tensor:
            gap = (distance - STENCIL_CELLS / line.cells).clamp_min(0)
            return torch.exp(-((gap / deviation) ** 2) / 2)

        reached = chance(torch.minimum(own, foot))
        if (rest := self._rest(axis, side, stop, after)) is None:
            return torch.where(reached > self._at_rest, torch.inf, 0.0)
        off = torch.maximum((before - rest).abs_() * chance(own), (after - rest).abs_() * reached)
        return reached * off.amax(dim=axis, keepdim=True)

    def _rest(self, axis: int, side: int, t: float, u: Tensor) -> Tensor | None:
        """Return the values, level across a face, that would meet its condition if any would."""
        condition, face = self._transport.problem.faces[axis, side], u.narrow(axis, -side, 1)
        if condition is not None and condition.kind == "dirichlet":
            return self._sweeps.on_face(axis, side, t).view(face.shape)
        if condition is not None and condition.value.constant != 0:
            return None
        return face if condition is None or condition.kind == "neumann" else torch.zeros_like(face)
