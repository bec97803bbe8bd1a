"""A solve's error, from solves with larger cells and with shorter steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from solver import work
from solver.errors import BreakdownError
from solver.grids.volumes.batch import ROUNDING, Levels, Resolution, Watch
from solver.grids.volumes.coefficients import evaluated, paired
from solver.grids.volumes.comparing import Monitor, Probe
from solver.grids.volumes.layers import unseen_layer
from solver.grids.volumes.mesh import Array, product
from solver.grids.volumes.nonlinear.sharpening import is_of_fourth_order, is_sharpened
from solver.grids.volumes.solving import Solved, halved, solve
from solver.grids.volumes.survey import Survey, starts_rough
from solver.problem.coupling import is_coupled

# What halving the cells divides the error by: at least, at diffusion's order, and at a linear
# flow's.
LEAST_GAIN, USUAL_GAIN, MOST_GAIN = 1.4, 4.0, 8.0
# And at fourth order: at most, and what is expected where no term is of a lower one.
SHARPENED_GAIN, TRUSTED_GAIN = 16.0, 12.0
# The margins on the estimates in space and in time. Steps next to a jump are only of first order.
SPACE_MARGIN, TIME_MARGIN = 1.15, 1.5
# A time is judged by its own deviation, down to this share of the largest.
FAINTEST = 1e-4
# Unsaved times may have this many times the error of saved ones, by the largest deviation.
BETWEEN = 4.0


@dataclass(frozen=True)
class Error:
    """The parts of an RMS error."""

    space: float
    time: float = 0.0
    gain: float = USUAL_GAIN
    """What halving the cells divides the part in space by."""
    largest: float = 0.0
    """The largest error at any point."""

    @property
    def total(self) -> float:
        """Both parts, which may well have the same sign."""
        return self.space + self.time


class Solves:
    """A solve of all fields at some draws, and the solves that it is compared with."""

    def __init__(
        self,
        survey: Survey,
        resolution: Resolution,
        draws: Array,
        times: Sequence[float],
        watch: Watch,
    ) -> None:
        self.survey, self.resolution, self.draws, self.times = survey, resolution, draws, times
        self._solve = partial(solve, survey.problem, draws=draws, times=times, watch=watch)
        before, mesh = work.meter().total, resolution.mesh
        self.monitors = [Monitor(each, mesh, not starts_rough(each)) for each in survey.linear]
        self.fine = self._solve(resolution, observers=self.monitors)
        self.cost = (work.meter().total - before) / len(draws)
        """The work of this solve for one draw."""
        self.probe = Probe(survey.problem, resolution.mesh)

    @cached_property
    def coarse(self) -> tuple[list[Solved], float]:
        """The solve on cells of twice the size, and its work for one draw."""
        before = work.meter().total
        solved = self._repeated(1, self.fine[0].levels)
        return solved, (work.meter().total - before) / len(self.draws)

    @cached_property
    def coarsest(self) -> list[Solved]:
        """The solve on cells of four times the size."""
        return self._repeated(2, self.fine[0].levels)

    @cached_property
    def shorter(self) -> list[Solved]:
        """The `coarse` solve with its steps halved."""
        steady = self.survey.problem.steady
        return self.coarse[0] if steady else self._repeated(1, halved(self.fine[0].levels))

    def _repeated(self, coarsenings: int, levels: Levels) -> list[Solved]:
        """Solve with given steps, so that two solves differ in one thing only."""
        mesh = self.resolution.mesh
        for _ in range(coarsenings):
            mesh = mesh.coarsened()
        try:
            return self._solve(replace(self.resolution, mesh=mesh), levels=levels)
        except BreakdownError:
            # Such cells are too large for a nonlinear equation. They vouch for nothing.
            return [
                replace(each, values={t: np.full_like(u, u.mean()) for t, u in each.values.items()})
                for each in self.fine
            ]


class Trial:
    """What comparing some solves shows of one field. `problem` is its linear equation."""

    def __init__(self, solves: Solves, field: int) -> None:
        self._solves, self._field = solves, field
        self.problem = problem = solves.survey.linear[field]
        self.resolution, self.draws, self.times = solves.resolution, solves.draws, solves.times
        self.starts_rough = starts_rough(problem)
        self.solved, self.cost, self.probe = solves.fine[field], solves.cost, solves.probe
        self.deviations = {t: self.probe.deviation(self._read(self.solved, t)) for t in self.times}
        size = max(float(np.abs(self.solved.values[t]).max()) for t in problem.saved_times)
        self.noise = 100 * ROUNDING * size
        """u counts as constant if it varies by less."""
        largest = max(self.deviations[t] for t in problem.saved_times)
        self.largest = largest if largest > self.noise else size or 1.0
        """What the tolerance is relative to."""
        least = max(FAINTEST * self.largest, 1e3 * self.noise)
        self.scales = {
            t: min(max(least, self.deviations[t]), self.largest) for t in problem.saved_times
        }
        if self.deviations[0.0] <= self.noise:
            self.scales[0.0] = self.largest
        self.bendings = solves.monitors[field].bendings(self.scales, len(self.draws))

    @cached_property
    def rough_errors(self) -> dict[float, Error]:
        """The errors in space if the scheme shows its full order, from one coarser solve."""
        return {t: Error(SPACE_MARGIN * gap / (USUAL_GAIN - 1)) for t, gap in self._gaps.items()}

    @cached_property
    def errors(self) -> dict[float, Error]:
        """The errors at all times. At the start they are measured against the formula."""
        solves, found = self._solves, {}
        whole = solves.survey.problem
        most = USUAL_GAIN if is_coupled(whole) else MOST_GAIN
        most = SHARPENED_GAIN if is_sharpened(whole) else most
        lasting = TRUSTED_GAIN if is_of_fourth_order(whole) else USUAL_GAIN
        coarse, coarsest, shorter = (
            fields[self._field] for fields in (solves.coarse[0], solves.coarsest, solves.shorter)
        )
        for t, gap in self._gaps.items():
            values = self._read(coarse, t)
            further = self.probe.rms(values - self._read(coarsest, t))
            gain = min(max(further / gap, LEAST_GAIN), most) if gap else USUAL_GAIN
            # On finer cells, the part of the lowest order takes over.
            gain = min(gain, math.sqrt(lasting * gain))
            in_time = TIME_MARGIN * self.probe.rms(values - self._read(shorter, t))
            largest = self.probe.largest(values - self._read(self.solved, t)) / (gain - 1)
            layer = unseen_layer(self.problem, self.solved, self.draws, t)
            in_space = math.hypot(SPACE_MARGIN * gap / (gain - 1), layer)
            found[t] = Error(in_space, in_time, gain, largest + in_time)
        if not self.problem.steady:
            points = paired(product(self.probe.rows), self.draws)
            true = evaluated(self.problem.initial, 0.0, points).reshape(len(self.draws), -1)
            missed = np.nan_to_num(true - self._read(self.solved, 0.0), posinf=0, neginf=0)
            found[0.0] = Error(self.probe.rms(missed), largest=self.probe.largest(missed))
        return found

    @property
    def share_of_cells(self) -> float:
        """The share of the cost that grows with the cells. The rest is the calls' overhead."""
        saved = 1 - self._solves.coarse[1] / self.cost
        return min(max(saved / (1 - 0.5**self.problem.domain.dimension), 0.1), 1.0)

    def scale(self, t: float) -> float:
        """Return what the error at a time is to be small beside."""
        return self.scales.get(t, BETWEEN * max(self.largest, self.deviations[t]))

    def worst(self, errors: dict[float, Error]) -> Error:
        """Return the largest of each part, in units of each time's scale.

        A jump that the start has across the cells is left out: no affordable mesh would hold it.
        """
        relative = []
        for t, error in errors.items():
            scale = self.scale(t)
            if t or not self.starts_rough:
                relative.append(Error(error.space / scale, error.time / scale, error.gain))
        in_space = max(relative, key=lambda error: error.space)
        return replace(in_space, time=max(error.time for error in relative))

    @cached_property
    def _gaps(self) -> dict[float, float]:
        fine, coarse = self.solved, self._solves.coarse[0][self._field]
        return {t: self.probe.rms(self._read(fine, t) - self._read(coarse, t)) for t in self.times}

    def _read(self, solved: Solved, t: float) -> Array:
        sizes = [len(row) for row in self.probe.rows]
        work.count("reading", len(self.draws) * math.prod(sizes))
        return self.probe(solved, t)


def worst_of(trials: Sequence[Trial], rough: bool = False) -> Error:
    """Return the largest relative errors of all fields. They may be the `rough_errors`."""
    errors = [trial.worst(trial.rough_errors if rough else trial.errors) for trial in trials]
    return replace(max(errors, key=lambda e: e.space), time=max(error.time for error in errors))
