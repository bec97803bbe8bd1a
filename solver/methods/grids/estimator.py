"""The error of a grid at the saved times, on points that are not its nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solver.accuracy.norm import NEGLIGIBLE, ErrorScale, near_zero
from solver.accuracy.paths import Estimate, root_of
from solver.grids.grid import STENCIL, Grid
from solver.grids.size import MAX_COUNT, varying_columns
from solver.methods.collocation import Collocation
from solver.methods.estimator import described, enough_points
from solver.sampling.sampler import Sample
from solver.solution.peaks import CARRIES
from solver.tensors import Field, Random, weighted_rms, weighted_std

# Points at each saved time: a few in each cell of the longest column. There are fewer where many
# times are saved, or where each point gathers many values, but never under the last figure.
POINTS, ALL_POINTS, VALUES, FEWEST_POINTS = 4 * MAX_COUNT, 1 << 17, 1 << 24, 1024
# The error is taken to fall by this power of the step. It is 2 for smooth data and nearer 1 at
# corners and jumps, so the estimate is 0.55 to 1.6 times the truth.
TIME_ORDER = 1.5
# The power of the spacing is observed on three grids, and kept between these. It is 4 for one
# interpolation, and 3 for many that add up.
SPACE_ORDERS = (1.0, 3.6)
# A grid that differs from the next by this share of u's deviation has lost the solution, and shows
# no order. The one after it is then assumed.
LOST, ASSUMED_ORDER = 0.3, 2.5
COMPARED = "coarser grids and other time steps"


@dataclass(frozen=True)
class ReferenceValues:
    """What other solves give at a sample's points (N,), to compare a grid's values with."""

    coarser: Sequence[Tensor]  # on two ever coarser grids
    ratios: Sequence[float]  # of their spacings, each to that of the grid before
    rivals: dict[float, Tensor]  # with other steps, by their length over that of the grid's own
    target: Tensor | None  # at the first points only: the last step, without interpolation


class GridEstimator:
    """Holds a sample for each saved time, so that every grid is judged on the same points."""

    def __init__(self, draw: Collocation, scale: ErrorScale, watch: Callable[[], None]) -> None:
        """The sampler must still be at the initial time, and is left at the end."""
        problem, transport, sampler = draw.problem, draw.transport, draw.adaptive
        rng = draw.rng = Random(problem.settings.seed, 0, 1, device=draw.rng.device)
        self._transport, self._problem, self.scale = transport, problem, scale
        gathered = STENCIL ** varying_columns(problem)
        count = min(POINTS, max(ALL_POINTS // len(problem.saved_times), POINTS // gathered * 4))
        count = max(min(enough_points(problem, count), VALUES // gathered), FEWEST_POINTS)
        self.samples: dict[float, Sample] = {}
        self.truths: dict[float, Tensor] = {}
        """The true values, where characteristics give them."""
        self.negligible = 0.0
        """An error that a step may make to save work."""
        self.anywhere = sampler.uniform(min(count, FEWEST_POINTS), rng)
        """The sample of unsaved times."""
        for before, t in pairwise((0.0, *problem.saved_times)):
            moves = math.ceil(CARRIES * (t - before) / problem.end)
            for stop in np.linspace(before, t, moves + 1).tolist():
                draw.follow(stop)
            truth = (
                transport.traced(t, self.negligible)
                if transport.diffusion is None or not t
                else None
            )
            importance = partial(_in_band, truth, scale.band) if truth and scale.band else None
            self.samples[t] = sampler.draw(count, importance, rng)
            if truth is not None:
                self.truths[t] = truth(self.samples[t].points)
            if not t and not problem.level_set:
                self.negligible = NEGLIGIBLE * (problem.settings.tolerance * self.rescale({}))
            watch()

    def rescale(self, served: dict[float, Tensor]) -> float:
        """Set and return the largest deviation of u, given its values at some saved times."""
        scale, values = self.scale, served | self.truths
        scale.deviation = 0.0
        scale.deviation = max(scale.norm(self.samples[t], values[t]).deviation for t in values)
        return scale.deviation

    def snapshot(
        self, t: float, grid: Grid, served: Tensor, references: ReferenceValues | None
    ) -> dict[str, Any]:
        """Measure a grid, whose values at the sample are `served`."""
        sample = self.samples[t]
        if references is None:
            errors, nothing = served - self.truths[t], torch.zeros_like(served)
            method = "traced characteristics" if t else "initial condition"
            largest = float(errors.abs().max())
            estimate = Estimate(
                method, self.truths[t], errors, errors**2, nothing, nothing, largest
            )
        else:
            estimate = self._compared(sample, served, references)
        return described(
            self._problem, self.scale, t, sample, estimate, self._mass(grid, sample, served)
        )

    def roughly(
        self, t: float, grid: Grid, references: ReferenceValues | None
    ) -> tuple[float, float]:
        """Return the relative errors from the spacing and from the steps, at an unsaved time."""
        sample, served = self.anywhere, grid(self.anywhere.points)
        scale = self.scale.norm(sample, served).scale
        if references is None:
            truth = self._transport.traced(t, self.negligible)(sample.points)
            return weighted_rms(served - truth, sample.weights) / scale, 0.0
        estimate = self._compared(sample, served, references)
        parts = (estimate.from_fits, estimate.from_steps)
        in_space, in_time = (root_of(part, sample.weights) / scale for part in parts)
        return in_space, in_time

    def _compared(self, sample: Sample, served: Tensor, references: ReferenceValues) -> Estimate:
        """Richardson's comparison, once in space and once in time."""
        coarse, coarsest = references.coarser
        near, far = (weighted_rms(d, sample.weights) for d in (coarse - served, coarsest - coarse))
        order, (ratio, next_ratio) = ASSUMED_ORDER, references.ratios
        if 0 < far < LOST * weighted_std(served, sample.weights) and near > 0:
            order = 2 * math.log(far / near) / math.log(ratio * next_ratio)
            order = min(max(order, SPACE_ORDERS[0]), SPACE_ORDERS[1])
        in_space = (coarse - served) / (ratio**order - 1)
        squares = in_space**2
        if references.target is not None:
            # What falls between the nodes of all three grids shows here.
            count = len(references.target)
            more = (served[:count] - references.target) ** 2 - squares[:count]
            squares[:count] += more.clamp_min(0) * len(served) / count
        order = 1 if self._problem.settings.diffusion_order == 1 else TIME_ORDER
        # Other steps bring errors of their own, so the rival that differs least shows the most.
        in_time = min(
            (
                (rival - served) / (stretch**order - 1)
                for stretch, rival in references.rivals.items()
            ),
            key=partial(weighted_rms, weights=sample.weights),
            default=torch.zeros_like(served),
        )
        largest = float((in_space.abs() + in_time.abs()).max())
        # The sizes of the two parts are too uncertain to let them cancel.
        parts = (squares, in_time**2, (2 * in_space * in_time).clamp_min(0))
        return Estimate(COMPARED, served - in_space, in_space, *parts, largest)

    def _mass(self, grid: Grid, sample: Sample, served: Tensor) -> float:
        """Return the integral of u over the axes, averaged over the parameters."""
        domain = self._problem.domain
        if domain.inside is not None:
            return domain.volume * float(sample.weights @ served)
        return domain.volume * grid.mean()


def _in_band(truth: Field, band: float, points: Tensor) -> Tensor:
    return near_zero(truth(points), band).sqrt()
