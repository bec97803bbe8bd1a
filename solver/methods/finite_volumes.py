"""The method `grid` by implicit finite volumes.

Only a whole solve shows whether a resolution is enough, so that is chosen before the loop.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from solver.budget import Allowance
from solver.grids.graded import GradedGrid
from solver.grids.size import fixed_shape, in_words
from solver.grids.volumes.coefficients import evaluated, paired
from solver.grids.volumes.continuing import as_grid, mesh_of
from solver.grids.volumes.mesh import Mesh, product
from solver.grids.volumes.shocks import shock_limits
from solver.grids.volumes.survey import Survey
from solver.grids.volumes.table import Fixed, Table, tabulated
from solver.methods.controller import FixedTimes
from solver.methods.grids.chosen import Chosen, GridReport
from solver.methods.history import History, Snapshot
from solver.methods.loop import Method
from solver.methods.schedule import fixed_times
from solver.methods.start import Start
from solver.problem import Problem

# The search aims at this share of the tolerance, and may take this share of the work.
GOAL, SHARE = 0.5, 0.9
# Grids are stored at these shares of the run too. They show the error between the saved times,
# and a query steps on from the last before it.
UNSAVED = (1 / 64, *(eighths / 8 for eighths in range(1, 8)))
# So they are at the first few switches and pulses of the data.
EVENTS = 4
# Those may have so many times the tolerance.
BETWEEN = 3.0
# The RMS error of rounding, in steps of the precision times the range of u.
ROUNDING = 0.1
COMPARED = "coarser grids and other time steps"


def grid_finite_volumes(problem: Problem, starts: Sequence[Start]) -> list[Method[float]]:
    """Solve, and assemble for each field the method that hands out its grids."""
    survey, goal = Survey(problem, [s.bounds for s in starts]), GOAL * problem.settings.tolerance
    survey.wishes = shock_limits(survey)
    fixed = _fixed(survey, starts[0].past)
    times = sorted({*problem.saved_times, *(fixed.stops or _unsaved(survey))})
    tables = tabulated(survey, goal, Allowance(starts[0].budget, SHARE), times, fixed)
    return [_method(start, table, times) for start, table in zip(starts, tables, strict=True)]


def _method(start: Start, table: Table, times: list[float]) -> Method[float]:
    problem = start.transport.problem
    box, snapshots = start.transport.box, _snapshots(table, start.bounds)
    grids = {
        t: as_grid(table.solved, t, table.nodes, box, problem.dtype, start.bounds) for t in times
    }
    chosen, controller = Chosen(grids, snapshots), FixedTimes(problem, start.budget, times)
    return Method(chosen, chosen, start.sampler, controller, chosen, _Report(start, table))


def _unsaved(survey: Survey) -> list[float]:
    """Return even times, and those at which a brief event has left u at its sharpest."""
    end, saved, pulses = survey.problem.end, survey.problem.saved_times, survey.timing.pulses
    brief = np.sort((pulses.low + pulses.high)[pulses.longest < UNSAVED[0] * end] / 2)
    events = [*survey.timing.switches()[:EVENTS].tolist(), *brief[:EVENTS].tolist()]
    times = list(saved)
    for t in (t for t in events if 0 < t < end):
        times += [t] * (not np.isclose(t, times, rtol=1e-3, atol=0).any())
    for t in (share * end for share in UNSAVED):
        times += [t] * bool(np.abs(np.subtract(times, t)).min() > min(t / 2, end / 16))
    return times[len(saved) :]


def _fixed(survey: Survey, past: History) -> Fixed:
    """Return the resolution of an earlier attempt, or what the settings fix of it."""
    problem, stops = survey.problem, None
    domain, steps, d = problem.domain, problem.settings.steps, problem.domain.dimension
    if steps is not None:
        switches = survey.timing.switches().tolist()
        apart = [t for t in switches if not np.isclose(t, problem.saved_times, 1e-9, 0).any()]
        stops = tuple(fixed_times(problem, tuple(sorted([*problem.saved_times, *apart])), steps))
    if past and isinstance(grid := past.network, GradedGrid):
        return Fixed(mesh_of(grid), grid.shape[d:], stops, overrun=True)
    if (shape := fixed_shape(problem)) is None:
        return Fixed(stops=stops)
    return Fixed(Mesh.even(domain.low, domain.high, shape[:d]).on(survey.breaks), shape[d:], stops)


def _snapshots(table: Table, bounds: tuple[float, float]) -> dict[float, Snapshot]:
    trial, problem = table.trial, table.trial.problem
    deviations = {t: table.deviation(t) for t in problem.saved_times}
    largest = max(deviations.values())
    scale, snapshots = largest if largest > trial.noise else trial.largest, {}
    for t, deviation in deviations.items():
        low, high = np.clip(table.extremes(t), *bounds).tolist()
        error, exact = table.error(t), None
        # The bounds come from samples of the formulas. If they are wrong, this shows it.
        served = table.served(t)
        total = max(error.total, trial.probe.rms(served - served.clip(*bounds)))
        # Where the scheme is exact, what is left is the rounding of the stored values.
        rms = math.hypot(total, ROUNDING * torch.finfo(problem.dtype).eps * (high - low))
        if problem.exact is not None:
            points = paired(product(trial.probe.rows), trial.draws)
            true = evaluated(problem.exact, t, points).reshape(len(trial.draws), -1)
            gaps = np.nan_to_num(served.clip(*bounds) - true, posinf=0, neginf=0)
            missed = trial.probe.rms(gaps)
            exact = {"rms": missed, "max": trial.probe.largest(gaps), "relative": missed / scale}
        snapshots[t] = {
            "time": t,
            "estimated_error": {
                "rms": rms,
                "max": max(error.largest, rms),
                "relative": rms / scale,
                "method": COMPARED if t or problem.steady else "initial condition",
                "from_time_steps": error.time,
                "narrow_features": None,
            },
            "exact_error": exact,
            "mass": table.mass(t),
            "min": low,
            "max": high,
            "standard_deviation": deviation if deviation > trial.noise else 0.0,
        }
    return snapshots


class _Report(GridReport):
    def __init__(self, start: Start, table: Table) -> None:
        super().__init__(start.sampler, start.budget, start.stored)
        trial, tolerance = table.trial, self._problem.settings.tolerance
        self._table, self._blind = table, table.found.blind
        self._shape = [*trial.resolution.mesh.shape, *map(len, table.nodes)]
        self._limit = start.stored[-1].settings["limited_by"] if start.past else table.found.limit
        self._off_between = any(
            table.error(t).total > BETWEEN * tolerance * max(trial.largest, trial.deviations[t])
            for t in set(trial.times) - set(trial.scales)
        )

    def _grid_settings(self) -> dict[str, Any]:
        return {
            "nodes": self._shape,
            "scheme": "finite volumes",
            "targets": "grid",
            "time_steps": self._table.solved.steps,
            "limited_by": self._limit,
            "diffusion_order": None,
            "direction": None,
        }

    def _misses(self, past: History) -> list[str]:
        tolerance, misses = self._problem.settings.tolerance, []
        snapshots = [entry.snapshot for entry in past if entry.snapshot]
        worst = max(snapshots, key=lambda snapshot: snapshot["estimated_error"]["relative"])
        if (error := worst["estimated_error"]["relative"]) > tolerance:
            misses.append(
                f"The estimated error at t = {worst['time']:.6g} is {error:.2g}, above the "
                f"tolerance of {tolerance:.2g}."
            )
        if self._blind:
            misses.append(
                "The data have a feature or a layer that is thinner than the grid's cells or its "
                f"steps, so the estimates may not show its error. It has {in_words(self._shape)} "
                "nodes."
            )
        if self._off_between:
            misses.append("Between the saved times, the error is well above the tolerance.")
        return [f"{miss} {self._cause(past)}" for miss in misses]

    def _cause(self, past: History) -> str:
        error = self._table.trial.worst(self._table.trial.errors)
        if self._limit is None and not self._blind and self._table.trial.starts_rough:
            return (
                "'initial' jumps across the cells, and no grid holds such a jump closely. Later "
                "times are solved from the formula. Smooth the jump, or raise 'solver.tolerance'."
            )
        return self._mend(self._limit, error.time > error.space)
