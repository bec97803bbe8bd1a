"""Characteristics in phase space, under a field that is known: dx/dt = v and dv/dt = E."""

from bisect import bisect_left, bisect_right

import torch
from torch import Tensor

from solver import work
from solver.plasma.history import FieldHistory
from solver.problem import Problem
from solver.transport.characteristics import Flow, Limits, Trace
from solver.transport.step import Transport
from solver.transport.walls import Walls

# Numbers read from the mesh at a time, which bounds the memory with many polynomials.
READ_NUMBERS = 1 << 18
ROUNDING = 1e-12


def carried(history: FieldHistory, points: Tensor, start: float, stop: float) -> Tensor:
    """Follow points (N, columns) forward or backward, by the Verlet steps that made the history.

    Those steps are reversible, so the way back retraces the way there to rounding.
    """
    if start == stop or not len(points):
        return points.clone()
    mesh, d = history.mesh, history.modes.dimension
    first, last = sorted((start, stop))
    inner = history.times[bisect_right(history.times, first) : bisect_left(history.times, last)]
    times = [first, *inner, last][:: 1 if start < stop else -1]
    x = ((points[:, :d] - history.modes.low).T / mesh.cell).contiguous()
    v = points[:, d : 2 * d].T.clone(memory_format=torch.contiguous_format)
    basis = history.polynomials.at(points)
    width = max(READ_NUMBERS // (len(basis) * d << d), 256)
    parts = list(zip(*(torch.split(each, width, dim=1) for each in (x, v, basis)), strict=True))
    work.count("probe", len(times) * x.numel() * d * len(basis), len(times))
    per_cell = 1 / mesh.cell
    for before, now, after in zip([start, *times], times, [*times[1:], stop], strict=False):
        table = mesh.tabulate(history.at(now)).flatten(0, 1)
        for positions, velocities, weights in parts:
            field = mesh.read(table, mesh.locate(positions))
            if len(weights) > 1:
                field = (field.view(d, *weights.shape) * weights).sum(dim=1)
            velocities.add_(field, alpha=(after - before) / 2)
            positions.addcmul_(velocities, per_cell, value=after - now)
    return torch.cat([(x * mesh.cell).T + history.modes.low, v.T, points[:, 2 * d :]], dim=1)


def streamed(points: Tensor, dimension: int, duration: float) -> Tensor:
    """Move points (N, columns) with so many positions at their own velocities, with no field."""
    moved = points.clone()
    moved[:, :dimension] += duration * points[:, dimension : 2 * dimension]
    return moved


class KineticFlow(Flow):
    """The flow under a `history`, which may grow as a solve goes on.

    The velocity box is only a window on phase space, so no characteristic ends at a side.
    """

    history: FieldHistory

    def __init__(self, walls: Walls, problem: Problem) -> None:
        super().__init__(walls, problem.velocity, Limits(ROUNDING, problem.end, (), None))
        self.linear = None

    def trace(
        self, points: Tensor, start: float, stop: float, ends: Tensor | None, coarse: bool = False
    ) -> Trace:
        """Follow points (N, columns) from time `start` to `stop`."""
        ones = torch.ones_like(points[:, 0])
        moved = self._moved(points.detach(), start, stop)
        return Trace(moved, stop * ones, -ones.long(), ones, 0 * ones, ones < 0)

    def _moved(self, points: Tensor, start: float, stop: float) -> Tensor:
        return carried(self.history, points, start, stop)


class KineticTransport(Transport):
    """The transport of a Vlasov-Poisson problem, whose own velocity is only free streaming."""

    flow: KineticFlow

    def __init__(self, problem: Problem, device: torch.device | str = "cpu") -> None:
        super().__init__(problem, device)
        self.flow = self.motion = KineticFlow(self.walls, problem)

    def initial(self, points: Tensor) -> Tensor:
        """Return the initial condition. Beyond the velocity box, it keeps its value at the side."""
        return super().initial(self.walls.confined(points))
