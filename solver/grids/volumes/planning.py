"""The resolution to try next, from the errors of the last and the work that is left."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.estimate import Error, Trial
from solver.grids.volumes.grading import NESTED, Bending, graded
from solver.grids.volumes.mesh import Mesh
from solver.grids.volumes.survey import Survey

Limit = Literal["time", "memory", "settings"]

# The mesh aims at this share of the goal. The steps are shortened once their error is above the
# second share, and then aim at the third.
SPACE_AIM, TIME_SHARE, TIME_AIM = 0.65, 0.35, 0.2
MOST_TIGHTENING = 100.0
# From one mesh to the next an axis gets at least this many times the cells, and at most so many
# for one, two and three axes.
LEAST_GROWTH, MOST_GROWTH = 1.2, (12.0, 4.0, 2.5)
# An order below this is usually raised by the new grading, so it is not planned for.
LOWEST_ORDER = 1.5
# For one, two and three axes: a trial with its comparisons costs so many times its own solve, and
# a solve goes with this power of its cells.
TRIAL_COST, COST_POWER = (3.5, 1.9, 1.5), (1.0, 1.2, 1.15)
# With parameters, a mesh is graded by the solutions of so many trials.
REMEMBERED = 3


class Planner:
    """Plans trials, after each of which so many `solves` of one draw must still be affordable."""

    def __init__(self, survey: Survey, goal: float, most_cells: int, solves: int) -> None:
        self._survey, self._goal, self._most_cells, self._solves = survey, goal, most_cells, solves
        self._kind = survey.problem.domain.dimension - 1
        self._bendings: list[list[Bending]] = []
        self.slack = 1.0
        """By how much the data's limits on the cells had to be loosened."""

    def after(
        self, trials: Sequence[Trial], error: Error, left: float, fixed: bool
    ) -> Resolution | Limit:
        """Return a finer resolution for all fields, or what allows none. A mesh may be `fixed`."""
        trial = trials[0]
        old, goal, tightening = trial.resolution, self._goal, 1.0
        squares = zip(*([each.squares for each in t.bendings] for t in trials), strict=True)
        axes = zip(old.mesh.edges, squares, strict=True)
        self._bendings.append([Bending(edges, np.max(rows, axis=0)) for edges, rows in axes])
        if error.time > TIME_SHARE * goal and old.stops is None:
            tightening = min(error.time / (TIME_AIM * goal), MOST_TIGHTENING)
        # Cells need not be far better than steps that cannot improve.
        enough = max(SPACE_AIM * goal, error.time / 4 if old.stops else 0.0)
        regrade = error.space > enough and not fixed
        if not regrade and tightening == 1:
            return "settings"

        mesh, least = old.mesh, LEAST_GROWTH * old.mesh.size
        affordable = self._affordable(trial, left / tightening**0.25)
        if regrade and affordable < 2 * least and error.time < error.space / 2:
            tightening, affordable = 1.0, self._affordable(trial, left)
        most = min(affordable, self._most_cells)
        if regrade and most >= least:
            mesh = self._graded(trial, error, most)
        if affordable < mesh.size or (mesh is old.mesh and tightening == 1):
            return "time" if affordable < self._most_cells else "memory"
        tolerance = old.step_tolerance / tightening
        return replace(
            old, mesh=mesh, step_tolerance=tolerance, scales=[each.scales for each in trials]
        )

    def _affordable(self, trial: Trial, left: float) -> float:
        """Return the cells that some work pays for, if the steps stay as many."""
        solves = len(trial.draws) * TRIAL_COST[self._kind] + self._solves
        room, share = max(left, 0.0) / (trial.cost * solves), trial.share_of_cells
        growth = max(room - 1 + share, 0.0) / share
        return float(trial.resolution.mesh.size * growth ** (1 / COST_POWER[self._kind]))

    def _graded(self, trial: Trial, error: Error, most: float) -> Mesh:
        """Grade a mesh that should meet the goal, with the same error from each axis."""
        old, seen = trial.resolution.mesh, self._bendings[-REMEMBERED:]
        seen = seen if len(trial.draws) > 1 else seen[-1:]
        bendings = [
            Bending(edges, np.mean([each[axis].on(edges) for each in seen], axis=0))
            for axis, edges in enumerate(old.edges)
        ]
        now = sum(bending.error(edges) for bending, edges in zip(bendings, old.edges, strict=True))
        # The bending predicts an error of second order. Another order takes other cells.
        power = 2 / max(math.log2(error.gain), LOWEST_ORDER)
        wanted = now * (SPACE_AIM * self._goal / error.space) ** (2 * power) / len(bendings)
        needs, shape = np.array([bending.need() for bending in bendings]), np.array(old.shape)
        counts = (needs / wanted) ** 0.25 if wanted > 0 else 2.0 * shape
        # An axis along which u is straight needs no more cells.
        least = np.where(needs >= 1e-8 * needs.max(), LEAST_GROWTH * shape, NESTED)
        counts = counts.clip(least, MOST_GROWTH[self._kind] * shape)
        while (mesh := graded(self._survey, counts.tolist(), bendings, self.slack)).size > most:
            counts *= min((most / mesh.size) ** (1 / len(counts)), 0.97)
            if counts.max() < NESTED:
                return old
        return mesh
