"""The method `grid`, and its classical semi-Lagrangian scheme with cubic Lagrange interpolation.

That is what Franck, Michel-Dansac, Navoret and Vigon compare their method with in section 4.5.2.
Only a whole solve shows whether a resolution is enough, so that is chosen before the loop.
"""

from dataclasses import replace
from typing import Any

from solver.grids.choice import by_finite_volumes
from solver.grids.graded import GradedGrid
from solver.grids.grid import Grid
from solver.grids.size import in_words
from solver.methods.controller import FixedTimes
from solver.methods.finite_volumes import grid_finite_volumes
from solver.methods.grids.chosen import Chosen, GridReport
from solver.methods.grids.resolution import ResolutionSearch
from solver.methods.grids.schedule import GridSchedule
from solver.methods.grids.trials import Resolution, Trial
from solver.methods.history import History, Plan
from solver.methods.loop import Method
from solver.methods.start import Start


def on_grid(start: Start) -> Method[float]:
    """Assemble the kind of grid that suits the problem. A resumed solve keeps its kind."""
    problem, stored = start.transport.problem, start.past.network if start.past else None
    graded = isinstance(stored, GradedGrid) if stored else by_finite_volumes(start.transport)
    return grid_finite_volumes(problem, [start])[0] if graded else _semi_lagrangian(start)


def _semi_lagrangian(start: Start) -> Method[float]:
    """Choose the resolution, unless an earlier attempt has, and assemble the method."""
    search, past = (
        ResolutionSearch(start.sampler, start.scale, start.bounds, start.budget),
        start.past,
    )
    if past:
        settings = start.stored[-1].settings
        search.limit, level = settings["limited_by"], past[-1].plan.level or 1
        known = [held for entry in past if isinstance(held := entry.state.network, Grid)]
        trial = search.trials.of(Resolution(tuple(settings["nodes"]), level), known)
    else:
        trial = search.best()
    chosen, controller = (
        Chosen(trial.grids, trial.snapshots),
        _Controller(start, search.schedule, trial),
    )
    return Method(chosen, chosen, start.sampler, controller, chosen, _Report(start, search, trial))


class _Controller(FixedTimes):
    def __init__(self, start: Start, schedule: GridSchedule, trial: Trial) -> None:
        super().__init__(start.transport.problem, start.budget, list(trial.grids))
        self._schedule, self._level = schedule, trial.plan.level

    def _at(self, start: float, stop: float) -> Plan:
        reckless = self._schedule.reckless(start, stop) or None
        return replace(super()._at(start, stop), level=self._level, reckless=reckless)


class _Report(GridReport):
    def __init__(self, start: Start, search: ResolutionSearch, trial: Trial) -> None:
        super().__init__(start.sampler, start.budget, start.stored)
        self._search, self._trial = search, trial

    def _grid_settings(self) -> dict[str, Any]:
        marching = self._search.marching
        return {
            "nodes": list(self._trial.plan.shape),
            "scheme": marching.scheme,
            "targets": "traced" if marching.traced else "previous",
            "limited_by": self._search.limit,
        }

    def _doubts(self, past: History) -> list[str]:
        doubts = []
        if self._search.blind(self._trial.plan.shape):
            doubts.append(
                f"The data have a feature that is thinner than the grid's cells, so the estimates "
                f"may not show its error. It takes {in_words(self._search.floor)} nodes."
            )
        if max(self._trial.between) > self._problem.settings.tolerance:
            doubts.append("Between the saved times, the error is well above the tolerance.")
        return [f"{doubt} {self._cause(past)}" for doubt in doubts]

    def _cause(self, past: History) -> str:
        _, in_space, in_time = self._trial.errors(start=True)
        return self._mend(self._search.limit, in_time > in_space)
