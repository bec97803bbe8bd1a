"""The approximator of a density: it fits a head, takes fresh values with it, and fits again."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.densities import heads
from solver.densities.bias import debiased
from solver.densities.density import Density
from solver.densities.envelope import margin_for
from solver.densities.head import Head
from solver.densities.mass import with_mass
from solver.densities.training import Rows, trained
from solver.errors import SolveError
from solver.fitting.gram import MAX_GRAM_WEIGHTS
from solver.fitting.training import MAX_WEIGHTS, Fit, Limit
from solver.methods.densities.cloud import Draw
from solver.methods.densities.targets import CHUNK, Source, Values
from solver.methods.history import Effort, History, State
from solver.problem import Problem
from solver.tensors import Random, chunked

# Paths for each weight, and at least. A budget that is short takes down to the last number.
PATHS_PER_WEIGHT, PATHS, FEWEST_PATHS = 7, 6144, 1024
# The nominal seconds that a path costs in one fit, for each 1000 weights.
PATH_SECONDS = 6e-5
# A start is kept as it is if its error is below the first share of the goal. Fits that halve the
# error are cheap, and go on to the second. Slow ones that have had half of their work end
# at the third.
KEPT, POLISHED, NEARLY = 0.15, 0.5, 1.35
# Progress is to leave this share of the error. After so many fits with none, the head is widened.
PROGRESS, PATIENCE = 0.88, 2
# It is widened by this factor, at most so often without progress, and if so many more fits can be
# paid for.
WIDENING, WIDENINGS, FITS_TO_PAY = 1.4, 2, 3
# Its degree in time rises, up to the first number, while the next term is this share of the error.
MOST_DEGREE, TRUNCATION = 7, 0.4
# A fit that multiplies the error by this is undone.
SETBACK = 1.3
# The mass is restored to these shares of the tolerance, at saved times and at others. This share
# of the work is left for it.
MASS_GOAL, ROUGH_MASS_GOAL, MASS_SHARE = 0.1, 0.3, 0.1


class _Tried(NamedTuple):
    density: Density
    values: Values


class Fitting:
    """Fits the values of a source to a goal, and then restores the mass."""

    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        self._problem, self._settings, self._dtype = problem, problem.settings, dtype

    def fit(
        self,
        target: Source,
        draw: Draw,
        past: History[Density],
        effort: Effort,
        tried: State[Density] | None,
    ) -> State[Density]:
        allowance = effort.allowance.part(1 - MASS_SHARE)
        density = tried.network if tried else self._start(target, draw, past)
        fit = self._converged(target, density, draw, effort.goal, allowance)
        saved = density.stop in past.saved_times and (past or self._problem.steady)
        goal = (MASS_GOAL if saved else ROUGH_MASS_GOAL) * max(
            self._settings.tolerance, fit.error / 2
        )
        density = with_mass(fit.mlp, draw.log_mass, goal, effort.allowance, draw.rng)
        return State(density.stop, density, replace(fit, mlp=density))

    def _start(self, source: Source, draw: Draw, past: History[Density]) -> Density:
        """Go on from the latest head, in the frame in which that is the better guess."""
        if past and past.network.head:
            degree = max(source.degree, len(heads.time_terms(past.network.head)) - 1)
            head = heads.frozen(past.network.head, degree if source.degree else 0, draw.rng)
        else:
            head = self._first_head(draw)
        starts, seed = [replace(each, head=head) for each in draw.gaussians], draw.rng.seed()

        def error(start: Density) -> float:
            same_paths = replace(draw, rng=Random(seed, device=draw.rng.device))
            return source.values(start, same_paths, FEWEST_PATHS).error

        return draw.enveloped(min(starts, key=error) if len(starts) > 1 else starts[0])

    def _first_head(self, draw: Draw) -> Head:
        problem, dynamics, gaussian = self._problem, draw.after.paths.dynamics, draw.gaussians[0]
        points = draw.points[:CHUNK]
        s, _, z = gaussian.whitened(points, gaussian.stop)
        formulas = [dynamics.drift_formula.node, dynamics.noise_formula.node, problem.initial.node]
        ridges = heads.ridge_directions(formulas, dynamics.dimension, points, z)
        widths = heads.widths_of(self._settings.network.layers)
        head = heads.new_head(widths, ridges, s.shape[1] - 1, draw.rng)
        if head.size > MAX_GRAM_WEIGHTS:
            raise SolveError(
                f"This density needs a network of {head.size:,} weights, which is too many. Use "
                "fewer axes or parameters, or a linear drift and a Gaussian 'initial'."
            )
        return head

    def _converged(
        self, source: Source, density: Density, draw: Draw, goal: float, allowance: Allowance
    ) -> Fit[Density]:
        """Fit and take fresh values in turn. Each set of values judges the fit before it."""
        budget, iterations, slow, widenings = allowance.budget, 0, 0, 0
        best = latest = self._tried(source, density, draw, allowance)
        mark = best.values.error
        limit: Limit | None = None
        enough = KEPT * goal
        while best.values.error > enough and limit is None:
            spent, before = budget.spent, best.values.error
            density, taken = self._improved(latest, draw, allowance)
            latest = self._tried(source, density, draw, allowance)
            iterations, cost = iterations + max(taken, 1), budget.spent - spent
            best = min(best, latest, key=lambda tried: tried.values.error)
            latest = latest if latest.values.error < SETBACK * best.values.error else best
            enough = goal if best.values.error > before / 2 else POLISHED * goal
            slow += 1
            if best.values.error < PROGRESS * mark:
                mark, slow, widenings = best.values.error, 0, 0
            if slow >= PATIENCE and budget.spent - allowance.begin() > allowance.left():
                enough = NEARLY * goal
            if not allowance.covers(cost):
                limit = "time"
            elif best.values.error > before / 3 and (higher := _raised(latest)):
                latest, slow = higher, 0
            elif slow >= PATIENCE:
                if widenings < WIDENINGS and self._may_widen(density.size, allowance, cost):
                    latest, slow, widenings = _widened(latest, draw.rng), 0, widenings + 1
                elif slow >= 2 * PATIENCE:
                    limit = "stall"
        error, points = best.values.error, len(best.values.points)
        density, rows = _bounded(*best)
        if source.degree and density.head:
            density = replace(density, head=debiased(density.head, rows))
        return Fit(
            density, error, iterations, points, self._dtype, limit if error > enough else None
        )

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


def _raised(tried: _Tried) -> _Tried | None:
    """Give the head one more degree in time, if that would take off much of the error."""
    density, values = tried
    assert density.head is not None
    some = slice(None, None, len(values.times) // FEWEST_PATHS + 1)
    s, _, z = density.whitened(values.points[some], values.times[some])
    useful = heads.truncation(density.head, z, s) > TRUNCATION * values.error
    if not useful or len(heads.time_terms(density.head)) == MOST_DEGREE:
        return None
    return _Tried(replace(density, head=heads.raised(density.head)), values)


def _widened(tried: _Tried, rng: Random) -> _Tried:
    assert tried.density.head is not None
    head = heads.widened(tried.density.head, WIDENING, rng)
    return tried._replace(density=replace(tried.density, head=head))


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
    s, frame, z = density.whitened(points, rows[:, 0])
    return torch.cat([torch.stack([frame.level, density.log_envelope(points, s, z)], 1), z, s], 1)
