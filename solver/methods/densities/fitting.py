"""The approximator of a density: it fits a head, takes fresh values with it, and fits again."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.densities import heads
from solver.densities.density import Density, Frame
from solver.densities.envelope import margin_for, with_mass
from solver.densities.head import Head
from solver.densities.training import Rows, trained
from solver.fitting.training import MAX_WEIGHTS, Fit, Limit
from solver.methods.densities.cloud import Draw
from solver.methods.densities.targets import CHUNK, Source, Values
from solver.methods.history import Effort, History, State
from solver.problem import Problem
from solver.tensors import chunked

# Paths for each weight, and at least. A budget that is short takes down to the last number.
PATHS_PER_WEIGHT, PATHS, FEWEST_PATHS = 7, 6144, 1024
# The nominal seconds that a path costs in one fit, for each 1000 weights.
PATH_SECONDS = 6e-5
# A start is kept as it is if its error is below this share of the goal.
KEPT = 0.15
# A fit that leaves more than SLOW of the error widens the head by a factor, if so many more fits
# can be paid for. After PATIENCE fits that each leave more than STUCK of it, it has stalled.
SLOW, WIDENING, FITS_TO_PAY, PATIENCE, STUCK = 0.85, 1.4, 3, 4, 0.96
# A fit that multiplies the error by this is undone.
SETBACK = 1.3
# The mass is restored to this share of the tolerance, and this share of the work is left for it.
MASS_GOAL, MASS_SHARE = 0.12, 0.1


class _Tried(NamedTuple):
    density: Density
    values: Values


class Fitting:
    """Fits the last of some sources to the goal. Those before it only lead up to it."""

    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        self._problem, self._settings, self._dtype = problem, problem.settings, dtype

    def fit(
        self,
        target: Sequence[Source],
        draw: Draw,
        past: History[Density],
        effort: Effort,
        tried: State[Density] | None,
    ) -> State[Density]:
        density = tried.network if tried else self._start(target[0], draw, past)
        sources, iterations = target[-1:] if tried else target, 0
        for place, source in enumerate(sources):
            share = (1 - MASS_SHARE) / min(len(sources) - place, 4)
            allowance = effort.allowance.part(share * _share_left(effort.allowance))
            for _ in range(source.fits or 0):
                if allowance.covers():
                    latest = self._tried(source, density, draw, allowance)
                    density = self._improved(latest, draw, allowance)[0]
            if source.fits:
                continue
            fit = self._converged(source, density, draw, effort.goal, allowance)
            density, iterations = fit.mlp, iterations + fit.iterations
        goal = MASS_GOAL * self._settings.tolerance
        density = with_mass(density, draw.log_mass, goal, effort.allowance, draw.rng)
        return State(density.stop, density, replace(fit, mlp=density, iterations=iterations))

    def _start(self, source: Source, draw: Draw, past: History[Density]) -> Density:
        """Go on from the latest head, in the frame in which that is the better guess."""
        if past and past.network.head:
            head = heads.frozen(past.network.head, source.degree, draw.rng)
        else:
            head = self._first_head(draw)
        starts = [replace(gaussian, head=head) for gaussian in draw.gaussians]
        if len(starts) > 1:
            seed = draw.rng.seed()
            same = (replace(draw, rng=type(draw.rng)(seed, device=draw.rng.device)) for _ in starts)
            errors = [
                source.values(s, d, FEWEST_PATHS).error for s, d in zip(starts, same, strict=True)
            ]
            starts = starts[int(errors[1] < errors[0]) :]
        return draw.enveloped(starts[0])

    def _first_head(self, draw: Draw) -> Head:
        problem, dynamics, gaussian = self._problem, draw.after.paths.dynamics, draw.gaussians[0]
        points = draw.points[:CHUNK]
        s = gaussian.variables(gaussian.stop, points[:, dynamics.dimension :])
        z = Frame.of(gaussian.frame(s)).whitened(gaussian.chart.coordinates(points))
        formulas = [dynamics.drift_formula.node, dynamics.noise_formula.node, problem.initial.node]
        ridges = heads.ridge_directions(formulas, dynamics.dimension, points, z)
        widths = heads.widths_of(self._settings.network.layers)
        return heads.new_head(widths, ridges, s.shape[1] - 1, draw.rng)

    def _converged(
        self, source: Source, density: Density, draw: Draw, goal: float, allowance: Allowance
    ) -> Fit[Density]:
        """Fit and take fresh values in turn. Each set of values judges the fit before it."""
        budget, iterations, stuck = allowance.budget, 0, 0
        best = latest = self._tried(source, density, draw, allowance)
        limit: Limit | None = None
        while best.values.error > goal * (1 if iterations else KEPT) and limit is None:
            spent = budget.spent
            density, taken = self._improved(latest, draw, allowance)
            latest = self._tried(source, density, draw, allowance)
            iterations, cost = iterations + max(taken, 1), budget.spent - spent
            left = latest.values.error / best.values.error
            stuck = stuck + 1 if left > STUCK else 0
            best = latest if left < 1 else best
            latest = latest if left < SETBACK else best
            if stuck == PATIENCE or not allowance.covers(cost):
                limit = "stall" if stuck == PATIENCE else "time"
            elif left > SLOW and self._may_widen(density.size, allowance, cost):
                assert latest.density.head is not None
                wider = heads.widened(latest.density.head, WIDENING, draw.rng)
                latest = latest._replace(density=replace(latest.density, head=wider))
        error, points = best.values.error, len(best.values.points)
        density = _bounded(*best)[0]
        return Fit(density, error, iterations, points, self._dtype, limit if error > goal else None)

    def _improved(self, tried: _Tried, draw: Draw, allowance: Allowance) -> tuple[Density, int]:
        density, rows = _bounded(*tried)
        assert density.head is not None
        head, iterations = trained(density.head, rows, self._dtype, allowance, draw.rng)
        return replace(density, head=head), iterations

    def _may_widen(self, size: int, allowance: Allowance, cost: float) -> bool:
        free = self._settings.network.layers is None and size * WIDENING**2 < MAX_WEIGHTS
        return free and allowance.covers(FITS_TO_PAY * WIDENING**2 * cost)

    def _tried(self, source: Source, density: Density, draw: Draw, allowance: Allowance) -> _Tried:
        wanted = max(PATHS_PER_WEIGHT * density.size, PATHS)
        whole = allowance.left() + allowance.budget.spent - allowance.begin()
        affordable = whole / FITS_TO_PAY / (PATH_SECONDS * max(density.size / 1000, 0.5))
        count = self._settings.points or max(min(wanted, round(affordable)), FEWEST_PATHS)
        return _Tried(density, source.values(density, draw, count))


def _share_left(allowance: Allowance) -> float:
    left = max(allowance.left(), 0.0)
    return left / max(left + allowance.budget.spent - allowance.begin(), 1e-9)


def _bounded(density: Density, values: Values) -> tuple[Density, Rows]:
    """Set a density's margin, and turn values into what its head should give below the envelope.

    The bound keeps one high value in a thin region from feeding itself through |grad log u|^2.
    """
    table = chunked(
        partial(_described, density), torch.cat([values.times[:, None], values.points], 1), CHUNK
    )
    e = len(density.chart.sources)
    (level, envelope), z, s = table[:, :2].T, table[:, 2 : 2 + e], table[:, 2 + e :]
    margin = margin_for(values.logs - level - envelope)
    targets = torch.minimum(values.targets - level, envelope + margin) + z.square().sum(dim=1) / 2
    return replace(density, margin=margin), Rows(z, s, targets)


def _described(density: Density, rows: Tensor) -> Tensor:
    """Take a time and a point in each row. Give the level, the envelope, z and s."""
    points = rows[:, 1:]
    s = density.variables(rows[:, 0], points[:, density.chart.domain.dimension :])
    frame = Frame.of(density.frame(s))
    z = frame.whitened(density.chart.coordinates(points))
    return torch.cat([torch.stack([frame.level, density.log_envelope(points, s, z)], 1), z, s], 1)
