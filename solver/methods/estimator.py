"""What is measured at a saved time: errors, mass and range, on points that no fit has seen."""

import math
from typing import Any

from torch import Tensor

from solver.accuracy.line import LineEstimator
from solver.accuracy.norm import ErrorNorm, ErrorScale
from solver.accuracy.paths import (
    ALONG_PATHS,
    Estimate,
    TimeLevel,
    path_estimate,
    root_of,
    traced_estimate,
)
from solver.budget import Allowance, Budget
from solver.methods.collocation import Collocation
from solver.methods.history import History, Snapshot, State
from solver.problem import Problem
from solver.sampling.sampler import Sample
from solver.solution.strong import enforced
from solver.tensors import Field, weighted_rms
from solver.transport.step import Transport

# Points of an estimate: more for a larger network, and fewer where each takes many values of a
# network. A level set's error is a count of misplaced points, so it needs more still.
POINTS_PER_WEIGHT, POINTS, VALUES = 16, (4096, 32768), 1_500_000
MISPLACED_POINTS, MAX_POINTS = 30, 100_000
MASS_POINTS, FEWEST_POINTS = 65536, 1024
# On a line, a run of more steps than this has its error carried on a grid.
LONG_RUN = 32
# Uniform Sobol points give the mass best, unless the structure fills less of the domain than this.
CONCENTRATED = 0.005
# A second estimate has so many times the paths, and this share of the work left for its saved time.
CARE, CARE_SHARE = 6.0, 0.7
# The range of a path estimate reaches so many standard errors to each side.
STANDARD_ERRORS = 2.0


class SampledEstimator:
    """Measures a network on at least as many points as its fit needed."""

    def __init__(self, transport: Transport, scale: ErrorScale, budget: Budget) -> None:
        self._transport, self._problem = transport, transport.problem
        self._scale, self._budget = scale, budget
        self._line = LineEstimator(transport, scale) if len(transport.box.low) == 1 else None

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        """Return the errors, the mass and the range of a state."""
        snapshot, budget = self._measured(state, draw, past, 1.0), self._budget
        # Few paths make a noisy estimate. It is repeated on more if the noise could decide the
        # verdict, whichever side of the tolerance it fell on.
        low, high = snapshot["estimated_error"].get("range", (0, 0))
        undecided = low <= self._problem.settings.tolerance < high
        allowance = Allowance(budget, CARE_SHARE / budget.estimates, progress=False)
        if undecided and allowance.covers(CARE * budget.estimate_work):
            return self._measured(state, draw, past, CARE)
        return snapshot

    def _measured(self, state: State, draw: Collocation, past: History, care: float) -> Snapshot:
        """With diffusion, `care` multiplies the random paths."""
        transport, budget = self._transport, self._budget
        t, started = state.time, self._budget.spent
        network = state.network.in_precision(self._problem.dtype)
        field, importance = enforced(transport, network, t), draw.importance(network)
        count = self._count(state, draw)
        if draw.adaptive.focused or draw.sampling == "uniform" or state.network.stages[1:]:
            draw.refocus(network)
        sample = draw.adaptive.draw(count, importance, draw.rng)
        estimate = self._estimate(state, field, draw, past, sample, care)
        budget.note_estimate((budget.spent - started) / care, len(self._problem.saved_times))
        return described(
            self._problem, self._scale, t, sample, estimate, _mass(draw, field, sample)
        )

    def _estimate(
        self,
        state: State,
        field: Field,
        draw: Collocation,
        past: History,
        sample: Sample,
        care: float,
    ) -> Estimate:
        """Find the errors of a state, which is served as `field`."""
        transport, t, negligible = self._transport, state.time, self._scale.negligible
        if transport.diffusion is None or not t:
            return traced_estimate(transport.traced(t, negligible), field, t, sample)
        levels = [*past.levels(), TimeLevel(t, field, factor=state.mass_factor)]
        long = len(levels) > LONG_RUN and self._problem.settings.steps is None
        if long and self._line is not None and self._line.suits(levels):
            return self._line.estimate(levels, sample)
        importance = draw.importance(state.network.in_precision(self._problem.dtype))
        structure, paths = importance(sample.points), care * self._budget.thoroughness
        return path_estimate(transport, levels, sample, structure, draw.rng, negligible, paths)

    def _count(self, state: State, draw: Collocation) -> int:
        widest = max(mlp.size for mlp in (state.network.head, *state.network.stages))
        count = min(max(POINTS_PER_WEIGHT * widest, POINTS[0]), POINTS[1])
        count = draw.affordable(max(count, min(state.fit.points, MAX_POINTS)), VALUES)
        count = max(round(self._budget.thoroughness * count), min(count, FEWEST_POINTS))
        return enough_points(self._problem, count)


