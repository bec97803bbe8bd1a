"""Fitting a network's head to a target."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from solver.accuracy.norm import ErrorScale
from solver.budget import Allowance
from solver.errors import SolveError
from solver.fitting.data import Data
from solver.fitting.training import Fit, Rules, Training
from solver.methods.collocation import Collocation
from solver.methods.history import Effort, History, State
from solver.methods.semi_lagrangian.affine import warm_starts
from solver.methods.semi_lagrangian.designs import first_heads, suits_fourier
from solver.methods.semi_lagrangian.propagator import Carried
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.sampling.sampler import Sample
from solver.tensors import Field, affine_fit

# Held-out points: more for a larger network, which can hide more between them, and fewer where
# each target takes many values of the previous network.
HELD_PER_WEIGHT, HELD_POINTS, HELD_VALUES = 8, (2048, 16384), 600_000
# A warm start that is this far from its goal after a third of its work gets new rivals.
RESTART = 8
# While the structure is spread widely, it is looked for again every few steps.
REFOCUS_EVERY = 4


class HeadFit:
    """The approximator: it fits new designs at the start, and then refits the latest network."""

    def __init__(self, scale: ErrorScale, bounds: tuple[float, float], periodic: bool) -> None:
        """With `periodic`, a new head may see cosines and sines in place of periodic axes."""
        self.scale, self.bounds, self.periodic = scale, bounds, periodic

    def fit(
        self, target: Carried, draw: Collocation, past: History, effort: Effort, tried: State | None
    ) -> State:
        """Fit a target. If this step was `tried` already, go on from there."""
        if tried is not None:
            return self._from([tried.network], target, draw, past, effort, [tried.fit])
        if not past:
            return self._from([], target, draw, past, effort)
        return self._stepped(target, draw, past, effort)

    def _stepped(self, target: Carried, draw: Collocation, past: History, effort: Effort) -> State:
        starts = warm_starts(draw, past.network, past.time, target.time)
        return self._from(starts, target, draw, past, effort)

    def _from(
        self,
        starts: Sequence[Network],
        target: Carried,
        draw: Collocation,
        past: History,
        effort: Effort,
        earlier: Sequence[Fit] = (),
    ) -> State:
        """Fit from the best of some starts. The step has had some `earlier` fits."""
        starts = [start for start in starts if start.scale]
        if starts and (draw.adaptive.focused or len(past) % REFOCUS_EVERY == 1):
            draw.refocus(starts[0].in_precision(draw.problem.dtype))
        network, fit = _OneFit(self, target, draw, effort, starts).fitted()
        return State(target.time, network, Fit.joined([*earlier, fit]))


class _OneFit:
    """Fits one target, from the best of some warm starts, or from new heads if there are none."""

    def __init__(
        self,
        heads: HeadFit,
        target: Carried,
        draw: Collocation,
        effort: Effort,
        starts: list[Network],
    ) -> None:
        self._heads, self._target, self._points, self._effort = heads, target, draw, effort
        self._starts, self._dtype = starts, draw.problem.dtype
        self._positive = draw.problem.settings.network.positive
        self._trainings: dict[object, Training] = {}
        self._guess = starts[0].in_precision(self._dtype) if starts else target.values
        if not starts and target.time:
            # Only the initial condition has a gradient to follow.
            self._guess = lambda points: 0 * points[:, 0]
        wanted = HELD_PER_WEIGHT * max((start.head.size for start in starts), default=0)
        wanted = max(min(max(wanted, HELD_POINTS[0]), HELD_POINTS[1]), effort.points)
        self._sample = draw.points(draw.affordable(wanted, HELD_VALUES), self._guess)
        self._values = self._targets(self._sample.points)
        self._norm = heads.scale.norm(self._sample, self._values)
        effort.allowance.begin()

    def fitted(self) -> tuple[Network, Fit]:
        effort, allowance = self._effort, self._effort.allowance
        if not self._norm.deviation:
            return self._constant()
        if not self._starts:
            return self._anew(allowance)
        error, start = min(map(self._rescaled, self._starts), key=lambda pair: pair[0])
        if error <= (effort.goal if effort.keep is None else effort.keep):
            return start, Fit(start.head, error)
        self._guess = start.in_precision(self._dtype)
        best = self._trained(self._normalised(start), None, allowance.part(1 / 3))
        # Stages can merge points that the target tells apart, and a design can stop suiting it.
        confined = len(start.head.layers) == 1 or (
            start.stages and self._points.problem.diffusion is None
        )
        if best[1].error > effort.goal * (1 if confined else RESTART):
            best = min(best, self._anew(allowance.part(1 / 3)), key=lambda pair: pair[1].error)
        if best[1].limit == "time":
            best = self._trained(best[0], None, allowance)
        return best

    def _targets(self, points: Tensor) -> Tensor:
        values = self._target.values(points)
        if not values.isfinite().all():
            raise SolveError(
                f"The solution is not finite at t = {self._target.time:.6g}. Check the formulas "
                "for a singularity or a growth that overflows, or shorten 'time.end'."
            )
        return values

    def _constant(self) -> tuple[Network, Fit]:
        box = self._points.box
        head = Mlp((box.low.new_zeros(1, len(box.low) + 1),), ("identity",))
        return Network(box, head, offset=float(self._values.mean()), scale=0.0), Fit(head, 0.0)

    def _rescaled(self, start: Network) -> tuple[float, Network]:
        """Fit a start's offset and scale, which is all that decay or a single mode needs."""
        sample, dtype = self._sample, self._dtype
        weights = self._norm.fit_weights(sample, self._values)
        outputs = start.head(start.features(sample.points, dtype), dtype)
        scale, offset = affine_fit(outputs, self._values[:, None], weights)[0].tolist()
        if self._positive:
            scale, offset = float(weights @ self._values / (weights @ outputs[:, 0])), 0.0
        norms = self._norm.norms(sample, self._values)
        results = []
        for a, b in ((start.offset, start.scale), (offset, scale or start.scale)):
            errors = (a + b * outputs[:, 0]).clamp(*start.bounds) - self._values
            results.append((float((errors**2 @ norms).max().sqrt()), a, b))
        error, offset, scale = min(results)
        return error, replace(start, offset=offset, scale=scale)

    def _offset_and_scale(self) -> tuple[float, float]:
        """Return the background and the height, which make the targets of size 1."""
        if self._positive:
            return 0.0, float(self._values.max()) / 2
        values, order = self._values.sort()
        weights = self._norm.norms(self._sample, self._values)[order, 0]
        median = float(values[(weights.cumsum(0) < weights.sum() / 2).sum()])
        return median, float((values - median).abs().max())

    def _normalised(self, network: Network) -> Network:
        """Change a network's offset and scale to suit the targets, keeping its values."""
        if self._positive:
            return network
        offset, scale = self._offset_and_scale()
        head = network.head.times(network.scale / scale)
        head.weights[-1][:, -1] += (network.offset - offset) / scale
        return replace(network, head=head, offset=offset, scale=scale)

    def _anew(self, allowance: Allowance) -> tuple[Network, Fit]:
        draw, target = self._points, self._target.values
        offset, scale = self._offset_and_scale()
        fourier = self._heads.periodic and suits_fourier(draw, target, scale)
        bounds = self._heads.bounds
        blank = Network(draw.box, self._constant()[0].head, (), fourier, offset, scale, bounds)
        data = self._data(blank, self._sample, self._values)
        heads = first_heads(
            draw, data, self._sample.points, lambda p: (target(p) - offset) / scale, fourier
        )
        return self._trained(blank, heads, allowance)

    def _trained(
        self, network: Network, heads: list[Mlp] | None, allowance: Allowance
    ) -> tuple[Network, Fit]:
        """Train new heads, or go on with the network's own, on data that are drawn only once."""
        draw, key = self._points, (network.stages, network.fourier, network.offset, network.scale)
        if key not in self._trainings:
            held = self._data(network, self._sample, self._values)
            source = partial(self._draw, network, [self._guess])
            self._trainings[key] = Training(source, held, Rules.of(draw.problem), draw.rng)
        fit = self._trainings[key].run(
            heads or [network.head], self._effort.goal, allowance, self._effort.polish
        )
        return replace(network, head=fit.mlp), fit

    def _draw(self, network: Network, guesses: list[Field], count: int, head: Mlp) -> Data:
        """Draw training data. The first draw follows the guess, and later ones the fit so far."""
        draw = self._points
        if guesses:
            field = guesses.pop()
        else:
            field = replace(network, head=head).in_precision(self._dtype)
            draw.refocus(field)
        if draw.problem.settings.direction == "forward" and self._target.time:
            return self._data(network, *self._target.pushed_forward(draw, count, field))
        sample = draw.points(count, field)
        if draw.sampling != "uniform":
            sample = draw.adaptive.with_corner_points(sample, draw.rng)
        return self._data(network, sample, self._targets(sample.points))

    def _data(self, network: Network, sample: Sample, values: Tensor) -> Data:
        return Data(
            inputs=network.features(sample.points, self._dtype),
            targets=((values - network.offset) / network.scale)[:, None],
            weights=self._norm.fit_weights(sample, values),
            norms=self._norm.norms(sample, values) * network.scale**2,
        )
