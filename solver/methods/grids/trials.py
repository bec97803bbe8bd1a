"""One whole solve on one grid, with the solves that show its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from solver.grids.grid import STENCIL, Grid, Shape, lines_of
from solver.methods.grids.estimator import GridEstimator, ReferenceValues
from solver.methods.grids.marching import Marching
from solver.methods.grids.schedule import GridSchedule
from solver.methods.warnings import SETTLING
from solver.transport.step import Transport

# Each grid that is compared has cells this much wider than the one before. With 2 it would too
# often have lost the solution.
COARSENING = 1.5
# A step is taken again at this many of a sample's points, each of which costs as much as a node.
TARGET_POINTS = 2048
# Up to this many steps of one node, sweeps are compared with shorter steps too. Their error drops
# abruptly once a step moves less than a cell, so longer steps alone can overstate it.
CHEAP_SWEEPS = 1 << 23
# Where roughness is looked for: so many of the steps, and about so many nodes of each.
ROUGHNESS_STEPS, ROUGHNESS_NODES = 8, 1 << 20
# About so many unsaved steps are judged too, roughly, and so with this many tolerances.
UNSAVED_TIMES, UNSAVED_SLACK = 12, 3.0


@dataclass(frozen=True)
class Resolution:
    """A resolution: the shape of the grids, and the level of the schedule."""

    shape: Shape
    level: int


@dataclass(frozen=True)
class Trial:
    """The grid at each time of a plan, and the snapshots of the saved ones."""

    plan: Resolution
    grids: dict[float, Grid]
    snapshots: dict[float, dict[str, Any]]
    between: tuple[float, float]
    """The errors from the spacing and from the steps at unsaved times, less the slack there."""

    def errors(self, start: bool) -> tuple[float, float, float]:
        """Return the worst relative error, and its parts from the spacing and from the steps.

        The initial time counts only with `start`.
        """
        figures = [s["estimated_error"] for t, s in self.snapshots.items() if t or start]
        worst, (in_space, in_time) = max(self.between), self.between
        for figure in figures:
            error = max(figure["relative"], figure["narrow_features"] or 0)
            share = min(figure["from_time_steps"] / (figure["rms"] or 1), 1)
            worst, in_time = max(worst, error), max(in_time, share * error)
            in_space = max(in_space, math.sqrt(1 - share**2) * error)
        return worst, in_space, in_time


class Trials:
    """Solves a problem at any resolution."""

    def __init__(
        self,
        transport: Transport,
        marching: Marching,
        schedule: GridSchedule,
        estimator: GridEstimator,
    ) -> None:
        self._transport, self._marching, self._schedule = transport, marching, schedule
        self._estimator = estimator

    def of(self, plan: Resolution, known: Sequence[Grid]) -> Trial:
        """Solve, given the grids of the plan's first times. The initial one must be among them."""
        estimator, times = self._estimator, self._schedule.times(plan.level)
        later = self._marching.after(known[-1], plan.shape, times[len(known) - 1 :])
        grids = dict(zip(times, [*known, *later], strict=True))
        served = {t: grids[t](sample.points) for t, sample in estimator.samples.items()}
        unsaved = self._unsaved(times)
        references = self._references(plan, grids, unsaved) if self._marching.diffuses else {}
        estimator.rescale(served)
        snapshots = {
            t: estimator.snapshot(t, grids[t], served[t], references.get(t)) for t in served
        }
        errors = [(0.0, 0.0), *(estimator.roughly(t, grids[t], references.get(t)) for t in unsaved)]
        in_space, in_time = (max(part) / UNSAVED_SLACK for part in zip(*errors, strict=True))
        return Trial(plan, grids, snapshots, (in_space, in_time))

    def _unsaved(self, times: list[float]) -> list[float]:
        """Pick steps at which to look for what has come and gone by the saved times."""
        transport, schedule = self._transport, self._schedule
        rough = [*[0.0] * transport.starts_with_jump, *transport.timing.switches]
        spread = times[:: 2 * math.ceil(len(times) / UNSAVED_TIMES / 2)]
        if transport.problem.level_set:
            return []
        return [
            t
            for t in sorted({*spread, *schedule.early}.intersection(times))
            if t not in transport.problem.saved_times
            and not any(0 <= t - start <= SETTLING * transport.problem.end for start in rough)
        ]

    def roughness(self, trial: Trial) -> list[float]:
        """Return the size of each column's fourth differences, which its error follows."""
        shape, inner = trial.plan.shape, self._marching.in_domain(trial.plan.shape)
        grids = [grid for grid in trial.grids.values() if grid.shape == shape][::-1]
        count = min(max(ROUGHNESS_NODES // math.prod(shape), 2), ROUGHNESS_STEPS)
        sizes = [0.0] * len(shape)
        for grid in [*grids[: -1 : math.ceil(len(grids) / count)], grids[-1]]:
            values = grid.values if inner is None else grid.values.masked_fill(~inner, torch.nan)
            for column in (column for column, nodes in enumerate(shape) if nodes > STENCIL):
                squares = values.diff(n=STENCIL, dim=column).square_().nan_to_num_(0.0)
                sizes[column] = max(sizes[column], grid.scale * float(squares.mean().sqrt()))
        return sizes

    def _references(
        self, plan: Resolution, grids: dict[float, Grid], unsaved: list[float]
    ) -> dict[float, ReferenceValues]:
        marching, times = self._marching, list(grids)
        points = {t: sample.points for t, sample in self._estimator.samples.items() if t}
        points |= dict.fromkeys(unsaved, self._estimator.anywhere.points)
        shape, coarser, ratios = plan.shape, [], []
        for _ in range(2):
            shape, ratio = self._coarsened(shape)
            coarser.append(self._values(marching.first(shape), shape, times, points))
            ratios.append(ratio)
        both = marching.sweeps and math.prod(plan.shape) * len(times) <= CHEAP_SWEEPS
        rivals = {
            (len(times) - 1) / (len(others) - 1): self._values(grids[0], plan.shape, others, points)
            for others in self._schedule.rivals(plan.level, both)
        }
        found = {}
        for t in points:
            target, before = None, times[times.index(t) - 1]
            if not (marching.sweeps or t in unsaved):
                target = marching.target(grids[before], before, t)(points[t][:TARGET_POINTS])
            stepped = {stretch: values[t] for stretch, values in rivals.items() if t in values}
            found[t] = ReferenceValues([values[t] for values in coarser], ratios, stepped, target)
        return found

    def _values(
        self, first: Grid, shape: Shape, times: Sequence[float], points: dict[float, Tensor]
    ) -> dict[float, Tensor]:
        """Solve, and keep only the values at the points of some times."""
        grids = zip(times[1:], self._marching.after(first, shape, times), strict=True)
        return {t: grid(points[t]) for t, grid in grids if t in points}

    def _coarsened(self, shape: Shape) -> tuple[Shape, float]:
        """Return a coarser shape, and the mean ratio of its spacings to these."""
        counts, logarithms = [], []
        for line in lines_of(self._transport.problem.domain, shape):
            cells = max(round(line.cells / COARSENING), STENCIL - 1)
            counts.append(cells + (not line.periodic) if line.count > 1 else 1)
            logarithms += [math.log(line.cells / cells)] if line.count > 1 else []
        return tuple(counts), math.exp(sum(logarithms) / len(logarithms)) if logarithms else 2.0