def enough_points(problem: Problem, count: int) -> int:
    """Raise a number of points to what it takes to count a level set's misplaced ones."""
    if not problem.level_set:
        return count
    return min(max(count, round(MISPLACED_POINTS / problem.settings.tolerance)), MAX_POINTS)


def described(
    problem: Problem, scale: ErrorScale, t: float, sample: Sample, estimate: Estimate, mass: float
) -> Snapshot:
    """Return the snapshot of a saved time, given the errors at a sample's points."""
    norm = scale.norm(sample, estimate.values)
    served = estimate.values + estimate.errors
    measured = (problem.diffusion is None or not t) and estimate.method != ALONG_PATHS
    figures = _figures(estimate, sample, norm, measured)
    exact = None
    if problem.exact is not None:
        truth = problem.exact(t, problem.domain.wrap(sample.points))
        errors = (served - truth).nan_to_num(0.0, 0.0, 0.0)
        relative = norm.relative(sample, served - errors, errors)
        exact = {
            "rms": weighted_rms(errors, sample.weights),
            "max": float(errors.abs().max()),
            "relative": relative if math.isfinite(relative) else None,
        }
    return {
        "time": t,
        "estimated_error": figures,
        "exact_error": exact,
        "mass": mass,
        "min": float(served.min()),
        "max": float(served.max()),
        "standard_deviation": norm.deviation,
    }


def _figures(estimate: Estimate, sample: Sample, norm: ErrorNorm, measured: bool) -> dict[str, Any]:
    noisy = estimate.method == ALONG_PATHS
    terms = noisy * (estimate.from_fits + estimate.from_steps + estimate.from_both)

    def total(weight: Tensor) -> tuple[float, float]:
        """Return the error in one norm, and the standard error of its square."""
        fits = max(root_of(estimate.from_fits, weight), root_of(estimate.errors**2 / 2, weight))
        steps = root_of(estimate.from_steps, weight)
        # The product rests on few points, so it may cancel most of the rest, but never all.
        product = min(
            max(float(weight @ estimate.from_both), -1.7 * fits * steps), 2 * fits * steps
        )
        # The terms are independent. An error that is lost in their noise is given as that noise.
        noise = float((weight * terms).norm())
        return math.sqrt(max(fits**2 + steps**2 + product, noise)), noise

    (rms, _), *bounded = map(total, [sample.weights, *norm.norms(sample, estimate.values).T])
    (relative, _), (features, _) = bounded
    figures = {
        "rms": rms,
        "max": estimate.largest,
        "relative": norm.relative(sample, estimate.values, estimate.errors)
        if measured
        else relative,
        "method": estimate.method,
        "from_time_steps": root_of(estimate.from_steps, sample.weights),
        "narrow_features": features or None,
    }
    ends = [
        max(e**2 + z * noise for e, noise in bounded) for z in (-STANDARD_ERRORS, STANDARD_ERRORS)
    ]
    return figures | ({"range": [math.sqrt(max(end, 0)) for end in ends]} if noisy else {})


def _mass(draw: Collocation, field: Field, sample: Sample) -> float:
    """Return the integral of u over the axes, averaged over the parameters."""
    if draw.adaptive.concentration > CONCENTRATED and draw.adaptive.features is None:
        sample = draw.uniform(MASS_POINTS // (1 if draw.problem.conservative else 4))
    return draw.problem.domain.volume * float(sample.weights @ field(sample.points))
