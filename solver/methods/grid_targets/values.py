"""Solving the grid over draws of the parameters, and keeping its values at scattered points."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from solver.budget import Allowance, Budget
from solver.grids.volumes.estimate import Error, Trial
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
    """One field's `batches` of rows, each from its own draws, and the `unseen` rows that judge it.

    The last batch is held out.
    """

    def __init__(self, solves: "GridSolves", trial: Trial, periods: list[Period]) -> None:
        self.solves, self.refined, self.trial, self.periods = solves, solves.refined, trial, periods
        problem = trial.problem
        self.places = Places(trial, problem.settings.sampling == "uniform")
        self.parts: list[Part] = [*problem.saved_times, *periods]
        self.batches: list[Batch] = []
        self.unseen: Batch = {}
        regular = trial.worst(trial.errors).gain < HIGHEST_GAIN
        self.extrapolated = regular and bool(self.refined.limit) and problem.domain.inside is None
        """Whether the values are Richardson's extrapolation, as the grid alone misses its goal."""

    def goal(self, time: float) -> float:
        """Return the relative error that the grid leaves for the fit of a saved time.

        If it misses the tolerance itself, a far closer fit to it is of no use.
        """
        error = self.error(time).total / self.trial.largest
        tolerance = self.trial.problem.settings.tolerance
        return max(math.sqrt(max(tolerance**2 - error**2, 0)), error / 2)

    def error(self, time: float) -> Error:
        """Return the RMS error of the values at a saved time. At the start they are the formula."""
        if not time and not self.trial.problem.steady:
            return Error(0.0)
        error, rows = self.trial.errors[time], self.unseen[time]
        if not self.extrapolated:
            return error
        # The error is at most the grid's own, or the whole correction if that overshoots.
        most = error.space * max(RICHARDSON * (error.gain - 1), 1)
        # Where the grid converges slowly, so does what extrapolation leaves.
        slowness = max(1 / (REMAINDER * (error.gain - 1)), 1)
        return replace(error, space=min(most, slowness * weighted_rms(rows.errors, rows.weights)))


