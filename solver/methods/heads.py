"""Fitting a network's head to a target."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from solver.accuracy.norm import ErrorNorm
from solver.errors import SolveError
from solver.fitting.data import Data
from solver.fitting.training import Fit, Training
from solver.methods.designs import first_heads, suits_fourier
from solver.methods.run import Run
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.sampling.sampler import Sample
from solver.tensors import Field, affine_fit

# Held-out points: more for a larger network, which can hide more between them, and fewer where
# each target takes many values of the previous network.
HELD_PER_WEIGHT, HELD_POINTS, HELD_VALUES = 8, (2048, 16384), 600_000
# A warm start that is this far from its goal after a third of its time gets new rivals.
RESTART = 8
# While the structure is spread widely, it is looked for again every few steps.
REFOCUS_EVERY = 4


@dataclass(frozen=True)
class Task:
    """What to fit at one time: `target`, to a relative error `goal`, by `deadline`."""

    time: float
    target: Field
    goal: float
    deadline: float
    keep: float | None = None
    """A start whose error is below this is kept as it is. By default, that is the goal."""
    polish: bool = False
    points: int = 0
    """The least number of held-out points."""
    periodic_features: bool = False
    """Whether a new head may see cosines and sines in place of periodic coordinates."""


class HeadFit:
    """Fits one target, from the best of some warm starts, or from new heads if there are none."""

    def __init__(self, run: Run, task: Task, starts: Sequence[Network]) -> None:
        self._run, self._task = run, task
        self._trainings: dict[object, Training] = {}
        self._starts = [start for start in starts if start.scale]
        self._guess = self._starts[0].in_precision(run.dtype) if self._starts else task.target
        if not self._starts and task.time:
            # Only the initial condition has a gradient to follow.
            self._guess = lambda points: 0 * points[:, 0]
        if self._starts and (run.sampler.focused or len(run.steps) % REFOCUS_EVERY == 1):
            run.refocus(self._guess)
        wanted = HELD_PER_WEIGHT * max((start.head.size for start in self._starts), default=0)
        wanted = min(max(wanted, task.points, HELD_POINTS[0]), max(HELD_POINTS[1], task.points))
        count = run.fresh_points(wanted, task.time, HELD_VALUES)
        self._sample = run.collocation_points(count, self._guess)
        self._values = self._targets(self._sample.points)
        self._yardstick: ErrorNorm = run.yardstick(self._sample, self._values)

    def fitted(self, at_least: float = 0.0) -> tuple[Network, Fit]:
        """Return the network, and how its fit went. It may take `at_least` so many seconds."""
        task = replace(self._task, deadline=max(self._task.deadline, time.monotonic() + at_least))
        if not self._yardstick.deviation:
            return self._constant()
        if not self._starts:
            return self._anew(task.deadline)
        error, start = min(map(self._rescaled, self._starts), key=lambda pair: pair[0])
        if error <= (task.goal if task.keep is None else task.keep):
            return start, Fit(start.head, error)
        self._guess = start.in_precision(self._run.dtype)
        now = time.monotonic()
        seconds = task.deadline - now
        best = self._trained(self._normalised(start), None, now + seconds / 3)
        # Stages can merge points that the target tells apart, and a design can stop suiting it.
        confined = len(start.head.layers) == 1 or (
            start.stages and not self._run.transport.diffusion
        )
        if best[1].error > task.goal * (1 if confined else RESTART):
            fresh = self._anew(time.monotonic() + seconds / 3)
            best = min(best, fresh, key=lambda pair: pair[1].error)
        if best[1].limit == "time":
            best = self._trained(best[0], None, task.deadline)
        return best

    def _targets(self, points: Tensor) -> Tensor:
        values = self._task.target(points)
        if not values.isfinite().all():
            raise SolveError(
                f"The solution is not finite at t = {self._task.time:.6g}. Check the formulas for "
                "a singularity or a growth that overflows, or shorten 'time.end'."
            )
        return values

    def _constant(self) -> tuple[Network, Fit]:
        run = self._run
        head = Mlp((run.box.low.new_zeros(1, len(run.box.low) + 1),), ("identity",))
        return Network(run.box, head, offset=float(self._values.mean()), scale=0.0), Fit(head, 0.0)

    def _rescaled(self, start: Network) -> tuple[float, Network]:
        """Fit a start's offset and scale, which is all that decay or a single mode needs."""
        sample, dtype = self._sample, self._run.dtype
        weights = self._yardstick.fit_weights(sample, self._values)
        outputs = start.head(start.features(sample.points, dtype), dtype)
        scale, offset = affine_fit(outputs, self._values[:, None], weights)[0].tolist()
        if self._run.settings.network.positive:
            scale, offset = float(weights @ self._values / (weights @ outputs[:, 0])), 0.0
        norms = self._yardstick.norms(sample, self._values)
        results = []
        for a, b in ((start.offset, start.scale), (offset, scale or start.scale)):
            errors = (a + b * outputs[:, 0]).clamp(*start.bounds) - self._values
            results.append((float((errors**2 @ norms).max().sqrt()), a, b))
        error, offset, scale = min(results)
        return error, replace(start, offset=offset, scale=scale)

    def _offset_and_scale(self) -> tuple[float, float]:
        """Return the background and the height, which make the targets of size 1."""
        if self._run.settings.network.positive:
            return 0.0, float(self._values.max()) / 2
        values, order = self._values.sort()
        weights = self._yardstick.norms(self._sample, self._values)[order, 0]
        median = float(values[(weights.cumsum(0) < weights.sum() / 2).sum()])
        return median, float((values - median).abs().max())

    def _normalised(self, network: Network) -> Network:
        """Change a network's offset and scale to suit the targets, keeping its values."""
        if self._run.settings.network.positive:
            return network
        offset, scale = self._offset_and_scale()
        head = network.head.times(network.scale / scale)
        head.weights[-1][:, -1] += (network.offset - offset) / scale
        return replace(network, head=head, offset=offset, scale=scale)

    def _anew(self, deadline: float) -> tuple[Network, Fit]:
        run, target = self._run, self._task.target
        offset, scale = self._offset_and_scale()
        fourier = self._task.periodic_features and suits_fourier(run, target, scale)
        blank = replace(
            self._constant()[0], fourier=fourier, offset=offset, scale=scale, bounds=run.bounds
        )
        data = self._data(blank, self._sample, self._values)
        heads = first_heads(
            run, data, self._sample.points, lambda p: (target(p) - offset) / scale, fourier
        )
        return self._trained(blank, heads, deadline)

    def _trained(
        self, network: Network, heads: list[Mlp] | None, deadline: float
    ) -> tuple[Network, Fit]:
        """Train new heads, or go on with the network's own, on data that are drawn only once."""
        run, key = self._run, (network.stages, network.fourier, network.offset, network.scale)
        if key not in self._trainings:
            held = self._data(network, self._sample, self._values)
            source = partial(self._draw, network, [self._guess])
            self._trainings[key] = Training(source, held, run.rules, run.rng, run.watch)
        fit = self._trainings[key].run(
            heads or [network.head], self._task.goal, deadline, self._task.polish
        )
        return replace(network, head=fit.mlp), fit

    def _draw(self, network: Network, guesses: list[Field], count: int, head: Mlp) -> Data:
        """Draw training data. The first draw follows the guess, and later ones the fit so far."""
        run = self._run
        if guesses:
            field = guesses.pop()
        else:
            field = replace(network, head=head).in_precision(run.dtype)
            run.refocus(field)
        if run.settings.direction == "forward" and self._task.time:
            return self._data(network, *self._pushed_forward(count, field))
        sample = run.collocation_points(count, field)
        if run.sampling != "uniform":
            sample = run.sampler.with_corner_points(sample, run.rng)
        return self._data(network, sample, self._targets(sample.points))

    def _pushed_forward(self, count: int, field: Field) -> tuple[Sample, Tensor]:
        """Carry points and their values forward, and add points that came through the boundary."""
        run, now = self._run, self._task.time
        flow, ends = run.transport.flow, torch.ones_like(run.transport.walls.dirichlet)
        traced = run.settings.targets != "previous"
        then = 0.0 if traced else run.time
        earlier = run.transport.initial if traced else run.networks[-1].in_precision(run.dtype)
        old = run.collocation_points(count, earlier)
        trace = flow.trace(old.points, then, now, ends)
        # Forward, the trace gives the start in terms of the end with decay and source reversed.
        values, stayed = trace.gain * earlier(old.points), trace.side < 0
        points = run.box.domain.wrap(trace.points)
        if run.problem.source is not None:
            values = self._targets(points)
        new = run.collocation_points(count, field)
        entered = flow.trace(new.points, now, then, ends).side >= 0
        weights = torch.cat([old.weights[stayed], new.weights[entered]])
        points = torch.cat([points[stayed], new.points[entered]])
        values = torch.cat([values[stayed], self._targets(new.points)[entered]])
        return Sample(points, weights / weights.sum()), values

    def _data(self, network: Network, sample: Sample, values: Tensor) -> Data:
        return Data(
            inputs=network.features(sample.points, self._run.dtype),
            targets=((values - network.offset) / network.scale)[:, None],
            weights=self._yardstick.fit_weights(sample, values),
            norms=self._yardstick.norms(sample, values) * network.scale**2,
        )
