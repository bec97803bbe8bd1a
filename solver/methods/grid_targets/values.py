"""Solving the grid over draws of the parameters, and keeping its values at scattered points."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from solver.budget import Allowance, Budget
from solver.grids.volumes.estimate import Error
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.refinement import Refined, resolved
from solver.grids.volumes.survey import Survey
from solver.methods.grid_targets.periods import Period, periods_of
from solver.methods.grid_targets.reading import REMAINDER, RICHARDSON, Reading, read
from solver.methods.grid_targets.rows import Places, Rows, parameter_draws
from solver.methods.schedule import fixed_times
from solver.problem import Problem
from solver.tensors import Random, weighted_rms

# The grid aims at this share of the tolerance, and may take this share of the work. In three axes
# it takes less: there extrapolation gains more than cells do, and the fits are larger.
GRID_GOAL, GRID_WORK, GRID_WORK_IN_THREE_AXES = 0.5, 0.62, 0.36
# On a short budget it leaves the fits this much work, but keeps this share itself.
FITS_WORK, LEAST_GRID_WORK = 6.0, 0.15
# Besides the saved times, it is judged at these shares of the first.
EARLY_TIMES = (1 / 32, 1 / 4)
# Solves that take less than this much work in all are made so many times more accurate.
TRIFLING, BONUS = 0.25, 4
# There are as many times more of them, while they stay within this work and this share of all.
CHEAP, CHEAP_SHARE = 4.0, 0.08
# The draws that are fitted, by the number of parameters, and the share of them in three axes.
DRAWS, IN_THREE_AXES = (1, 12, 24, 48, 96, 128), 2 / 3
# Extrapolation overshoots if halving the cells divides the error by well over 4. A curved wall cuts
# each mesh differently, which rules it out too.
HIGHEST_GAIN = 4.8
# Beside what is fitted: the share that is held out to guide the fit, and the share that judges it.
HELD, UNSEEN = 0.4, 0.5
# The rows that are fitted at a saved time and in a period, and the times that a period has.
SAVED_ROWS, PERIOD_ROWS, PERIOD_TIMES, FEWEST_TIMES = 32768, 49152, 96, 12
# Each gets fewer, down to this share, if there are more parts than this, or less work for each.
LEAST_SHARE, FULL_PARTS, FULL_WORK = 0.15, 10, 3.0
# Early times, reading and coarser solves make a draw this many times as dear as one of the search.
OVERHEAD = 1.7
# No further draw of a batch is solved once less than this share of the budget is left.
LAST_SHARE = 0.25
CANDIDATES = 2  # for each row that is kept
# Draws that are solved together share their times. They do so up to this many cells in all.
GROUP_CELLS = 4000

Part = float | Period
"""A saved time, or a period."""
Batch = dict[Part, Rows]


class GridValues:
    """`batches` of rows, each from its own draws. The last is held out; no fit has `unseen`."""

    def __init__(self, problem: Problem, budget: Budget, device: torch.device) -> None:
        self._problem, self._budget, self._device = problem, budget, device
        self._rng = Random(problem.settings.seed)
        self._parameters = len(problem.domain.names) - problem.domain.dimension
        draws: float = DRAWS[min(self._parameters, len(DRAWS) - 1)]
        draws *= IN_THREE_AXES if problem.domain.dimension == 3 else 1
        solves = math.ceil(OVERHEAD * (draws * (1 + HELD + UNSEEN) if self._parameters else 1))
        with torch.device("cpu"):
            self.refined = _refined(problem, budget, solves)
            self.periods = periods_of(self.refined.trial, self.refined.resolution, budget.watch)
            self._places = Places(self.refined.trial, problem.settings.sampling == "uniform")
            trial = self.refined.trial
            regular = trial.worst(trial.errors).gain < HIGHEST_GAIN
        self.extrapolated = regular and bool(self.refined.limit) and problem.domain.inside is None
        """Whether the values are Richardson's extrapolation, as the grid alone misses its goal."""
        cost, cheap = solves * self.refined.trial.cost, min(CHEAP, CHEAP_SHARE * budget.left())
        self._draws = draws * min(max(cheap / cost, 1), BONUS, budget.left() / (2 * cost))
        parts = len(problem.saved_times) + len(self.periods)
        self._share = max(
            min(FULL_PARTS / parts, budget.left() / (FULL_WORK * parts), 1), LEAST_SHARE
        )
        self._size, self._work, self.draws = 1 + HELD, 0.0, 0
        if self._parameters:
            (self.unseen,) = self._batches([UNSEEN], judging=True)
            self.batches = [*self._batches([1.0]), *self._batches([HELD])]
        else:
            *self.batches, self.unseen = self._batches([1.0, HELD, UNSEEN], judging=True)

    def goal(self, time: float) -> float:
        """Return the relative error that the grid leaves for the fit of a saved time.

        If it misses the tolerance itself, a far closer fit to it is of no use.
        """
        error = self.error(time).total / self.refined.trial.largest
        tolerance = self._problem.settings.tolerance
        return max(math.sqrt(max(tolerance**2 - error**2, 0)), error / 2)

    def error(self, time: float) -> Error:
        """Return the RMS error of the values at a saved time. At the start they are the formula."""
        if not time and not self._problem.steady:
            return Error(0.0)
        error, rows = self.refined.trial.errors[time], self.unseen[time]
        if not self.extrapolated:
            return error
        # The error is at most the grid's own, or the whole correction if that overshoots.
        most = error.space * max(RICHARDSON * (error.gain - 1), 1)
        # Where the grid converges slowly, so does what extrapolation leaves.
        slowness = max(1 / (REMAINDER * (error.gain - 1)), 1)
        return replace(error, space=min(most, slowness * weighted_rms(rows.errors, rows.weights)))

    @property
    def next_cost(self) -> float:
        """About the work of `add_batch`."""
        return self._work / self.draws * self._count(self._size * 2 / 3)

    def add_batch(self) -> None:
        """Solve for two thirds as many draws again. With no parameters, only the points are new."""
        self.batches += self._batches([self._size * 2 / 3])
        self._size *= 5 / 3

    def _count(self, size: float) -> int:
        return max(round(size * self._draws), 2) if self._parameters else 1

    def _batches(self, sizes: list[float], judging: bool = False) -> list[Batch]:
        """Solve one set of draws, and read batches of these sizes. The last may be `judging`."""
        problem, started = self._problem, self._budget.spent
        parts: list[Part] = [*problem.saved_times, *self.periods]
        found: list[dict[Part, list[Rows]]] = [{part: [] for part in parts} for _ in sizes]
        with torch.device("cpu"):
            count = self._count(sizes[0])
            draws, weights = parameter_draws(problem.domain, count, not judging, self._rng)
            groups = math.ceil(count / max(GROUP_CELLS // self.refined.resolution.mesh.size, 1))
            for group in np.array_split(np.arange(count), groups):
                reading = partial(self._reading, draws=draws[group], weights=weights[group])
                readings = [[reading(part, size / groups) for part in parts] for size in sizes]
                every = [each for row in readings for each in row]
                fitted = 1 + self.extrapolated
                for doublings in range(fitted + judging):
                    chosen = every if doublings < fitted else readings[-1]
                    read(problem, self.refined.resolution, chosen, doublings, self._budget.watch)
                for batch, row in zip(found, readings, strict=True):
                    for part, each in zip(parts, row, strict=True):
                        batch[part].append(each.rows(problem, self.extrapolated, self._rng))
                self.draws += len(group)
                if group[-1] and self._budget.left() < LAST_SHARE * self._budget.total:
                    break
        self._work += self._budget.spent - started
        return [{part: Rows.joined(batch[part], self._device) for part in parts} for batch in found]

    def _reading(self, part: Part, size: float, draws: Array, weights: Array) -> Reading:
        times, usual = np.array([part]), SAVED_ROWS
        if isinstance(part, Period):
            count = round(size * part.size * math.sqrt(self._share) * PERIOD_TIMES)
            times = part.times(max(count, FEWEST_TIMES), self._rng)
            usual = PERIOD_ROWS
        rows = size * (self._problem.settings.points or usual * self._share)
        # Draws that are solved together share their places, which must still be many.
        count = round(max(CANDIDATES * rows / len(draws), rows / 4, 32 * len(times)))
        return Reading(
            times, *self._places.drawn(count, self._rng), draws, weights, math.ceil(rows)
        )


def _refined(problem: Problem, budget: Budget, solves: int) -> Refined:
    """Find a resolution that leaves work for so many solves."""
    survey, settings, stops = Survey(problem), problem.settings, None
    if settings.steps:
        known = sorted({*problem.saved_times, *survey.timing.switches().tolist()})
        stops = tuple(fixed_times(problem, tuple(known), settings.steps))
    early = [share * time for time in problem.saved_times[1:2] for share in EARLY_TIMES]
    search = partial(resolved, survey, times=early, solves=solves, stops=stops)
    most = GRID_WORK_IN_THREE_AXES if problem.domain.dimension == 3 else GRID_WORK
    share = min(max(1 - FITS_WORK / max(budget.left(), 1e-9), LEAST_GRID_WORK), most)
    allowance, goal = Allowance(budget, share), GRID_GOAL * settings.tolerance
    found = search(goal, allowance)
    if found.limit is None and solves * found.trial.cost < TRIFLING:
        finer = search(goal / BONUS, allowance.part(min(CHEAP / budget.total, 0.25)))
        return found if finer.limit else finer
    return found
