"""The approximator: a small network fitted to path means, with more paths or weights as needed."""

import math
from dataclasses import replace

import torch

from solver import work
from solver.budget import Allowance
from solver.expectations.averages import Means, Starts, product, whole_paths
from solver.expectations.features import features_of, time_features
from solver.expectations.model import Inputs, Model, passed_columns
from solver.fitting.noisy import Labels, NoisyFit
from solver.fitting.training import Fit, Limit
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Draw
from solver.networks.network import Network
from solver.problem.formulas.expansion import expanded_size
from solver.problem.formulas.graph import Node

# The shares of the tolerance that noise may add to the fit, and that the whole error aims at.
NOISE, AIM = 0.4, 0.6
# Points for each weight, without gradients and with them; the fewest, and the most numbers.
POINTS_PER_WEIGHT, SLOPED_POINTS_PER_WEIGHT, FEWEST_POINTS, MOST_NUMBERS = 10, 4, 1024, 1 << 24
MOST_WEIGHTS = 4000
# One start in so many is a rare one, which is the rarest of so many.
RARE, CANDIDATES = 8, 128
# Paths grow at most this many times between two fits, and before the first while they are as cheap.
GROWTH, CHEAP_WORK = 8, 1.0
# A fit has stalled when so many larger networks in a row have not divided its error by this.
STALLS, GAIN = 3, 1.1
# A terminal formula with more operations than this is no input of a network.
MOST_TERMINAL_OPERATIONS = 2000


def storable(node: Node) -> bool:
    """Tell whether a file can hold a formula as a network's input."""
    return not node.uses_tables and expanded_size(node) <= MOST_TERMINAL_OPERATIONS


