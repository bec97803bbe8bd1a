"""The error of networks that were fitted to the grid: the fit's, and the grid's own."""

import math

import torch

from solver.accuracy.norm import ErrorScale
from solver.accuracy.paths import Estimate
from solver.methods.collocation import Collocation
from solver.methods.estimator import MASS_POINTS, described
from solver.methods.grid_targets.fits import stretch_norms
from solver.methods.grid_targets.periods import Period
from solver.methods.grid_targets.values import GridValues
from solver.methods.history import History, Snapshot, State
from solver.networks.network import Span
from solver.solution.strong import enforced
from solver.tensors import Field, weighted_rms

METHOD = "unseen draws and points, and grids of several sizes"


class GridFitEstimator:
    """Measures a fit on draws and points that it never saw, and adds the error of the grid."""

    def __init__(self, grid: GridValues, scale: ErrorScale) -> None:
        self._grid, self._scale = grid, scale

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        """Return the errors at a saved time, and those since the one before."""
        problem, t, rows = draw.problem, state.time, self._grid.unseen[state.time]
        field, sample = enforced(draw.transport, state.network, t), rows.sample
        errors, zeros = field(rows.points) - rows.values, torch.zeros_like(rows.values)
        worst = float((errors.abs() + rows.errors.abs()).max())
        estimate = Estimate(METHOD, rows.values, errors, errors**2, zeros, zeros, worst)
        snapshot = described(problem, self._scale, t, sample, estimate, _mass(draw, field))
        of_fit, figures = weighted_rms(errors, sample.weights), snapshot["estimated_error"]
        if t or problem.steady:
            of_grid = self._grid.error(t)
            largest = max(snapshot["standard_deviation"], self._grid.trial.largest)
            # A fit's error changes sign many times where the grid's keeps one, so squares add.
            rms = math.hypot(of_fit, of_grid.total)
            figures |= {
                "rms": rms,
                "relative": rms / largest,
                "from_time_steps": of_grid.time,
                "from_grid": of_grid.total,
                "from_fit": of_fit,
            }
        else:
            figures["method"] = "initial condition"
        if past:
            snapshot["between"] = self._between(past, t)
        return snapshot

    def _between(self, past: History, time: float) -> dict[str, float]:
        """Return the largest relative errors in the periods that lead to a saved time."""
        spans = {span.start: span for entry in past for span in entry.state.network.later}
        found = {"relative": 0.0, "from_grid": 0.0, "settling": 0.0}
        for period in self._grid.periods:
            if period.stop > past.time and period.start < time:
                figures = self._in_period(period, list(spans.values()))
                found = {key: max(value, figures.get(key, 0.0)) for key, value in found.items()}
        return found

    def _in_period(self, period: Period, spans: list[Span]) -> dict[str, float]:
        every, scale = self._grid.unseen[period], self._grid.trial.largest
        # The spans of an earlier attempt need not be those of the periods.
        misfits = torch.full_like(every.values, torch.nan)
        for span in spans:
            if (within := (every.times > span.start) & (every.times <= span.stop)).any():
                rows = every[within]
                misfits[within] = span.network.forward(rows.points, times=rows.times)[:, 0]
        misfits -= every.values

        def largest(chosen: torch.Tensor, errors: torch.Tensor) -> float:
            if not (chosen := chosen & misfits.isfinite()).any():
                return 0.0
            return float((errors[chosen] ** 2 @ stretch_norms(every[chosen], scale)).max().sqrt())

        settled, of_grid = every.times >= period.settled, every.errors
        both = torch.hypot(misfits, of_grid)
        return {
            "relative": largest(settled, both),
            "from_grid": largest(settled, of_grid),
            "settling": largest(~settled, both),
        }


def _mass(draw: Collocation, field: Field) -> float:
    """Return the integral of u over the region of interest, averaged over the parameters."""
    region = draw.problem.domain.of_interest
    points = region.sample(MASS_POINTS, draw.rng.seed(), draw.rng.device)
    return region.volume * float((region.jacobian(0.0, points) * field(points)).mean())
