"""What both kinds of grid do in the loop: hand out a solve that is already done, and report it."""

import math
from collections.abc import Mapping
from typing import Any

from solver.fitting.training import Fit
from solver.grids.grid import NodalValues
from solver.grids.size import in_words
from solver.methods.collocation import Collocation
from solver.methods.history import Effort, History, Snapshot, State
from solver.methods.loop import Propagator
from solver.methods.report import Report


class Chosen(Propagator[float]):
    """The solve that was chosen has every step and every estimate already."""

    def __init__(
        self, grids: Mapping[float, NodalValues], snapshots: Mapping[float, Snapshot]
    ) -> None:
        self._grids, self._snapshots = grids, snapshots

    def target(self, past: History, time: float) -> float:
        """Return the time, which is all that it takes to find the grid."""
        return time

    def fit(
        self, target: float, draw: Collocation, past: History, effort: Effort, tried: State | None
    ) -> State:
        """Return the grid of a time."""
        grid = self._grids[target]
        return State(target, grid, Fit(grid.head, 0.0, points=grid.size, dtype=draw.problem.dtype))

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        """Return the errors of a saved time."""
        return self._snapshots[state.time]


class GridReport(Report):
    """Describes a grid, which has none of a network's settings."""

    def _grid_settings(self) -> dict[str, Any]:
        """Return the `nodes`, the `scheme` and whatever else was chosen."""
        raise NotImplementedError

    def _settings(self, past: History) -> dict[str, Any]:
        own, unused = self._grid_settings(), ["network", "optimizer", "sampling"]
        settings = super()._settings(past) | dict.fromkeys([*unused, "boundary_enforcement"])
        return settings | {"points": math.prod(own["nodes"])} | own

    def _useless(self, past: History) -> tuple[str, str]:
        return f"the grid of {in_words(self._grid_settings()['nodes'])} nodes", self._cause(
            past
        ) or ""

    def _mend(self, limit: str | None, mostly_in_time: bool) -> str:
        """Name what kept the solve from being finer, and the setting to change."""
        settings = self._problem.settings
        if mostly_in_time and settings.steps is not None:
            return f"The time step is too long. Raise 'solver.steps' above {settings.steps}."
        if not mostly_in_time and (settings.nodes or settings.points):
            name = "nodes" if settings.nodes else "points"
            return f"The grid is too coarse. Raise 'solver.{name}', or leave it out."
        if limit == "time":
            return "The time budget allows no finer grid. Raise 'solver.max_seconds'."
        return (
            "A finer grid, or more steps, would be more than a job may store. Smooth any jump in "
            "the data, raise 'solver.tolerance', or give the method 'nsl'."
        )