class Regression:
    """Fits u at one time, or over a period."""

    def __init__(self, target: Expectation, draw: Draw) -> None:
        self._target, self._draw, self._rng, problem = target, draw, draw.rng, target.problem
        self._settings = problem.settings
        times, points = draw.starts(FEWEST_POINTS)
        features = features_of(problem, times, points, target.cloud)
        passed = passed_columns(problem, bool(features))
        if draw.last > draw.first and problem.terminal is not None:
            features += time_features(problem)
            features += [problem.terminal.node] * storable(problem.terminal.node)
        inputs = Inputs.scaled(draw.box, features, times, points)
        self.model = Model.new(problem, inputs, passed, inputs(times, points), draw.rng)
        self._hidden = len(passed) < len(draw.box.low)
        self._path_work, self._fit_work, self._iterations, self._stalls = 0.0, 0.0, 0, 0
        self._starts = self._drawn(problem.settings.points or FEWEST_POINTS)
        self.restart()

    def restart(self) -> None:
        """Forget the means, as the paths' steps have changed."""
        self._means = self._averaged(self._starts, 2)

    def improve(self, tolerance: float, allowance: Allowance, missed: bool = False) -> Fit[Network]:
        """Fit well within a relative tolerance. If the last fit `missed`, change something."""
        allowance.begin()
        self._add_points(self._points_for(self.model) * (2 if missed else 1), allowance)
        self._first_paths(tolerance, allowance)
        if not self._iterations:
            self.model = self.model.rescaled(self._means.values.mean(dim=0))
        choices, limit, before = [self.model], None, math.inf
        while True:
            goal = tolerance * self._size()
            noise, error, doubt = self._trained(choices, goal, allowance)
            if choices[0] is not self.model and before < math.inf:
                self._stalls = 0 if GAIN * error < before else self._stalls + 1
            sure = math.sqrt(max(error**2 - 2 * doubt, 0.0))
            noisy = noise > NOISE * goal * (0.7 if missed else 1) and noise > sure / 3
            rough = sure > AIM * goal or (missed and not noisy)
            if not (noisy or rough):
                break
            missed, before = False, math.inf
            if noisy:
                factor = min(max(1.3 * (noise / (NOISE * goal)) ** 2, 2), GROWTH)
                choices = [self.model] * self._add_paths(factor, allowance)
            elif self._stalls < STALLS:
                choices, before = self._larger(allowance), error
            if not choices or (not noisy and self._stalls >= STALLS):
                limit = self._limit(noisy)
                break
        network, dtype = self.model.network(self._bounds()), self._target.averager.dtype
        points = len(self._starts.times)
        return Fit(network, error / (self._size() or 1.0), self._iterations, points, dtype, limit)

    @property
    def paths(self) -> int:
        """How many paths the fit rests on, on the first level."""
        return self._means.values.numel() * self._means.paths

    def _limit(self, noisy: bool) -> Limit:
        full = self._stalls >= STALLS or self.model.size > MOST_WEIGHTS / 2
        return "stall" if not noisy and (full or self._settings.network.layers) else "time"

    def _size(self) -> float:
        return float(self._means.values.mean(dim=0).square().mean().sqrt())

    def _bounds(self) -> tuple[float, float]:
        """What pays no less than 0 is worth no less. At a wall, that bound would cut off slopes."""
        walk = self._target.averager.walk
        if walk.stops or walk.problem.source is not None or walk.problem.terminal is None:
            return -math.inf, math.inf
        paid = walk.problem.terminal(walk.end, self._target.cloud)
        positive = bool((paid >= 0).all() and (self._means.values >= 0).all())
        return 0.0 if positive else -math.inf, math.inf

    def _averaged(self, starts: Starts, paths: int) -> Means:
        started = work.meter().total
        means = self._target.means(starts, paths, self._rng.seed(), slopes=True)
        self._path_work = (work.meter().total - started) / (len(starts.times) * paths)
        return means

    def _drawn(self, count: int) -> Starts:
        """Draw starts, some of them the furthest of many from the middle of the features.

        Sums of many columns have thin tails, where a network would else have to extrapolate.
        """
        rare = count // RARE
        if not self.model.inputs.features or not rare:
            return self._draw.starts(count)
        many = self._draw.starts(
            min(CANDIDATES * rare, MOST_NUMBERS // 8 // len(self._draw.box.low))
        )
        seen = self.model.mlp.through(0, self.model.inputs(*many))
        leverage = torch.linalg.qr(seen - seen.mean(dim=0)).Q.square().sum(dim=1)
        rows = leverage.argsort(descending=True)[:rare].sort().values
        return self._draw.starts(count - len(rows)).joined(many.at(rows))

    def _points_for(self, model: Model) -> int:
        columns = len(self._draw.box.low)
        sloped = self._target.pathwise and columns > 2
        wanted = model.size * (SLOPED_POINTS_PER_WEIGHT if sloped else POINTS_PER_WEIGHT)
        return max(wanted, FEWEST_POINTS)

    def _add_points(self, count: int, allowance: Allowance) -> None:
        numbers = len(self._draw.box.low) * (len(self.model.inputs.features) + 12)
        held, each = len(self._starts.times), self._path_work * self._means.paths
        extra = min(count, MOST_NUMBERS // numbers) - held
        extra = min(extra, int(allowance.left() / 2 / each))
        if extra > held / 8 and self._settings.points is None:
            starts = self._drawn(extra)
            self._means = self._means.joined(self._averaged(starts, self._means.paths))
            self._starts = self._starts.joined(starts)

    def _add_paths(self, factor: float, allowance: Allowance) -> bool:
        """Multiply the paths by up to a factor, and tell whether the work allowed it."""
        held, each = self._means.paths, self._path_work * len(self._starts.times)
        if not allowance.covers(1.5 * held * each + self._fit_work):
            return False
        # Half of what is left, as the machine may prove slower than counted.
        extra = whole_paths(min((factor - 1) * held, allowance.left() / 2 / each))
        self._means = self._means.merged(self._averaged(self._starts, extra))
        allowance.budget.watch()
        return True

    def _first_paths(self, tolerance: float, allowance: Allowance) -> None:
        """A fit divides the noise by about the root of its points for each weight."""
        count = len(self._starts.times)
        gain, cheap = math.sqrt(count / self.model.size), min(CHEAP_WORK, allowance.left() / 8)
        while self._means.noise >= NOISE * tolerance * self._size() * gain:
            dear = 3 * self._path_work * count * self._means.paths > cheap
            if dear or not self._add_paths(4, allowance):
                return

    def _labels(self, model: Model, half: int | None = None) -> Labels:
        """Return the labels of both means together, or of one."""
        means, dtype = self._means, self._target.problem.dtype
        chosen = slice(None) if half is None else slice(half, half + 1)
        inputs = model.inputs(*self._starts).to(dtype).contiguous()
        values = ((means.values[chosen].mean(dim=0) - model.offset) / model.scale).to(dtype)
        if means.slopes is None or not self._target.pathwise:
            return Labels(inputs, values)
        slopes = (means.slopes[chosen].mean(dim=0) / model.scale).to(dtype)
        return Labels(inputs, values, slopes, model.inputs.chain(*self._starts, dtype))

    def _trained(
        self, choices: list[Model], goal: float, allowance: Allowance
    ) -> tuple[float, float, float]:
        """Keep the best model. Returns its noise, its whole error, and the doubt of its square."""
        scored, started = [], work.meter().total
        for model in choices:
            fit = NoisyFit(model.mlp, model.free, self._labels(model), self._rng)
            fit.run(NOISE * goal / model.scale, self._means.noise / model.scale, allowance)
            self._iterations += max(fit.iterations, 1)
            scored.append((fit.score(len(self._starts.times)), replace(model, mlp=fit.mlp), fit))
        _, self.model, fit = min(scored, key=lambda each: each[0])
        self._fit_work = (work.meter().total - started) / len(choices)
        noise = self.model.scale * fit.response(self._labels(self.model, half=0))
        # That linearises, and an idle weight can inflate it. A weight follows one label at most.
        gaps = (self._means.values[0] - self._means.values[1]).square() / 4
        noisiest = gaps.topk(min(self.model.size, len(gaps))).values
        noise = min(noise, math.sqrt(float(noisiest.sum()) / len(gaps)))
        square, doubt = product(self._means.values - self.model(*self._starts))
        # The fit has followed some of the noise, which hides as much again of its error.
        return noise, math.sqrt(max(square + noise**2, 0.0) + noise**2), doubt

    def _larger(self, allowance: Allowance) -> list[Model]:
        """Return the ways to grow that the work allows."""
        model, (times, points) = self.model, self._starts
        errors, choices = self._means.values.mean(dim=0) - model(times, points), []
        if self._settings.network.layers is None:
            rows = self._rng.choice(errors.square(), 256)
            choices.append(model.widened(model.inputs(times[rows], points[rows]), self._rng))
        if self._hidden:
            model = model.with_powers()
            choices.append(model.with_sums(model.inputs(times, points), errors, self._rng))
        choices = [choice for choice in choices if choice.size <= MOST_WEIGHTS]
        if not choices or not allowance.covers(self._fit_work * len(choices)):
            return []
        self._add_points(max(map(self._points_for, choices)), allowance)
        return choices
