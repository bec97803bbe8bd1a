"""The times at which a network is stored, and the settings that no residual method has."""

import math
import time
from itertools import pairwise

import numpy as np
from torch import Tensor

from solver.methods.run import Run
from solver.methods.schedule import Strain, stops_of
from solver.methods.step_control import FIRST_STRAIN
from solver.networks.network import Network
from solver.tensors import CHUNK, Field

# `evaluate` goes on from a stored network by a semi-Lagrangian step, and the error estimate with
# diffusion compares with such steps. With this many networks they are short, and still few.
FEWEST, MOST, MOST_FOR_DATA = 20, 100, 1000
# An error estimate takes about as long as this many values of a network: besides tracing one
# chunk of points, and along random paths.
PLAIN_VALUES, PATH_VALUES = 300_000, 1_500_000
# With diffusion, it takes at least one step at this many points for each stored network.
STEP_POINTS = 256

UNUSED_SETTINGS = dict.fromkeys(("targets", "diffusion_order", "direction"))


def anchor_times(run: Run) -> list[float]:
    """Return the times after 0 that get a network: the saved ones, the data's, and more between."""
    transport, end, times = run.transport, run.problem.end, []
    gap = end / FEWEST
    if transport.diffusion is not None:
        straining = FIRST_STRAIN * end / Strain(run).between(0, end)
        gap = max(
            min(gap, straining, transport.longest_step(), transport.gentle_step()), end / MOST
        )
    # A step or an estimate could pass over something brief in the data.
    gap = min(gap, max(transport.timing.longest_stride, end / MOST_FOR_DATA))
    for start, stop in pairwise(stops_of(run)):
        count = max(1, math.ceil((stop - start) / gap - 1e-6))
        times += [*np.linspace(start, stop, count + 1)[1:-1].tolist(), stop]
    return times


def reserve_estimates(run: Run, network: Network, times: list[float]) -> None:
    """Keep time for the error estimates to come. With diffusion, they far outlast the first."""
    field, points = network.in_precision(run.dtype), run.box.domain.sample(CHUNK, 0, run.rng.device)
    if run.transport.diffusion is None:
        seconds = _seconds(field, points) * PLAIN_VALUES / CHUNK
        seconds += _seconds(run.traced(run.problem.end), points)
    else:
        step = run.transport.step(field, [0.0, *times][-2], times[-1])
        seconds = _seconds(field, points) * PATH_VALUES / CHUNK
        seconds = max(seconds, len(times) * _seconds(step, points[:STEP_POINTS]))
    run.budget.snapshot_seconds = max(run.budget.snapshot_seconds, seconds)


def _seconds(field: Field, points: Tensor) -> float:
    started = time.monotonic()
    field(points)
    return time.monotonic() - started
