"""The times at which a network is stored, and the settings that no residual method has."""

import math
from itertools import pairwise

import numpy as np

from solver.budget import Budget
from solver.methods.schedule import Strain, stops_of
from solver.methods.semi_lagrangian.step_control import FIRST_STRAIN
from solver.networks.network import Network
from solver.tensors import CHUNK, Field
from solver.transport.step import Transport

# `evaluate` goes on from a stored network by a semi-Lagrangian step, and the error estimate with
# diffusion compares with such steps. With this many networks they are short, and still few.
FEWEST, MOST, MOST_FOR_DATA = 20, 100, 1000
# An error estimate costs about as much as this many values of a network: besides tracing one
# chunk of points, and along random paths.
PLAIN_VALUES, PATH_VALUES = 300_000, 1_500_000
# With diffusion, it takes at least one step at this many points for each stored network.
STEP_POINTS = 256

UNUSED_SETTINGS = dict.fromkeys(("targets", "diffusion_order", "direction"))


def anchor_times(transport: Transport) -> list[float]:
    """Return the times after 0 that get a network: the saved ones, the data's, and more between."""
    end, times = transport.problem.end, []
    gap = end / FEWEST
    if transport.diffusion is not None:
        straining = FIRST_STRAIN * end / Strain(transport).between(0, end)
        gap = max(
            min(gap, straining, transport.longest_step(), transport.gentle_step()), end / MOST
        )
    # A step or an estimate could pass over something brief in the data.
    gap = min(gap, max(transport.timing.longest_stride, end / MOST_FOR_DATA))
    for start, stop in pairwise(stops_of(transport)):
        count = max(1, math.ceil((stop - start) / gap - 1e-6))
        times += [*np.linspace(start, stop, count + 1)[1:-1].tolist(), stop]
    return times


def reserve_estimates(
    transport: Transport, budget: Budget, network: Network, times: list[float]
) -> None:
    """Keep work for the error estimates to come. With diffusion, they far outweigh the first."""
    problem, field = transport.problem, network.in_precision(transport.problem.dtype)

    def cost(field: Field, count: int) -> float:
        before = budget.spent
        field(problem.domain.sample(count, 0, transport.box.low.device))
        return budget.spent - before

    if transport.diffusion is None:
        work = cost(field, CHUNK) * PLAIN_VALUES / CHUNK + cost(
            transport.traced(problem.end), CHUNK
        )
    else:
        step = transport.step(field, [0.0, *times][-2], times[-1])
        work = max(cost(field, CHUNK) * PATH_VALUES / CHUNK, len(times) * cost(step, STEP_POINTS))
    budget.estimate_work = max(budget.estimate_work, work)
