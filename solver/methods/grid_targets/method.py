"""Networks fitted to the finite-volume grid, which is solved over draws of the parameters.

No step starts from a network, so the errors of the fits do not add up.
docs/networks-from-the-grid.md describes the method.
"""

from collections.abc import Sequence
from typing import Any

from solver.methods import warnings
from solver.methods.grid_targets.estimator import GridFitEstimator
from solver.methods.grid_targets.fits import FAINT, Fitter
from solver.methods.grid_targets.parts import GridController, GridPropagator, SavedFit, Shares
from solver.methods.grid_targets.rows import Rows
from solver.methods.grid_targets.stretching import Stretching
from solver.methods.grid_targets.values import GridSolves, GridValues
from solver.methods.history import History
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.start import Start
from solver.problem import Problem

# The tolerance is owed at the saved times. Between them, an error of this many tolerances is a
# miss too. While u is settling, an error is only warned of, and only beyond both of the others.
BETWEEN, SETTLING_TOLERANCES, SETTLING = 3.0, 10.0, 0.02
SAVE_IT = "The grid is made for the saved times. If you need such a time, add it to 'time.save'."


def fitted_to_grid(problem: Problem, starts: Sequence[Start], reason: str) -> list[Method[float]]:
    """Solve the grid, and assemble each field's method. `reason` says why it was chosen."""
    budget, device = starts[0].budget, starts[0].transport.box.low.device
    solves = GridSolves(problem, budget, device, [start.bounds for start in starts])
    return [
        _method(start, grid, Shares(problem, grid.periods, field, len(starts)), reason)
        for field, (start, grid) in enumerate(zip(starts, solves.fields, strict=True))
    ]


def _method(start: Start, grid: GridValues, shares: Shares, reason: str) -> Method[float]:
    problem, budget = start.transport.problem, start.budget
    start.sampler.follows = False
    start.scale.note(FAINT * grid.trial.largest)
    seen = Rows.joined(list(grid.batches[0].values()), start.transport.box.low.device)
    stretching = Stretching(problem, grid.refined.resolution.mesh.edges, seen.times, seen.points)
    fitter = Fitter(grid, start.sampler, start.scale, start.bounds)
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
            "extrapolated": self._grid.extrapolated,
            "draws": self._grid.solves.draws,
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
        time, between = _worst_between(past, "relative")
        if between["relative"] > BETWEEN * tolerance:
            of_grid = 2 * between["from_grid"] ** 2 > between["relative"] ** 2
            cause = self._why(of_grid, next(filter(None, self._propagator.limits), None))
            misses.append(
                f"Between the saved times, before t = {time:.6g}, the estimated error reaches "
                f"{between['relative']:.2g}. "
                f"{SAVE_IT if of_grid and self._grid.refined.limit is None else cause}"
            )
        return misses

    def _cautions(self, past: History) -> list[str]:
        cautions, (time, between) = super()._cautions(past), _worst_between(past, "settling")
        if between["settling"] > max(
            SETTLING, SETTLING_TOLERANCES * self._problem.settings.tolerance
        ):
            cautions.append(
                f"Just after the start or a jump in the data, before t = {time:.6g}, the estimated "
                f"error reaches {between['settling']:.2g}. {SAVE_IT}"
            )
        return cautions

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


def _worst_between(past: History, key: str) -> tuple[float, dict[str, float]]:
    """Return the saved time before which a figure is largest, and the figures there."""
    found = [(e.plan.time, e.snapshot["between"]) for e in past.entries[1:] if e.snapshot]
    return max(found, key=lambda pair: pair[1][key], default=(0.0, {key: 0.0}))