class GridSolves:
    """Finds the grid, and solves it for the values of all `fields`."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        device: torch.device,
        bounds: Sequence[tuple[float, float]] = (),
    ) -> None:
        self._problem, self._budget, self._device = problem, budget, device
        self._rng = Random(problem.settings.seed)
        self._parameters = len(problem.domain.names) - problem.domain.dimension
        draws: float = DRAWS[min(self._parameters, len(DRAWS) - 1)]
        draws *= IN_THREE_AXES if problem.domain.dimension == 3 else 1
        solves = math.ceil(OVERHEAD * (draws * (1 + HELD + UNSEEN) if self._parameters else 1))
        with torch.device("cpu"):
            self.refined = _refined(Survey(problem, bounds), budget, solves)
            periods = periods_of(problem, self.refined, budget.watch)
            pairs = zip(self.refined.trials, periods, strict=True)
            self.fields = [GridValues(self, *pair) for pair in pairs]
        cost, cheap = solves * self.refined.cost, min(CHEAP, CHEAP_SHARE * budget.left())
        self._draws = draws * min(max(cheap / cost, 1), BONUS, budget.left() / (2 * cost))
        parts = sum(len(field.parts) for field in self.fields)
        self._share = max(
            min(FULL_PARTS / parts, budget.left() / (FULL_WORK * parts), 1), LEAST_SHARE
        )
        self._size, self._work, self.draws = 1 + HELD, 0.0, 0
        if self._parameters:
            for size in (UNSEEN, 1.0, HELD):
                self._add([size], judging=not self.draws)
        else:
            self._add([1.0, HELD, UNSEEN], judging=True)

    @property
    def next_cost(self) -> float:
        """About the work of `add_batch`."""
        return self._work / self.draws * self._count(self._size * 2 / 3)

    def add_batch(self) -> None:
        """Solve for two thirds as many draws again. With no parameters, only the points are new."""
        self._add([self._size * 2 / 3])
        self._size *= 5 / 3

    def _count(self, size: float) -> int:
        return max(round(size * self._draws), 2) if self._parameters else 1

    def _add(self, sizes: list[float], judging: bool = False) -> None:
        """Solve one set of draws, and read batches of these sizes. The last may be `judging`."""
        problem, started = self._problem, self._budget.spent
        found: dict[tuple[GridValues, int, Part], list[Rows]] = {
            (field, batch, part): []
            for field in self.fields
            for batch in range(len(sizes))
            for part in field.parts
        }
        with torch.device("cpu"):
            count = self._count(sizes[0])
            draws, weights = parameter_draws(problem.domain, count, not judging, self._rng)
            groups = math.ceil(count / max(GROUP_CELLS // self.refined.resolution.mesh.size, 1))
            for group in np.array_split(np.arange(count), groups):
                reading = partial(self._reading, draws=draws[group], weights=weights[group])
                readings = {(f, b, p): reading(f, p, sizes[b] / groups) for f, b, p in found}
                self._read(readings, len(sizes) - 1 if judging else None)
                for key, each in readings.items():
                    field = key[0]
                    found[key].append(each.rows(field.trial.problem, field.extrapolated, self._rng))
                self.draws += len(group)
                if group[-1] and self._budget.left() < LAST_SHARE * self._budget.total:
                    break
        self._work += self._budget.spent - started
        for field in self.fields:
            field.batches += [
                {part: Rows.joined(found[field, batch, part], self._device) for part in field.parts}
                for batch in range(len(sizes))
            ]
            field.unseen = field.batches.pop() if judging else field.unseen

    def _read(
        self, readings: dict[tuple[GridValues, int, Part], Reading], judge: int | None
    ) -> None:
        """Solve on ever coarser cells: once more to extrapolate, and once more for a `judge`."""
        for doublings in range(3):
            chosen = [
                [
                    reading
                    for (owner, batch, _), reading in readings.items()
                    if owner is field and doublings <= field.extrapolated + (batch == judge)
                ]
                for field in self.fields
            ]
            if any(chosen):
                read(self._problem, self.refined.resolution, chosen, doublings, self._budget.watch)

    def _reading(
        self, field: GridValues, part: Part, size: float, draws: Array, weights: Array
    ) -> Reading:
        times, usual = np.array([part]), SAVED_ROWS
        if isinstance(part, Period):
            count = round(size * part.size * math.sqrt(self._share) * PERIOD_TIMES)
            times = part.times(max(count, FEWEST_TIMES), self._rng)
            usual = PERIOD_ROWS
        rows = size * (self._problem.settings.points or usual * self._share)
        # Draws that are solved together share their places, which must still be many.
        count = round(max(CANDIDATES * rows / len(draws), rows / 4, 32 * len(times)))
        return Reading(
            times, *field.places.drawn(count, self._rng), draws, weights, math.ceil(rows)
        )


def _refined(survey: Survey, budget: Budget, solves: int) -> Refined:
    """Find a resolution that leaves work for so many solves."""
    problem, settings, stops = survey.problem, survey.problem.settings, None
    if settings.steps:
        known = sorted({*problem.saved_times, *survey.timing.switches().tolist()})
        stops = tuple(fixed_times(problem, tuple(known), settings.steps))
    early = [share * time for time in problem.saved_times[1:2] for share in EARLY_TIMES]
    search = partial(resolved, survey, times=early, solves=solves, stops=stops)
    most = GRID_WORK_IN_THREE_AXES if problem.domain.dimension == 3 else GRID_WORK
    share = min(max(1 - FITS_WORK / max(budget.left(), 1e-9), LEAST_GRID_WORK), most)
    allowance, goal = Allowance(budget, share), GRID_GOAL * settings.tolerance
    found = search(goal, allowance)
    if found.limit is None and solves * found.cost < TRIFLING:
        finer = search(goal / BONUS, allowance.part(min(CHEAP / budget.total, 0.25)))
        return found if finer.limit else finer
    return found
