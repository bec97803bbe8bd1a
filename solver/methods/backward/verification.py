"""Plain Monte Carlo at a few points: a check of a linear backward solve that uses no network."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from solver import work
from solver.budget import Budget
from solver.cores import one_thread
from solver.errors import SolveError
from solver.expectations.averages import Starts, whole_paths
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Region
from solver.problem import Problem
from solver.problem.box import Box

# Each point gets twice so many independent means, whose scatter gives its standard error.
COPIES = 8
# Paths are added until the standard errors are this share of the tolerance, and there are so many.
AIM, FEWEST_PATHS = 0.25, 256
GROWTH = 8
# The numbers that seed these paths, which no solve uses.
VERIFYING = (0, 3)


@dataclass(frozen=True, eq=False)
class PathMeans:
    """u at N points, with its standard errors."""

    values: Tensor
    errors: Tensor
    bias: Tensor
    """What the last halving of the step changed: a bound on the bias that is left, give or take."""
    paths: int  # of each point, on the coarsest level
    steps: int  # of the finest level


def path_means(problem: Problem, times: Tensor, points: Tensor, seconds: float) -> PathMeans:
    """Average paths from points (N, columns) at times (N,), with the work of about so many seconds.

    Raises `SolveError` if that work does not pay for the fewest paths.
    """
    values, errors, bias = torch.zeros(3, len(points), dtype=torch.float64)
    ended = (times >= problem.end) & (not problem.steady)
    if problem.terminal is not None:
        values[ended] = problem.terminal(problem.end, points[ended])
    rows = (~ended).nonzero()[:, 0]
    if not len(rows):
        return PathMeans(values, errors, bias, 0, 0)
    rows = rows[times[rows].argsort(stable=True)]
    # The budget starts from nothing, but the limit of the query that asked still holds.
    with one_thread(), work.counting(work.Meter(limit=work.meter().limit - work.meter().total)):
        found = _averaged(problem, Starts(times[rows], points[rows]), Budget(seconds))
    values[rows], errors[rows], bias[rows] = found.values, found.errors, found.bias
    return PathMeans(values, errors, bias, found.paths, found.steps)


def _averaged(problem: Problem, starts: Starts, budget: Budget) -> PathMeans:
    draw = Region(problem, Box(problem.covered)).over(0.0, problem.end, *VERIFYING)
    target, count = Expectation(problem, draw, budget, plain=True), len(starts.times)
    copies = Starts(*(part.repeat_interleave(COPIES, dim=0) for part in starts))
    if (cost := target.averager.finer().least_work(COPIES * count)) > budget.left():
        most = math.floor(count * budget.left() / cost)
        mend = f"Send at most {most} points." if most else "Ask for more work to be allowed."
        raise SolveError(f"These paths need too many steps for the work that is allowed. {mend}")
    table, paths, extra = torch.zeros(2, count, 2 * COPIES, dtype=torch.float64), 0, 1
    while True:
        started = budget.spent
        means = target.means(copies, extra, draw.rng.seed(), slopes=False, fine=True)
        found = torch.stack([means.values, means.last]).mT.reshape(table.shape)
        paths += extra
        table = table.lerp(found, extra / paths)
        values, errors = table[0].mean(dim=1), table[0].std(dim=1) / math.sqrt(2 * COPIES)
        goal = AIM * problem.settings.tolerance * float(values.norm())
        affordable = extra * budget.left() / (budget.spent - started) / 1.5
        if (paths >= FEWEST_PATHS and errors.norm() <= goal) or affordable < max(paths / 4, 1):
            break
        extra = whole_paths(min(GROWTH * extra, affordable))
    if target.averager.walk.exact:
        return PathMeans(values, errors, torch.zeros_like(values), 2 * COPIES * paths, 1)
    # The last level counts twice, and a steady path that has not stopped has paid nothing yet.
    bias = table[1].mean(dim=1).abs() / 2 + target.left * values.abs().max()
    return PathMeans(values, errors, bias, 2 * COPIES * paths, 2 * target.averager.steps)
