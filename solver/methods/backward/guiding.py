"""Training the guide of a steady or a semilinear problem, on the paths that it guides itself.

Each round is a step of Newton's method. What a path pays from any of its points on is a noisy value
of the next guess there, so the guide is learnt wherever paths go.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.cores import mapped
from solver.errors import SolveError
from solver.expectations.averages import Averager, Starts, product
from solver.expectations.features import features_of, time_features
from solver.expectations.guide import Equation, NetworkGuide
from solver.expectations.guide_fit import GuideFit, Payoffs
from solver.expectations.model import Inputs, Model, passed_columns
from solver.expectations.walk import Walk
from solver.methods.backward.region import Draw
from solver.problem.box import Box
from solver.tensors import Random
from solver.transport.random_paths import beside

# Each start has two paths. A round fits so many of their points for each start.
FIRST_STARTS, MOST_STARTS, ROWS_PER_START = 512, 2048, 12
MOST_WEIGHTS = 1500
# One start in so many is where the guide is poor, and is chosen among so many.
POOR, CANDIDATES = 8, 64
# A point is not fitted if its path's weight is below this: it matters little, and is rounded much.
LIGHT = 0.01
# A round that does not divide the paths' scatter by this much is slow. So many in a row end it.
PROGRESS, SLOW_ROUNDS = 1.25, 3
# The error of linearising may be this share of the tolerance.
LINEARISED = 0.2
# The fits and estimates of a solve cost about this many paths if each is as good as the tolerance.
PATHS_TO_COME = 16000


def first_guide(walk: Walk, box: Box, points: Tensor, rng: Random) -> Walk:
    """Guide a walk by a constant: the mean at some points of the terminal values, or the walls'."""
    problem, inputs = walk.problem, Inputs(box, ())
    data = [problem.terminal] if problem.terminal is not None else walk.stops.values[:8]
    level = sum(float(f(problem.end, points).nanmean()) for f in data) / max(len(data), 1)
    model = Model.new(problem, inputs, [0], inputs(0.0, points), rng)
    flat = replace(model, offset=level if math.isfinite(level) else 0.0, scale=0.0)
    return walk.guided(NetworkGuide(Equation(problem, inputs), flat))


@dataclass(frozen=True, eq=False)
class _Trace:
    """Points along paths with what was paid from there on, and the same at the paths' starts."""

    paid: Payoffs
    guesses: Tensor  # (n,), the guide's values there
    misses: Tensor  # (2, N): payoffs less the guide
    size: float  # the RMS of u
    life: float  # the mean integral of a path's weight

    @property
    def scatter(self) -> float:
        scatter = float(self.misses.square().mean().sqrt())
        return scatter if math.isfinite(scatter + float(self.paid.values.sum())) else math.inf


