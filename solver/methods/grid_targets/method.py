"""Networks fitted to the finite-volume grid, which is solved over draws of the parameters.

No step starts from a network, so the errors of the fits do not add up.
docs/networks-from-the-grid.md describes the method.
"""

from typing import Any

from solver.methods import warnings
from solver.methods.grid_targets.estimator import GridFitEstimator
from solver.methods.grid_targets.fits import Fitter
from solver.methods.grid_targets.parts import GridController, GridPropagator, SavedFit, Shares
from solver.methods.grid_targets.rows import Rows
from solver.methods.grid_targets.stretching import Stretching
from solver.methods.grid_targets.values import GridValues
from solver.methods.history import History
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.start import Start

# The tolerance is owed at the saved times. Between them, an error of this many tolerances is a
# miss too. While u is settling it is one only beyond this share of u's deviation.
BETWEEN, SETTLING = 3.0, 0.1


def fitted_to_grid(start: Start, reason: str) -> Method[float]:
    """Solve the grid, and assemble the method. `reason` says why it was chosen."""
    problem, budget = start.transport.problem, start.budget
    start.sampler.follows = False
    grid = GridValues(problem, budget, start.transport.box.low.device)
    seen = Rows.joined(list(grid.batches[0].values()), start.transport.box.low.device)
    stretching = Stretching(problem, grid.refined.resolution.mesh.edges, seen.times, seen.points)
    fitter, shares = (
        Fitter(grid, start.sampler, start.scale, start.bounds),
        Shares(problem, grid.periods),
    )
    propagator = GridPropagator(grid, fitter, stretching, shares, budget, start.past)
    return Method(
        propagator,
        SavedFit(grid, fitter, stretching),
        start.sampler,
        GridController(problem, budget, grid, shares),
        GridFitEstimator(grid, start.scale),
        _Report(start, grid, propagator, reason),
    )


class _Report(Report):
    def __init__(
        self, start: Start, grid: GridValues, propagator: GridPropagator, reason: str
    ) -> None:
        super().__init__(start.sampler, start.budget, start.stored)
        self._grid, self._propagator, self._reason = grid, propagator, reason

    def _settings(self, past: History) -> dict[str, Any]:
        settings, refined = super()._settings(past), self._grid.refined
        settings["network"]["inputs"] = len(past.network.inputs or ())
        grid = {
            "reason": self._reason,
            "cells": list(refined.resolution.mesh.shape),
            "draws": self._grid.draws,
            "periods": len(self._grid.periods),
            "limited_by": refined.limit,
        }
        chosen = {"targets": "grid", "steps": self._problem.settings.steps, "grid": grid}
        return settings | dict.fromkeys(["diffusion_order", "direction"]) | chosen

    def _misses(self, past: History) -> list[str]:
        tolerance, misses = self._problem.settings.tolerance, []
        snapshots = [entry.snapshot for entry in past if entry.snapshot]
        worst = max(snapshots, key=lambda snapshot: snapshot["estimated_error"]["relative"])
        if (error := worst["estimated_error"])["relative"] > tolerance:
            limit = past[snapshots.index(worst)].state.fit.limit
            cause = self._why(error.get("from_grid", 0) > error.get("from_fit", 0), limit)
            misses.append(
                f"The estimated error at t = {worst['time']:.6g} is {error['relative']:.2g}, "
                f"above the tolerance of {tolerance:.2g}. {cause}"
            )
        if self._grid.refined.blind:
            misses.append(
                "The data have a feature that is thinner than the grid's cells, so the estimates "
                f"may not show its error. {self._why(True, None)}"
            )
        return misses + self._between(snapshots[1:])

    def _between(self, snapshots: list[dict[str, Any]]) -> list[str]:
        allowed = BETWEEN * self._problem.settings.tolerance
        for key, most, when in (
            ("relative", allowed, "Between the saved times"),
            ("settling", max(SETTLING, allowed), "Just after the start or a switch of the data"),
        ):
            worst = max(snapshots, key=lambda each: each["between"][key], default=None)
            if worst is not None and (error := worst["between"])[key] > most:
                limit = next(filter(None, self._propagator.limits.values()), None)
                of_grid = key == "settling" or 2 * error["from_grid"] ** 2 > error[key] ** 2
                cause = self._why(of_grid, limit)
                if of_grid and self._grid.refined.limit is None:
                    cause = "The grid is made for the saved times. Add yours to 'time.save'."
                warning = (
                    f"{when}, before t = {worst['time']:.6g}, the estimated error reaches "
                    f"{error[key]:.2g}. {cause}"
                )
                return [warning]
        return []

    def _why(self, of_grid: bool, limit: str | None) -> str:
        """Name the cause of an error of the grid, or of a fit that ended at this limit."""
        if of_grid and self._grid.refined.limit == "time":
            return "The time budget allows no finer grid. Raise 'solver.max_seconds'."
        if of_grid and self._grid.refined.limit == "settings":
            return "The grid's time step is too long. Raise 'solver.steps', or leave it out."
        if of_grid:
            return (
                "A finer grid would outgrow the memory. Smooth any jump in the data, narrow "
                "'domain.interest' to keep away from it, or raise 'solver.tolerance'."
            )
        if limit is None:
            return (
                "The network is worse at values of the parameters, or at points, that it was not "
                "fitted to. Ask for a lower 'solver.tolerance' than you need."
            )
        return warnings.fit_cause(self._problem.settings, {limit})
