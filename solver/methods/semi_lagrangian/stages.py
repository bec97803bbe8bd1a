"""Stages: small networks that learn the feet of a short step, put in front of the solution.

Stirring draws a solution into filaments that one network cannot hold, while each short step's map
stays smooth. So the warm start is not only affine: the new network is the previous one after a
learned map, which is fitted where, and in the direction in which, an error would change u.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver.accuracy.norm import ErrorScale
from solver.fitting.data import Data
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.history import Effort
from solver.networks.building import Design, built
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field, rows_of, with_gradient

# Tracers for each axis and parameter. From a loose tolerance on, half as many do.
TRACERS, MAX_TRACERS, LOOSE = 5000, 40_000, 3e-3
# Points that are drawn anew at each step, as a share of the tracers. They cover what the tracers
# have left.
FRESH = 0.15
HELD = 0.25
# Errors across the gradient count this much. They do not change u, unless they grow large.
ACROSS = 1e-3
# Where u is flat, an error counts this share of what it would at a typical slope.
FLAT = 1e-6
WIDTH = 20
# No tracer would meet a jump, so its slope is taken over this many half-widths to each side.
BLUR = 0.03


@dataclass(frozen=True)
class _Tracers:
    points: Tensor  # (N, columns)
    slopes: Tensor  # (N, dimension): the gradient of u in unit coordinates
    weights: Tensor  # (N,), on squared errors of u

    def steepness(self) -> Tensor:
        return self.slopes.square().sum(dim=1)


class Stages:
    """Fits the stages of one solve, on points that it carries along with the flow."""

    def __init__(self, draw: Collocation, scale: ErrorScale) -> None:
        """Draw the tracers. The sampler must still be at the initial time."""
        self._draw, self._box, self._problem = draw, draw.box, draw.problem
        self._walls, settings = draw.transport.walls, draw.problem.settings
        initial = draw.transport.initial
        each = TRACERS if settings.tolerance < LOOSE else TRACERS // 2
        self._count = max(settings.points or min(each * len(draw.box.low), MAX_TRACERS), 64)
        sample = draw.points(self._count, initial)
        values = initial(sample.points)
        self._norm = scale.norm(sample, values)
        weights = self._norm.norms(sample, values).sum(dim=1)
        self._tracers = _Tracers(sample.points, sample.points[:, :0], weights)
        self._leave = torch.ones_like(self._walls.dirichlet)
        self._time = 0.0
        self._head: Mlp | None = None
        self._jumps = draw.transport.starts_with_jump and self._jumps_matter(sample)
        self._learned = draw.transport.motion

    def extended(
        self, network: Network, start: float, stop: float, effort: Effort
    ) -> tuple[Network, Fit]:
        """Return the network at `start` with one more stage, which takes it to `stop`."""
        rng, goal = self._draw.rng, effort.goal
        effort.allowance.begin()
        self._catch_up(network, start)
        tracers, carried = self._carried(start, stop)
        data = Data.joined([carried, self._fresh(network, start, stop)])
        importance = data.importance()
        squares = importance @ data.targets.square().sum(dim=1)
        size = math.sqrt(float(squares / importance.sum().clamp_min(TINY))) or 1
        data = data.part(rng.permutation(len(data)), size**2)
        data = replace(data, targets=data.targets / size)

        cut = math.ceil(HELD * len(data))
        pools = [data.part(slice(cut, None), 1 / (1 - HELD))]
        held = data.part(slice(cut), 1 / HELD)
        training = Training(
            lambda *_: pools.pop() if pools else None, held, Rules.of(self._problem), rng
        )
        if self._jumps:
            # The RMS error of a misplaced jump is the root of what its blurred slope gives.
            goal *= self._problem.settings.tolerance
        fit = training.run(self._starts(network, held), goal, effort.allowance)

        stage = fit.mlp.times(size)
        self._tracers = replace(tracers, slopes=self._pulled(stage, tracers))
        self._time = stop
        return replace(network, stages=(stage, *network.stages)), fit

    def _catch_up(self, network: Network, t: float) -> None:
        """Bring the tracers to time t, and give them the gradients of this network."""
        if self._time == t and self._head is network.head:
            return
        old = self._tracers
        trace = self._draw.transport.motion.trace(
            old.points, self._time, t, self._leave, coarse=True
        )
        points = self._box.domain.wrap(trace.points[trace.side < 0])
        self._tracers = _Tracers(
            points, self._slopes(network, points)[1], old.weights[trace.side < 0]
        )
        self._time, self._head = t, network.head

    def _carried(self, start: float, stop: float) -> tuple[_Tracers, Data]:
        """Move the tracers. Returns those that stay in the domain, and the way back as data."""
        motion, old = self._learned, self._tracers
        trace = motion.trace(old.points, start, stop, self._leave, coarse=True)
        matters = self._steep(old) & (trace.side < 0)
        motion.refine(trace, rows_of(trace.rough & matters), old.points, start, stop, self._leave)
        stayed = trace.side < 0
        new = _Tracers(
            self._box.domain.wrap(trace.points[stayed]), old.slopes[stayed], old.weights[stayed]
        )
        return new, self._data(new, (old.points - trace.points)[stayed], trace.rough[stayed])

    def _fresh(self, network: Network, start: float, stop: float) -> Data:
        """Draw uniform points, and trace them back."""
        weights = self._tracers.weights
        sample = self._draw.uniform(math.ceil(FRESH * self._count) + 64)
        trace = self._learned.trace(sample.points, stop, start, ~self._leave, coarse=True)
        values, slopes = self._slopes(network, trace.points)
        # One that falls in a level set's band must not outweigh the tracers there.
        most = weights.square().sum() / weights.sum() / FRESH if weights.sum() > TINY else math.inf
        fresh = _Tracers(
            sample.points,
            slopes,
            (self._norm.density(values) * sample.weights).clamp_max(most),
        )
        rows = rows_of(trace.rough & self._steep(fresh))
        self._learned.refine(trace, rows, sample.points, stop, start, ~self._leave)
        return self._data(fresh, trace.points - sample.points, trace.rough)

    def _typical(self) -> float:
        """Return the loss of moving every tracer by 1."""
        # Once most tracers have left, the solution's own scale stands in for them.
        return float(self._tracers.weights @ self._tracers.steepness()) + 1e-3

    def _steep(self, tracers: _Tracers) -> Tensor:
        # A network that is only as good as the tolerance has slopes of noise where u is flat.
        share = max(ACROSS, 3 * self._problem.settings.tolerance)
        return tracers.steepness() * self._tracers.weights.sum() > share * self._typical()

    def _data(self, tracers: _Tracers, moves: Tensor, rough: Tensor) -> Data:
        """Weigh moves (N, columns) so that the loss is the squared relative error of u.

        The map has a kink or a jump at rough points, which is worth fitting only where u is steep.
        """
        box = self._box
        weights = tracers.weights * (~rough | self._steep(tracers))
        flat = FLAT * self._typical() / max(len(weights), 1) * (~rough + FLAT)
        return Data(
            inputs=box.wrap(box.to_unit(tracers.points)),
            targets=(moves / box.half)[:, : box.dimension],
            weights=ACROSS * weights * tracers.steepness() + flat,
            along=weights.sqrt()[:, None] * tracers.slopes,
        )

    def _slopes(self, network: Network, points: Tensor) -> tuple[Tensor, Tensor]:
        box = self._box
        unbounded = replace(network, bounds=(-math.inf, math.inf))
        if self._jumps:
            field = network.in_precision(self._problem.dtype)
            return field(points), self._blurred_slopes(field, points)
        values, slopes = with_gradient(unbounded.in_precision(self._problem.dtype), points)
        return values, (slopes * box.half)[:, : box.dimension]

    def _blurred_slopes(self, field: Field, points: Tensor) -> Tensor:
        box, confined = self._box, self._walls.confined
        moves = torch.diag(BLUR * box.half)[: box.dimension]
        changes = [field(confined(points + m)) - field(confined(points - m)) for m in moves]
        return torch.stack(changes, dim=1) / (2 * BLUR)

    def _jumps_matter(self, sample: Sample) -> bool:
        """Blurring flattens a smooth slope, however steep. Only jumps make it larger."""
        box, initial = self._box, self._draw.transport.initial
        slopes = (with_gradient(initial, sample.points)[1] * box.half)[:, : box.dimension]
        plain, blurred = (
            sample.weights @ each.square().sum(dim=1)
            for each in (slopes, self._blurred_slopes(initial, sample.points))
        )
        return bool(blurred > 2 * plain) and not self._problem.level_set

    def _pulled(self, stage: Mlp, tracers: _Tracers) -> Tensor:
        """Turn gradients at the feet into gradients at the points, by the chain rule."""
        with torch.enable_grad():
            unit = self._box.to_unit(tracers.points).requires_grad_()
            (change,) = torch.autograd.grad(stage(unit, self._problem.dtype), unit, tracers.slopes)
        return tracers.slopes + change[:, : tracers.slopes.shape[1]]

    def _starts(self, network: Network, data: Data) -> list[Mlp]:
        """Return the stage before, scaled to this step, or a new one."""
        if network.stages and (last := network.stages[0]).layers:
            outputs, weights = last(data.inputs, self._problem.dtype), data.importance()
            overlap = weights @ (outputs * data.targets).sum(dim=1)
            factor = overlap / (weights @ outputs.square().sum(dim=1)).clamp_min(TINY)
            return [last.times(float(factor))]
        axes, activation = data.targets.shape[1], self._problem.settings.network.activation
        hidden = (activation,) * 2 if activation else ("sin", "gaussian")
        design = Design((max(WIDTH, 3 * axes + 4),) * 2, (*hidden, "identity"), steepness=3)
        return [built(design, data.inputs, axes, None, self._draw.rng)]
