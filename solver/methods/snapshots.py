"""What is measured at a saved time: errors, mass and range, on points that no fit has seen."""

import math
import time
from typing import Any

from torch import Tensor

from solver.accuracy.norm import ErrorNorm
from solver.accuracy.paths import Estimate, TimeLevel, path_estimate, root_of, traced_estimate
from solver.errors import SolveError
from solver.methods.run import Run
from solver.methods.steppers import Outcome
from solver.sampling.sampler import Sample
from solver.solution.strong import enforced
from solver.tensors import Field, weighted_rms

# Points of an estimate: more for a larger network, and fewer where each takes many values of a
# network. A level set's error is a count of misplaced points, so it needs more still.
POINTS_PER_WEIGHT, POINTS, VALUES = 16, (4096, 32768), 1_500_000
MISPLACED_POINTS, MAX_POINTS = 30, 100_000
MASS_POINTS, FEWEST_POINTS = 65536, 1024
# On a line, a run of more steps than this has its error carried on a grid.
LONG_RUN = 32
# Uniform Sobol points give the mass best, unless the structure fills less of the domain than this.
CONCENTRATED = 0.005
# A result is useless if a constant would be this close to it, and this far from the tolerance.
USELESS, FAR = 0.95, 0.1
LARGER = (
    "Raise 'solver.max_seconds'; if 'solver.network', 'points' or 'steps' are given, raise them "
    "or leave them out."
)


def snapshot(run: Run, outcome: Outcome, care: float = 1.0) -> dict[str, Any]:
    """Measure a step's network, on at least as many points as its fit needed.

    With diffusion, `care` multiplies the random paths.
    """
    if outcome.snapshot is not None:
        return outcome.snapshot
    t, network, points = outcome.time, outcome.network, outcome.fit.points
    problem, transport, started = run.problem, run.transport, time.monotonic()
    field = enforced(transport, network.in_precision(run.dtype), t)
    importance = run.importance(network.in_precision(run.dtype))
    widest = max(mlp.size for mlp in (network.head, *network.stages))
    count = min(max(POINTS_PER_WEIGHT * widest, POINTS[0]), POINTS[1])
    count = run.fresh_points(max(count, min(points, MAX_POINTS)), t, VALUES)
    count = max(round(run.budget.effort * count), min(count, FEWEST_POINTS))
    if problem.level_set:
        count = min(max(count, round(MISPLACED_POINTS / run.settings.tolerance)), MAX_POINTS)
    if run.sampler.focused or run.sampling == "uniform" or network.stages[1:]:
        run.refocus(network.in_precision(run.dtype))
    sample = run.sampler.draw(count, importance, run.rng)
    if transport.diffusion is None or not t:
        estimate = traced_estimate(run.traced(t), field, t, sample)
    else:
        history = [
            *run.history(),
            TimeLevel(t, field, factor=outcome.metrics.get("mass_factor", 1.0)),
        ]
        long = len(history) > LONG_RUN and run.settings.steps is None
        if long and run.line is not None and run.line.suits(history):
            estimate = run.line.estimate(history, sample)
        else:
            estimate = path_estimate(
                transport,
                history,
                sample,
                importance(sample.points),
                run.rng,
                care * run.budget.effort,
            )
    run.budget.note_estimate((time.monotonic() - started) / care, len(problem.saved_times))
    return described(run, t, sample, estimate, _mass(run, field, sample))


def described(
    run: Run, t: float, sample: Sample, estimate: Estimate, mass: float
) -> dict[str, Any]:
    """Return the snapshot of a saved time, given the errors at a sample's points."""
    problem, transport = run.problem, run.transport
    yardstick = run.yardstick(sample, estimate.values)
    served = estimate.values + estimate.errors
    figures = _figures(estimate, sample, yardstick, measured=transport.diffusion is None or not t)
    exact = None
    if problem.exact is not None:
        truth = problem.exact(t, problem.domain.wrap(sample.points))
        errors = (served - truth).nan_to_num(0.0, 0.0, 0.0)
        relative = yardstick.relative(sample, served - errors, errors)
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
        "standard_deviation": yardstick.deviation,
    }


def check_useful(
    run: Run, measures: dict[str, Any], subject: str = "the network", mend: str = LARGER
) -> None:
    """Raise `SolveError` if a snapshot is no better than a constant."""
    error = measures["estimated_error"]
    useless = error["rms"] > USELESS * measures["standard_deviation"] and not run.problem.level_set
    useless = (useless or error["relative"] > USELESS) and error["relative"] > max(
        FAR, run.settings.tolerance
    )
    if useless or not math.isfinite(error["rms"]):
        raise SolveError(
            f"At t = {measures['time']:.6g} {subject} is no better than a constant (relative "
            f"error {error['relative']:.2g}). {mend}"
        )


def _figures(
    estimate: Estimate, sample: Sample, yardstick: ErrorNorm, measured: bool
) -> dict[str, Any]:
    norms = [sample.weights, *yardstick.norms(sample, estimate.values).T]

    def total(norm: Tensor) -> float:
        fits = max(root_of(estimate.from_fits, norm), root_of(estimate.errors**2 / 2, norm))
        steps = root_of(estimate.from_steps, norm)
        # The product rests on few points, so it may cancel most of the rest, but never all.
        product = min(max(float(norm @ estimate.from_both), -1.7 * fits * steps), 2 * fits * steps)
        return math.sqrt(fits**2 + steps**2 + product)

    rms, relative, features = map(total, norms)
    if measured:
        relative = yardstick.relative(sample, estimate.values, estimate.errors)
    return {
        "rms": rms,
        "max": estimate.largest,
        "relative": relative,
        "method": estimate.method,
        "from_time_steps": root_of(estimate.from_steps, sample.weights),
        "narrow_features": features or None,
    }


def _mass(run: Run, field: Field, sample: Sample) -> float:
    """Return the integral of u over the axes, averaged over the parameters."""
    if run.sampler.concentration > CONCENTRATED and run.sampler.features is None:
        sample = run.sampler.uniform(MASS_POINTS // (1 if run.problem.conservative else 4), run.rng)
    return run.problem.domain.volume * float(sample.weights @ field(sample.points))
