"""The error of a space-time network in training, which tells when to stop. Its loss does not."""

import math

from solver.accuracy.norm import ErrorNorm
from solver.accuracy.paths import TimeLevel, path_estimate, root_of, traced_estimate
from solver.methods.residuals.equation import Equation
from solver.methods.run import Run
from solver.networks.mlp import Mlp
from solver.sampling.sampler import Sampler

POINTS = 4096
# The error is measured at the start, and at up to this many of the later saved times.
TIMES = 3


def largest_error(run: Run, equation: Equation, head: Mlp, anchors: list[float]) -> float:
    """Return the largest relative error at some saved times."""
    transport, saved = run.transport, run.problem.saved_times
    history = [
        TimeLevel(t, equation.network(head, t).in_precision(run.dtype)) for t in (0, *anchors)
    ]
    times = {0.0, *saved[: 0 : -math.ceil((len(saved) - 1) / TIMES)]}
    measured = []
    for index, moment in enumerate(history):
        if moment.time not in times:
            continue
        t, features = moment.time, run.sampler.features
        if features is not None and t:
            features = transport.carried(features, 0.0, t, run.rng)
        sampler = Sampler(
            run.box, features if features is not None and len(features) > 64 else None
        )
        importance = run.importance(moment.field)
        sampler.refocus(importance, run.rng, moment.field)
        sample = sampler.draw(POINTS, importance, run.rng)
        if transport.diffusion is None or not t:
            estimate = traced_estimate(run.traced(t), moment.field, t, sample)
        else:
            past = history[: index + 1]
            estimate = path_estimate(transport, past, sample, importance(sample.points), run.rng)
        measured.append((sample, estimate))
    deviation = max(ErrorNorm.of(s, e.values, 0.0, False, 0.0).deviation for s, e in measured)
    return max(
        root_of(estimate.from_fits + estimate.from_steps + estimate.from_both, norm)
        for sample, estimate in measured
        for norm in ErrorNorm.of(sample, estimate.values, deviation, False, 0.0)
        .norms(sample, estimate.values)
        .T
    )
