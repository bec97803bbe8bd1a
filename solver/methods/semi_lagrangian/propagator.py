"""The semi-Lagrangian step: the value at a point is the earlier solution's at its feet."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver.accuracy.norm import ErrorScale
from solver.methods.collocation import Collocation
from solver.methods.history import History, State
from solver.methods.semi_lagrangian.mass import Mass
from solver.sampling.sampler import Sample
from solver.tensors import Field
from solver.transport.step import Transport


@dataclass(frozen=True)
class Carried:
    """A target: the `values` at a time, of a solution that was `earlier` at `start`."""

    time: float
    values: Field
    start: float
    earlier: Field

    def pushed_forward(self, draw: Collocation, count: int, like: Field) -> tuple[Sample, Tensor]:
        """Carry points and their values forward, and add points that came through the boundary."""
        flow, ends = draw.transport.flow, torch.ones_like(draw.transport.walls.dirichlet)
        old = draw.points(count, self.earlier)
        trace = flow.trace(old.points, self.start, self.time, ends)
        # Forward, the trace gives the start in terms of the end with decay and source reversed.
        values, stayed = trace.gain * self.earlier(old.points), trace.side < 0
        points = draw.box.domain.wrap(trace.points)
        if draw.problem.source is not None:
            values = self.values(points)
        new = draw.points(count, like)
        entered = flow.trace(new.points, self.time, self.start, ends).side >= 0
        weights = torch.cat([old.weights[stayed], new.weights[entered]])
        points = torch.cat([points[stayed], new.points[entered]])
        values = torch.cat([values[stayed], self.values(new.points)[entered]])
        return Sample(points, weights / weights.sum()), values


class SemiLagrangian:
    """Steps from the previous network, or with `traced` targets from the initial condition."""

    def __init__(self, transport: Transport, scale: ErrorScale) -> None:
        self._transport, self._scale, self._dtype = transport, scale, transport.problem.dtype
        diffuses = transport.diffusion is not None
        self._traced = not diffuses and transport.problem.settings.targets != "previous"
        self._mass = Mass(transport) if diffuses else None

    def target(self, past: History, time: float) -> Carried:
        """Return what the network at a time is fitted to."""
        stepwise = past and not self._traced
        start = past.time if stepwise else 0.0
        earlier = past.network.in_precision(self._dtype) if stepwise else self._transport.initial
        values = self._transport.step(earlier, start, time, self._scale.negligible)
        return Carried(time, values, start, earlier)

    def finish(self, state: State) -> State:
        """Restore the mass of a closed problem, if it has drifted."""
        if self._mass is None or not state.time:
            return state
        old = state.network
        factor = self._mass.factor(old.in_precision(self._dtype))
        network = replace(old, offset=old.offset * factor, scale=old.scale * factor)
        return replace(state, network=network, mass_factor=factor)
