"""The classical semi-Lagrangian scheme on a regular grid, with cubic Lagrange interpolation.

It is what Franck, Michel-Dansac, Navoret and Vigon compare their method with in section 4.5.2.
Only a whole solve shows whether a resolution is enough, so that is chosen before the loop.
"""

from dataclasses import replace
from typing import Any

from solver.fitting.training import Fit
from solver.grids.grid import Grid
from solver.grids.size import in_words
from solver.methods.collocation import Collocation
from solver.methods.controller import FixedTimes
from solver.methods.grids.resolution import ResolutionSearch
from solver.methods.grids.schedule import GridSchedule
from solver.methods.grids.trials import Resolution, Trial
from solver.methods.history import Effort, History, Plan, Snapshot, State
from solver.methods.loop import Method, Propagator
from solver.methods.report import Report
from solver.methods.start import Start


def grid_semi_lagrangian(start: Start) -> Method[tuple[float, Grid]]:
    """Choose the resolution, unless an earlier attempt has, and assemble the method."""
    search, past = (
        ResolutionSearch(start.sampler, start.scale, start.bounds, start.budget),
        start.past,
    )
    if past:
        settings = start.stored[-1].settings
        search.limit, level = settings["limited_by"], past[-1].plan.level or 1
        known = [grid for entry in past if isinstance(grid := entry.state.network, Grid)]
        trial = search.trials.of(Resolution(tuple(settings["nodes"]), level), known)
    else:
        trial = search.best()
    chosen, controller = _Chosen(trial), _Controller(start, search.schedule, trial)
    return Method(chosen, chosen, start.sampler, controller, chosen, _Report(start, search, trial))


class _Chosen(Propagator[tuple[float, Grid]]):
    """The solve that was chosen has every step and every estimate already."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial

    def target(self, past: History, time: float) -> tuple[float, Grid]:
        return time, self._trial.grids[time]

    def fit(
        self,
        target: tuple[float, Grid],
        draw: Collocation,
        past: History,
        effort: Effort,
        tried: State | None,
    ) -> State:
        time, grid = target
        return State(time, grid, Fit(grid.head, 0.0, points=grid.size, dtype=draw.problem.dtype))

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        return self._trial.snapshots[state.time]


class _Controller(FixedTimes):
    def __init__(self, start: Start, schedule: GridSchedule, trial: Trial) -> None:
        super().__init__(start.transport.problem, start.budget, list(trial.grids))
        self._schedule, self._level = schedule, trial.plan.level

    def _at(self, start: float, stop: float) -> Plan:
        reckless = self._schedule.reckless(start, stop) or None
        return replace(super()._at(start, stop), level=self._level, reckless=reckless)


class _Report(Report):
    def __init__(self, start: Start, search: ResolutionSearch, trial: Trial) -> None:
        super().__init__(start.sampler, start.budget, start.stored)
        self._search, self._trial = search, trial

    def _settings(self, past: History) -> dict[str, Any]:
        marching, unused = (
            self._search.marching,
            ["network", "optimizer", "sampling", "boundary_enforcement"],
        )
        return (
            super()._settings(past)
            | dict.fromkeys(unused)
            | {
                "nodes": list(self._trial.plan.shape),
                "points": self._trial.grids[self._problem.end].size,
                "scheme": marching.scheme,
                "targets": "traced" if marching.traced else "previous",
                "limited_by": self._search.limit,
            }
        )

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

    def _useless(self, past: History) -> tuple[str, str]:
        return f"the grid of {in_words(self._trial.grids[past.time].shape)} nodes", self._cause(
            past
        )

    def _cause(self, past: History) -> str:
        """Name what kept the solve from being finer, and the setting to change."""
        settings, (_, in_space, in_time) = self._problem.settings, self._trial.errors(start=True)
        if in_time > in_space and settings.steps is not None:
            return f"The time step is too long. Raise 'solver.steps' above {settings.steps}."
        if in_time <= in_space and (settings.nodes or settings.points):
            name = "nodes" if settings.nodes else "points"
            return f"The grid is too coarse. Raise 'solver.{name}', or leave it out."
        if self._search.limit == "time":
            return "The time budget allows no finer grid. Raise 'solver.max_seconds'."
        return (
            "A finer grid, or more steps, would be more than a job may store. Smooth any jump in "
            "the data, raise 'solver.tolerance', or give the method 'nsl'."
        )
