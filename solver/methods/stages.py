"""Stages: small networks that learn the feet of a short step, put in front of the solution.

Stirring draws a solution into filaments that one network cannot hold, while each short step's map
stays smooth. So the warm start is not only affine: the new network is the previous one after a
learned map, which is fitted where, and in the direction in which, an error would change u.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.fitting.training import Fit, Training
from solver.methods.run import Run
from solver.networks.building import Design, built
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.tensors import TINY, Random, with_gradient

TRACERS = 20_000
# Points that are drawn anew at each step, as a share of the tracers. They cover what the tracers
# have left.
FRESH = 0.15
HELD = 0.25
# Errors across the gradient count this much. They do not change u, unless they grow large.
ACROSS = 1e-3
# Where u is flat, an error counts this share of what it would at a typical slope.
FLAT = 1e-6
WIDTH = 20


@dataclass(frozen=True)
class _Tracers:
    points: Tensor  # (N, columns)
    values: Tensor  # (N,), at the start
    slopes: Tensor  # (N, dimension): the gradient of u in unit coordinates
    weights: Tensor  # (N,), on squared errors of u


class Stages:
    """Fits the stages of one solve, on points that it carries along with the flow."""

    def __init__(self, run: Run) -> None:
        """Draw the tracers. The sampler must still be at the initial time."""
        self._run = run
        count, initial = run.settings.points or TRACERS, run.transport.initial
        sample = run.collocation_points(max(count, 64), initial)
        values = initial(sample.points)
        self._yardstick = run.yardstick(sample, values)
        weights = self._yardstick.norms(sample, values).sum(dim=1)
        self._tracers = _Tracers(sample.points, values, sample.points[:0], weights)
        self._time = 0.0
        self._network: Network | None = None

    def extended(
        self, network: Network, start: float, stop: float, goal: float, deadline: float
    ) -> tuple[Network, Fit]:
        """Return the network at `start` with one more stage, which takes it to `stop`."""
        run = self._run
        if self._time != start or self._network is None or self._network.head is not network.head:
            self._catch_up(network, start)
        old, ends = self._tracers, torch.ones_like(run.transport.walls.dirichlet)
        trace = run.transport.motion.trace(old.points, start, stop, ends)
        stayed = trace.side < 0
        new = _Tracers(
            trace.points[stayed], old.values[stayed], old.slopes[stayed], old.weights[stayed]
        )
        data = self._data(network, new, old.points[stayed], trace.strides[stayed], start, stop)

        size = float(
            (data.importance() @ data.targets.square().sum(dim=1) / data.importance().sum()).sqrt()
        )
        size = size or 1.0
        along = data.along if data.along is None else data.along * size
        data = Data(data.inputs, data.targets / size, data.weights * size**2, along)
        order, cut = run.rng.permutation(len(data)), math.ceil(HELD * len(data))
        held, pool = (
            data.part(rows, data.weights.new_full(rows.shape, len(data) / len(rows)))
            for rows in (order[:cut], order[cut:])
        )
        pools = [pool]
        training = Training(
            lambda *_: pools.pop() if pools else None, held, run.rules, run.rng, run.watch
        )
        fit = training.run([self._start(network, data)], goal, deadline)

        stage, points = fit.mlp.times(size), run.box.domain.wrap(new.points)
        self._tracers = replace(new, points=points, slopes=self._pulled(stage, points, new.slopes))
        self._time, self._network = stop, replace(network, stages=(stage, *network.stages))
        return self._network, fit

    def _catch_up(self, network: Network, t: float) -> None:
        """Bring the tracers to time t, and give them the gradients of this network."""
        run, old = self._run, self._tracers
        trace = run.transport.motion.trace(
            old.points, self._time, t, torch.ones_like(run.transport.walls.dirichlet)
        )
        stayed = trace.side < 0
        points = run.box.domain.wrap(trace.points[stayed])
        self._tracers = _Tracers(
            points, old.values[stayed], self._slopes(network, points)[1], old.weights[stayed]
        )

    def _slopes(self, network: Network, points: Tensor) -> tuple[Tensor, Tensor]:
        box = self._run.box
        unbounded = replace(network, bounds=(-math.inf, math.inf))
        values, slopes = with_gradient(unbounded.in_precision(self._run.dtype), points)
        return values, (slopes * box.half)[:, : box.dimension]

    def _pulled(self, stage: Mlp, points: Tensor, slopes: Tensor) -> Tensor:
        """Turn gradients at the feet into gradients at the points, by the chain rule."""
        with torch.enable_grad():
            unit = self._run.box.to_unit(points).requires_grad_()
            (change,) = torch.autograd.grad(stage(unit, self._run.dtype), unit, slopes)
        return slopes + change[:, : slopes.shape[1]]

    def _data(
        self,
        network: Network,
        tracers: _Tracers,
        feet: Tensor,
        strides: Tensor,
        start: float,
        stop: float,
    ) -> Data:
        """Return the moves to the feet, weighted so that the loss is the squared relative error."""
        run, box = self._run, self._run.box
        fresh = run.sampler.uniform(
            math.ceil(FRESH * (run.settings.points or TRACERS)) + 64, run.rng
        )
        trace = run.transport.motion.trace(
            fresh.points, stop, start, torch.zeros_like(run.transport.walls.dirichlet)
        )
        values, slopes = self._slopes(network, trace.points)
        usual = tracers.weights.square().sum() / tracers.weights.sum().clamp_min(TINY)
        weights = self._yardstick.density(values) * fresh.weights * FRESH
        weights = torch.cat([tracers.weights, weights.clamp_max(usual) if len(feet) else weights])
        points, feet = torch.cat([tracers.points, fresh.points]), torch.cat([feet, trace.points])
        along = weights.sqrt()[:, None] * torch.cat([tracers.slopes, slopes])
        sensitivity = along.square().sum(dim=1)
        # The map has a kink or a jump where a characteristic met a side or a jump in the velocity.
        strides = torch.cat([strides, trace.strides])
        touched = torch.nn.functional.pad(trace.touched, (len(tracers.points), 0))
        smooth = ~touched & (strides <= 3 * strides.median() + 4)
        across = ACROSS * sensitivity + FLAT * smooth * sensitivity.mean().clamp_min(1e-30)
        moves = ((feet - points) / box.half)[:, : box.dimension]
        return Data(box.wrap(box.to_unit(points)), moves, across, along)

    def _start(self, network: Network, data: Data) -> Mlp:
        """Return the stage before, scaled to this step, or a new one."""
        if network.stages and (last := network.stages[0]).layers:
            outputs, weights = last(data.inputs, self._run.dtype), data.importance()
            overlap = weights @ (outputs * data.targets).sum(dim=1)
            factor = overlap / (weights @ outputs.square().sum(dim=1)).clamp_min(TINY)
            return last.times(float(factor))
        return _new_stage(self._run.settings.network.activation, data, self._run.rng)


def _new_stage(activation: str | None, data: Data, rng: Random) -> Mlp:
    width = max(WIDTH, 3 * data.targets.shape[1] + 4)
    hidden = (activation,) * 2 if activation else ("sin", "gaussian")
    design = Design((width, width), (*hidden, "identity"), steepness=3)
    return built(design, data.inputs, data.targets.shape[1], None, rng)
