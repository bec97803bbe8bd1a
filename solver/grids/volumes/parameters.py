"""A grid over the parameters: solves at Chebyshev's nodes, as many as each parameter needs."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from solver.budget import Allowance
from solver.grids.graded import PARAMETER_STENCIL
from solver.grids.volumes.estimate import Trial
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.reading import interpolation
from solver.grids.volumes.refinement import Refined, drawn
from solver.grids.volumes.solving import solve
from solver.grids.volumes.survey import Survey
from solver.problem import Problem
from solver.problem.symmetry import idle_columns

# A parameter is scanned on so many lines, whose nodes double from the first count up to the second.
LINES, FIRST_SCAN, FINEST_SCAN = 2, 9, 257
# The counts that a table may have grow by about this factor.
GROWTH = 1.2


def chebyshev(problem: Problem, parameter: int, count: int) -> Array:
    """Return the nodes along a parameter. They crowd towards its ends, and include them."""
    column = problem.domain.dimension + parameter
    low, high = problem.domain.low[column], problem.domain.high[column]
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2 if count > 1 else np.array([0.5])
    nodes: Array = (low + (high - low) * shares).clip(low, high)
    return nodes


def blending(nodes: Sequence[Array], draws: Array) -> Array:
    """Return the weights (D, nodes in all) that interpolate a table at draws (D, P)."""
    rows = [
        interpolation(row, draws[:, parameter].copy(), PARAMETER_STENCIL).toarray()
        for parameter, row in enumerate(nodes)
    ]
    start = np.ones((len(draws), 1))
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows, start)


class Scan:
    """For each parameter, the error of interpolating along it with each number of nodes."""

    def __init__(self, survey: Survey, found: Refined, goal: float, allowance: Allowance) -> None:
        self._survey, self._found, self._problem = survey, found, survey.problem
        domain = survey.problem.domain
        idle, columns = idle_columns(survey.problem), range(domain.dimension, len(domain.names))
        self._goal = goal / math.sqrt(max(len(set(columns) - set(idle)), 1))
        self.errors = [
            {1: 0.0} if column in idle else self._along(column - domain.dimension, allowance)
            for column in columns
        ]

    def counts(self, most: float) -> list[int]:
        """Return the fewest nodes that meet the goal, or else the best that `most` solves allow."""
        options = [sorted(errors) for errors in self.errors]
        for row, errors in zip(options, self.errors, strict=True):
            del row[next((i + 1 for i, n in enumerate(row) if errors[n] <= self._goal), len(row)) :]
        while math.prod(row[-1] for row in options) > most:
            spare = [parameter for parameter, row in enumerate(options) if len(row) > 1]
            if not spare:
                break
            options[min(spare, key=lambda p: self.errors[p][options[p][-2]])].pop()
        return [row[-1] for row in options]

    def error(self, counts: Sequence[int]) -> float:
        """Return the error of a table, relative to each time's scale."""
        return math.hypot(
            *(
                errors[max(n for n in errors if n <= max(count, min(errors)))]
                for errors, count in zip(self.errors, counts, strict=True)
            )
        )

    def _along(self, parameter: int, allowance: Allowance) -> dict[int, float]:
        problem, trial, count = self._problem, self._found.trials[0], FIRST_SCAN
        column = problem.domain.dimension + parameter
        length = problem.domain.high[column] - problem.domain.low[column]
        ridges = 4 * length / self._survey.thinnest(column)
        while count < min(ridges, FINEST_SCAN):
            count = 2 * count - 1
        lines = drawn(problem, LINES if trial.draws.shape[1] > 1 else 1, problem.settings.seed)
        while True:
            nodes = chebyshev(problem, parameter, count)
            draws = np.tile(lines, (count, 1))
            draws[:, parameter] = nodes.repeat(len(lines))
            resolution, watch = self._found.resolution, allowance.budget.watch
            fields = solve(problem, resolution, draws, trial.times, watch=watch)
            spreads = [
                _spread(each, each.probe(solved, t), t, count)
                for each, solved in zip(self._found.trials, fields, strict=True)
                for t in trial.times
            ]
            half = count // 2 + 1
            errors = {n: _missed(problem, parameter, nodes, n, spreads) for n in _counts(half)}
            affordable = allowance.covers(2 * len(draws) * trial.cost)
            if errors[half] <= self._goal or count >= FINEST_SCAN or not affordable:
                # Nothing has checked the scan's own nodes.
                return errors | {count: errors[half] / 2}
            count = 2 * count - 1


def _counts(most: int) -> list[int]:
    powers = range(math.ceil(math.log(most, GROWTH)))
    return sorted({max(round(GROWTH**power), 2) for power in powers} | {most})


def _spread(trial: Trial, values: Array, t: float, count: int) -> Array:
    """Return the products (count, count) of the solutions on some lines, about their mean."""
    lines = values.reshape(count, -1, values.shape[1])
    scaled = (lines - lines.mean(axis=0)) * np.sqrt(trial.probe.weights / lines.shape[1])
    flat = scaled.reshape(count, -1) / trial.scale(t)
    products: Array = flat @ flat.T
    return products


def _missed(
    problem: Problem, parameter: int, scan: Array, count: int, spreads: Sequence[Array]
) -> float:
    """Return the RMS error of so many nodes at the worst time, with the scan as the truth."""
    nodes = chebyshev(problem, parameter, count)
    edges = np.linspace(scan[0], scan[-1], 4 * len(scan))
    places = (edges[1:] + edges[:-1])[:, None] / 2
    gaps = blending([nodes], places) @ blending([scan], nodes[:, None]) - blending([scan], places)
    products = gaps.T @ gaps / len(places)
    return math.sqrt(max(0.0, *(float((products * spread).sum()) for spread in spreads)))
