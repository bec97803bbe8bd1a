"""The classical semi-Lagrangian scheme on a regular grid, with cubic Lagrange interpolation.

It is what Franck, Michel-Dansac, Navoret and Vigon compare their method with in section 4.5.2.
Only a whole solve shows whether a resolution is enough, so the steps are stored once one is chosen.
"""

from collections.abc import Iterator
from typing import Any

from solver.fitting.training import Fit
from solver.grids.grid import Grid
from solver.grids.size import in_words
from solver.methods.grids.resolution import ResolutionSearch
from solver.methods.grids.trials import Resolution, Trial
from solver.methods.loop import marched
from solver.methods.run import Run
from solver.methods.snapshots import check_useful
from solver.methods.steppers.common import Outcome
from solver.steps import Step


def grid_semi_lagrangian(run: Run) -> Iterator[Step]:
    """Yield the steps that the run has not taken yet."""
    yield from marched(run, _OnGrid(run))


class _OnGrid:
    def __init__(self, run: Run) -> None:
        self._run, self._resolution = run, ResolutionSearch(run)
        self._trial: Trial | None = None
        self._times: list[float] = []

    def first(self) -> Outcome:
        self._trial = self._resolution.search()
        return self._outcome(self._trial)

    def next(self) -> Outcome:
        if self._trial is None:  # an earlier attempt has chosen the resolution
            run, last = self._run, self._run.steps[-1]
            self._resolution.limit = last.settings["limited_by"]
            plan = Resolution(tuple(last.settings["nodes"]), last.metrics["level"])
            known = [grid for grid in run.networks if isinstance(grid, Grid)]
            self._trial = self._resolution.solved(plan, known)
        return self._outcome(self._trial)

    def _outcome(self, trial: Trial) -> Outcome:
        run, resolution = self._run, self._resolution
        self._times = self._times or list(trial.grids)
        t = self._times[len(run.steps)]
        grid, snapshot, cause = trial.grids[t], trial.snapshots.get(t), self._cause(trial)
        if snapshot is not None:
            check_useful(run, snapshot, f"the grid of {in_words(grid.shape)} nodes", cause)
        metrics: dict[str, float | bool] = {"level": trial.plan.level}
        if resolution.schedule.reckless(run.time, t):
            metrics["reckless"] = True
        doubts = []
        if resolution.blind(trial.plan.shape):
            doubts.append(
                f"The data have a feature that is thinner than the grid's cells, so the estimates "
                f"may not show its error. It takes {in_words(resolution.floor)} nodes. {cause}"
            )
        if max(trial.between) > run.settings.tolerance:
            doubts.append(
                f"Between the saved times, the error is well above the tolerance. {cause}"
            )
        fit = Fit(grid.head, 0.0, points=grid.size, dtype=run.dtype)
        return Outcome(
            t,
            grid,
            fit,
            metrics=metrics,
            settings=self._settings(trial),
            cause=cause,
            snapshot=snapshot,
            doubts=doubts,
        )

    def _settings(self, trial: Trial) -> dict[str, Any]:
        marching = self._resolution.marching
        return {
            "nodes": list(trial.plan.shape),
            "points": trial.grids[self._run.problem.end].size,
            "scheme": marching.scheme,
            "targets": "traced" if marching.traced else "previous",
            "limited_by": self._resolution.limit,
        } | dict.fromkeys(["network", "optimizer", "sampling", "boundary_enforcement"])

    def _cause(self, trial: Trial) -> str:
        """Name what kept the solve from being finer, and the setting to change."""
        settings, limit = self._run.settings, self._resolution.limit
        _, in_space, in_time = trial.errors(start=True)
        if in_time > in_space and settings.steps is not None:
            return f"The time step is too long. Raise 'solver.steps' above {settings.steps}."
        if in_time <= in_space and (settings.nodes or settings.points):
            name = "nodes" if settings.nodes else "points"
            return f"The grid is too coarse. Raise 'solver.{name}', or leave it out."
        if limit == "time":
            return "The time budget allows no finer grid. Raise 'solver.max_seconds'."
        return (
            "A finer grid, or more steps, would be more than a job may store. Smooth any jump in "
            "the data, raise 'solver.tolerance', or give the method 'nsl'."
        )
