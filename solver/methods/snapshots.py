"""What is measured at a saved time: errors, mass and range, on points that no fit has seen."""

import math
from typing import Any

from solver.errors import SolveError
from solver.methods.run import Run
from solver.networks.network import Network
from solver.sampling.sampler import Sample
from solver.solution.estimates import Estimate, Moment, path_estimate, root_of, traced_estimate
from solver.solution.strong import enforced
from solver.solution.yardstick import Yardstick
from solver.tensors import Field, weighted_rms

# Points of an estimate: fewer where each takes many values of a network. A level set's error is
# a count of misplaced points, so it needs this many over the tolerance.
VALUES, POINTS = 2_500_000, (4096, 24576)
MISPLACED_POINTS, MAX_POINTS = 60, 100_000
MASS_POINTS = 65536
# Uniform Sobol points give the mass best, unless the structure fills less of the domain than this.
CONCENTRATED = 0.005
# A result is useless if a constant would be this close to it, and this far from the tolerance.
USELESS, FAR = 0.95, 0.1


def snapshot(run: Run, t: float, network: Network) -> dict[str, Any]:
    """Measure the network at time t. Raises `SolveError` if it is no better than a constant."""
    problem, transport = run.problem, run.transport
    field = enforced(transport, network.in_precision(run.dtype), t)
    guide = run.guide(network.in_precision(run.dtype))
    count = min(max(VALUES // transport.feet_per_point, POINTS[0]), POINTS[1])
    if problem.level_set:
        count = min(max(count, round(MISPLACED_POINTS / run.settings.tolerance)), MAX_POINTS)
    if not run.steps or run.sampling == "uniform":
        run.sampler.refocus(guide, run.rng)
    sample = run.sampler.draw(count, guide, run.rng)
    if transport.diffusion is None or not t:
        estimate = traced_estimate(run.traced(t), field, t, sample)
    else:
        history = [*run.history(), Moment(t, field)]
        estimate = path_estimate(transport, history, sample, guide(sample.points), run.rng)
    yardstick = run.yardstick(sample, estimate.values)
    served = estimate.values + estimate.errors
    figures = _figures(estimate, sample, yardstick, measured=transport.diffusion is None or not t)
    useless = figures["rms"] > USELESS * yardstick.deviation and yardstick.band is None
    if not math.isfinite(figures["rms"]) or (
        useless and figures["relative"] > max(FAR, run.settings.tolerance)
    ):
        raise SolveError(
            f"At t = {t:.6g} the network is no better than a constant (relative error "
            f"{figures['relative']:.2g}). Raise 'solver.max_seconds'; if 'solver.network', "
            "'points' or 'steps' are given, raise them or leave them out."
        )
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
        "mass": _mass(run, field, sample),
        "min": float(served.min()),
        "max": float(served.max()),
        "standard_deviation": yardstick.deviation,
    }


def _figures(
    estimate: Estimate, sample: Sample, yardstick: Yardstick, measured: bool
) -> dict[str, Any]:
    # Earlier errors can cancel the last fit's only by the chance of the sample.
    floor = estimate.errors**2 / 2
    norms = yardstick.norms(sample, estimate.values)
    fits, steps = (
        [
            max(root_of(estimate.from_fits, norm), root_of(floor, norm))
            for norm in (sample.weights, *norms.T)
        ],
        [root_of(estimate.from_steps, norm) for norm in (sample.weights, *norms.T)],
    )
    rms, relative, *features = map(math.hypot, fits, steps)
    if measured:
        relative = yardstick.relative(sample, estimate.values, estimate.errors)
    return {
        "rms": rms,
        "max": estimate.largest,
        "relative": relative,
        "method": estimate.method,
        "from_time_steps": steps[0],
        "narrow_features": features[0] if features else None,
    }


def _mass(run: Run, field: Field, sample: Sample) -> float:
    """Return the integral of u over the axes, averaged over the parameters."""
    if run.sampler.concentration > CONCENTRATED and run.sampler.features is None:
        sample = run.sampler.uniform(MASS_POINTS // (1 if run.problem.conservative else 4), run.rng)
    return run.problem.domain.volume * float(sample.weights @ field(sample.points))
