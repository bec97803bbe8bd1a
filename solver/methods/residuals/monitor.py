"""The error of a space-time network in training, which tells when to stop. Its loss does not."""

import math

from solver.accuracy.norm import ErrorNorm
from solver.accuracy.paths import TimeLevel, path_estimate, root_of, traced_estimate
from solver.methods.collocation import Collocation
from solver.methods.residuals.equation import Equation
from solver.networks.mlp import Mlp
from solver.sampling.sampler import Sampler

POINTS = 4096
# The error is measured at the start, and at up to this many of the later saved times.
TIMES = 3


def largest_error(
    draw: Collocation, equation: Equation, head: Mlp, anchors: list[float], negligible: float
) -> float:
    """Return the largest relative error at some saved times."""
    transport, saved = draw.transport, draw.problem.saved_times
    history = [
        TimeLevel(t, equation.network(head, t).in_precision(draw.problem.dtype))
        for t in (0, *anchors)
    ]
    times = {0.0, *saved[: 0 : -math.ceil((len(saved) - 1) / TIMES)]}
    measured = []
    for index, level in enumerate(history):
        if level.time not in times:
            continue
        t, features = level.time, draw.adaptive.features
        if features is not None and t:
            features = transport.carried(features, 0.0, t, draw.rng)
        sampler = Sampler(
            draw.box, features if features is not None and len(features) > 64 else None
        )
        importance = draw.importance(level.field)
        sampler.refocus(importance, draw.rng, level.field)
        sample = sampler.draw(POINTS, importance, draw.rng)
        if transport.diffusion is None or not t:
            estimate = traced_estimate(transport.traced(t, negligible), level.field, t, sample)
        else:
            past = history[: index + 1]
            estimate = path_estimate(
                transport, past, sample, importance(sample.points), draw.rng, negligible
            )
        measured.append((sample, estimate))
    deviation = max(ErrorNorm.of(s, e.values, 0.0, False, 0.0).deviation for s, e in measured)
    return max(
        root_of(estimate.from_fits + estimate.from_steps + estimate.from_both, norm)
        for sample, estimate in measured
        for norm in ErrorNorm.of(sample, estimate.values, deviation, False, 0.0)
        .norms(sample, estimate.values)
        .T
    )