class GuideTraining:
    """Improves a guide until more rounds would cost more than the paths that they save."""

    def __init__(self, averager: Averager, draw: Draw, cloud: Tensor) -> None:
        self._averager, self._draw, self._rng = averager, draw, draw.rng
        self._problem = problem = averager.walk.problem
        times = problem.end * draw.rng.uniform(len(cloud))
        features = features_of(problem, times, cloud, cloud)
        inputs = Inputs.scaled(draw.box, [*features, *time_features(problem)], times, cloud)
        passed = passed_columns(problem, bool(features))
        self._model = Model.new(problem, inputs, passed, inputs(times, cloud), draw.rng)
        self._equation, self._hidden = Equation(problem, inputs), len(passed) < len(draw.box.low)
        self.linearisation = 0.0

    def run(self, allowance: Allowance) -> Averager:
        """Return the averager with the best guide found."""
        tolerance, count, slow = self._problem.settings.tolerance, FIRST_STARTS, 0
        averager = best = self._averager
        least, cost = math.inf, 0.0
        allowance.begin()
        while True:
            started = work.meter().total
            trace = self._traced(averager, count)
            per_path = (work.meter().total - started) / (2 * count)
            slow = 0 if PROGRESS * trace.scatter < least else slow + 1
            if trace.scatter < least:
                best, least = averager, trace.scatter
                self.linearisation = self._linearisation(averager.walk, trace)
            elif least == math.inf:
                raise SolveError(
                    "The paths give values that are not finite. Check that every formula has a "
                    "value wherever paths can go, and for every u between those of the data."
                )
            goal = tolerance * trace.size
            settled = self.linearisation <= LINEARISED * goal and best is not self._averager
            cheap = PATHS_TO_COME * per_path * least**2 <= 2 * cost * goal**2
            if (settled and (cheap or slow >= SLOW_ROUNDS)) or slow >= 3 * SLOW_ROUNDS:
                return best
            if not allowance.covers(cost):
                return best
            if trace.scatter == math.inf:  # go on from the best
                assert isinstance(best.walk.guide, NetworkGuide)
                self._model = self._model if best is self._averager else best.walk.guide.model
                averager = best
                continue
            self._fit(averager.walk, trace, grow=bool(slow), allowance=allowance)
            guide = NetworkGuide(self._equation, self._model)
            averager = replace(averager, walk=averager.walk.guided(guide))
            cost = work.meter().total - started
            if slow and count < MOST_STARTS and allowance.covers(4 * cost):
                count, cost = 2 * count, 2 * cost

    def _starts(self, walk: Walk, count: int) -> Starts:
        """Half are at time 0, and half at any time. Some are drawn where the residual is large.

        Paths seldom start in the tails of a sum of many columns, so the guide is poor there.
        """
        assert walk.guide is not None
        first, poor = self._draw._replace(last=0.0), count // POOR
        many = first.starts(CANDIDATES * poor)
        residuals = walk.guide.terms(0.0, many.points.to(self._averager.dtype)).source
        assert residuals is not None
        chances = residuals.double().nan_to_num(0.0, 0.0, 0.0).square() + 1e-300
        chosen = many.at(self._rng.thin(chances, poor)[0])
        return chosen.joined(first.starts(count // 2 - poor)).joined(self._draw.starts(count // 2))

    def _traced(self, averager: Averager, count: int) -> _Trace:
        starts = self._starts(averager.walk, count)
        size = min(averager.at_once(averager.steps) // 2, count // 2)
        # Steady paths live for about a quarter of their steps.
        visits = 2 * averager.steps / (4 if self._problem.steady else 1)
        stride = max(round(visits / ROWS_PER_START), 1)
        groups = zip(torch.split(starts.times, size), torch.split(starts.points, size), strict=True)
        tasks = [(Starts(*group), self._rng.seed()) for group in groups]
        found = zip(*mapped(partial(_followed, averager, stride), tasks), strict=True)
        *paid, guesses, misses, values, lives = map(torch.cat, found)
        rms = math.sqrt(max(product(values.T)[0], 0.1 * float(values.square().mean())))
        return _Trace(Payoffs(*paid), guesses, misses.T, rms, float(lives.mean()))

    def _fit(self, walk: Walk, trace: _Trace, grow: bool, allowance: Allowance) -> None:
        paid = self._with_walls(trace.paid)
        choices = [model := self._model.rescaled(paid.values)]
        if grow and self._problem.settings.network.layers is None and model.size < MOST_WEIGHTS:
            inputs = model.inputs(paid.times, paid.points)
            errors = paid.values - model(paid.times, paid.points)
            choices = [model.widened(inputs[self._rng.choice(errors.square(), 256)], self._rng)]
            if self._hidden:
                curved = model.with_powers()
                inputs = curved.inputs(paid.times, paid.points)
                choices.append(curved.with_sums(inputs, errors, self._rng))
        assert walk.guide is not None
        fit = GuideFit(self._equation, walk.guide, paid, trace.life, self._rng)
        fitted = (fit.fitted(choice, allowance) for choice in choices)
        self._model = min(fitted, key=lambda pair: pair[0])[1]

    def _with_walls(self, paid: Payoffs) -> Payoffs:
        """Add the places at which these paths may stop, where u is known."""
        walk = self._averager.walk
        if not walk.stops:
            return paid
        h = walk.end / self._averager.steps
        chances, places, values = walk.stops.nearest(paid.times, paid.points, h)
        rows = self._rng.choice(chances * paid.weights, len(chances) // 4)
        rows = rows[chances[rows] > LIGHT]
        walls = (part[rows] for part in (paid.times, places, paid.weights, values))
        return Payoffs(*map(torch.cat, zip(paid, walls, strict=True)))

    def _linearisation(self, walk: Walk, trace: _Trace) -> float:
        """Estimate what Newton's step leaves out: the source's curvature times the guide's errors.

        The paths' mean shows the error of the guide's values, and their scatter its gradient's.
        """
        guide, problem = walk.guide, self._problem
        if not problem.nonlinear:
            return 0.0
        assert isinstance(guide, NetworkGuide)
        rows = self._rng.permutation(len(trace.guesses))[:2048]
        t, points, weights, payoffs = (part[rows] for part in trace.paid)
        weights, misses = weights.double(), (payoffs - trace.guesses[rows]).double()
        values, slopes, _ = guide.derivatives(t, points)
        t, points, values, slopes = t.double(), points.double(), values.double(), slopes.double()
        error, normals = max(product(trace.misses)[0], 0.0), self._rng.normal
        noise = max(trace.scatter**2 - error, 0.0)
        # The guide may be far worse along the paths than where they start.
        error = max(error, float(weights @ misses.square() / weights.sum()) - noise)
        kicks = walk.step.dynamics.spread(t, points, normals(len(t), walk.step.dynamics.wiener))
        whole = trace.life * float(weights @ (kicks * slopes).sum(dim=1).square() / weights.sum())
        share = math.sqrt(min(noise / (whole + 1e-300), 1.0))
        shift = beside(
            math.sqrt(error) * normals(len(t), 1), share * slopes * normals(*slopes.shape)
        )
        known = beside(values[:, None], slopes)
        low, middle, high = (
            guide.equation.reaction(t, beside(points, known + way * shift))[0] for way in (-1, 0, 1)
        )
        bend = ((low + high) / 2 - middle).abs().nan_to_num(0.0, 0.0)
        # Paths that start at time 0 live a third longer than the mean.
        life = trace.life * (1 if problem.steady else 4 / 3)
        return life * float(weights @ bend / weights.sum())


def _followed(averager: Averager, stride: int, task: tuple[Starts, int]) -> tuple[Tensor, ...]:
    """Follow two paths from each start, and keep every so many of their points."""
    (starts, seed), walk, steps = task, averager.walk, averager.steps
    count = len(starts.times)
    moves = averager.moves(2 * count, 1, steps, seed)
    kept, lives = [], moves.normals.new_zeros(2 * count)
    for index, visit in enumerate(walk.visits(*averager.copies(starts, 2), moves)):
        assert visit.guess is not None
        if not index:
            guess = visit.guess
        # What a steady path pays in its second half rests too much on the guide itself.
        if index > (steps // 2 if walk.problem.steady else steps):
            continue
        lives.index_add_(0, visit.rows, visit.weights * (walk.end / steps))
        due = ((visit.rows + index) % stride == 0) | (index == steps)
        chosen = (due & (visit.weights > LIGHT)).nonzero()[:, 0]
        times = torch.as_tensor(visit.time).to(lives).expand(len(visit.rows))
        parts = (visit.rows, times, visit.points, visit.weights, visit.guess)
        kept.append([*(part[chosen] for part in parts), visit.totals[visit.rows[chosen]]])
    rows, times, points, weights, guesses, befores = map(torch.cat, zip(*kept, strict=True))
    payoffs = guesses + (visit.totals[rows] - befores) / weights
    misses = visit.totals.view(count, 2).double()
    if not walk.problem.steady:
        lives *= (1 - starts.times / walk.end).repeat_interleave(2).to(lives)
    values = misses + guess.view(count, 2)
    return times, walk.step.confined(points), weights, payoffs, guesses, misses, values, lives
