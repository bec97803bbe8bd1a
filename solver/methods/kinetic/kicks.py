"""Stages for Vlasov-Poisson. Streaming is an exact stage, so only the field's kick is learned."""

from dataclasses import replace

import torch
from torch import Tensor

from solver.accuracy.norm import ErrorScale
from solver.fitting.data import Data
from solver.fitting.training import Fit
from solver.methods.collocation import Collocation
from solver.methods.history import Effort, History, State
from solver.methods.semi_lagrangian.heads import HeadFit
from solver.methods.semi_lagrangian.propagator import Carried
from solver.methods.semi_lagrangian.stages import Stages
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.plasma.flow import KineticFlow, streamed


class _Kick(KineticFlow):
    """The flow, seen from where streaming alone would have taken each point by the later time."""

    def _moved(self, points: Tensor, start: float, stop: float) -> Tensor:
        d = self.box.dimension // 2
        if start < stop:
            return super()._moved(streamed(points, d, start - stop), start, stop)
        return streamed(super()._moved(points, start, stop), d, start - stop)


class Kicks(Stages):
    """Puts two stages in front of the network at each step: the kick, and then the streaming."""

    def __init__(self, draw: Collocation, scale: ErrorScale, flow: KineticFlow) -> None:
        super().__init__(draw, scale)
        self._flow = flow
        self._learned = self._kick = _Kick(flow.walls, draw.problem)

    def extended(
        self, network: Network, start: float, stop: float, effort: Effort
    ) -> tuple[Network, Fit]:
        """Return the network at `start` with the stages that take it to `stop`."""
        self._catch_up(network, start)
        box, d, old = self._box, self._box.dimension // 2, self._tracers
        self._kick.history = self._flow.history.between(start, stop)
        weight = box.low.new_zeros(2 * d, len(box.low) + 1)
        rates = (start - stop) / box.half[:d]
        weight[:d, d : 2 * d] = torch.diag(rates * box.half[d : 2 * d])
        weight[:d, -1] = rates * box.centre[d : 2 * d]
        streaming = Mlp((weight,), ("identity",))
        points = streamed(old.points, d, stop - start)
        self._tracers = replace(old, points=points, slopes=self._pulled(streaming, old))
        network = replace(network, stages=(streaming, *network.stages))
        return super().extended(network, start, stop, effort)

    def branched(
        self, network: Network, start: float, stop: float, effort: Effort
    ) -> tuple[Network, Fit]:
        """As `extended`, for a network that no later one will build on."""
        self._catch_up(network, start)
        tracers = self._tracers
        result = self.extended(network, start, stop, effort)
        self._tracers, self._time = tracers, start
        return result

    def _starts(self, network: Network, data: Data) -> list[Mlp]:
        """Start from the kick before, which lies behind the new streaming."""
        return super()._starts(replace(network, stages=network.stages[1:]), data)


class KickFit(HeadFit):
    """Fits a head at the start. Later networks add stages to the latest of the `kept` times."""

    def __init__(
        self, scale: ErrorScale, bounds: tuple[float, float], kicks: Kicks, kept: list[float]
    ) -> None:
        super().__init__(scale, bounds, periodic=False)
        self._kicks, self._kept = kicks, kept

    def _stepped(self, target: Carried, draw: Collocation, past: History, effort: Effort) -> State:
        base = [entry.state for entry in past if entry.state.time in self._kept][-1]
        extend = self._kicks.extended if target.time in self._kept else self._kicks.branched
        return State(target.time, *extend(base.network, base.time, target.time, effort))
