"""The error of a long run on a line, by carrying the error itself on a grid.

Over hundreds of steps, almost all of the local errors are damped away. Random paths cannot find
the small remainder within their noise, but in one dimension a grid can.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from solver.accuracy.norm import ErrorScale
from solver.accuracy.paths import Estimate, TimeLevel, step_error
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Field
from solver.transport.step import Transport

# A step's own error is dear and smooth, so it is found at only one cell in several.
CELLS, SPARSE = 385, 5
# A step's own error is measured again after this share of the steps so far, if the data are steady.
SHARE_BETWEEN = 0.1


class LineEstimator:
    """Follows the error from step to step. It takes up where the last estimate left off."""

    def __init__(self, transport: Transport, scale: ErrorScale) -> None:
        self._transport, self._scale = transport, scale
        places = (torch.arange(CELLS, device=transport.box.low.device).double() + 0.5) / CELLS
        self._grid = transport.box.from_unit(2 * places[:, None] - 1)
        self._errors = self._rate = torch.zeros_like(places)
        self._done = self._measured = -1
        self._sizes = [TINY, 0.0]  # the squared local errors of the fits, and of the steps

    def suits(self, history: Sequence[TimeLevel]) -> bool:
        """Tell whether the grid resolves the solution: it changes little from cell to cell."""
        values = history[-1].field(self._grid)
        return bool(values.diff().abs().max() <= 0.1 * (values.max() - values.min()))

    def estimate(self, history: Sequence[TimeLevel], sample: Sample) -> Estimate:
        """Estimate the error of the last network of a history."""
        transport, last, before = self._transport, history[-1], history[-2]
        if self._done < 0:
            self._errors = history[0].field(self._grid) - transport.initial(self._grid)
            self._done = 0
        for earlier, now in pairwise(history[self._done :]):
            self._advance(earlier, now)
        step = transport.step(before.field, before.time, last.time, self._scale.negligible)
        errors = last.field(sample.points) - last.factor * step(sample.points)
        inherited = self._errors - last.field(self._grid) + last.factor * step(self._grid)
        errors = errors + self._between(inherited, sample.points)
        share = self._sizes[1] / sum(self._sizes)
        values, largest = last.field(sample.points) - errors, float(errors.abs().max())
        parts = (errors**2 * (1 - share), errors**2 * share, 0 * errors)
        return Estimate("local errors carried on a grid", values, errors, *parts, largest)

    def _advance(self, earlier: TimeLevel, now: TimeLevel) -> None:
        """Step the corrected solution, less the step's own error, and compare with the network."""
        transport, grid, negligible = self._transport, self._grid, self._scale.negligible
        self._done += 1
        power = (now.time - earlier.time) ** (1 + (transport.problem.settings.diffusion_order or 2))
        due = self._done - self._measured >= SHARE_BETWEEN * self._done
        unsteady = transport.timing.stops or transport.timing.longest_stride < math.inf
        if due or unsteady:
            few = step_error(transport, earlier, now.time, grid[SPARSE // 2 :: SPARSE], negligible)
            self._rate = self._between(few, grid) / power
            self._measured = self._done
        corrected = partial(self._corrected, earlier.field, self._errors)
        truth = transport.step(corrected, earlier.time, now.time, negligible)(grid)
        truth = truth - self._rate * power
        if now.factor != 1:
            truth *= transport.initial(grid).sum() / truth.sum()
        self._errors = now.field(grid) - truth
        self._sizes[0] += now.residual**2
        self._sizes[1] += (now.step_error or 0.0) ** 2

    def _corrected(self, field: Field, errors: Tensor, points: Tensor) -> Tensor:
        return field(points) - self._between(errors, points)

    def _between(self, values: Tensor, points: Tensor) -> Tensor:
        """Interpolate values (n,) at the centres of n equal cells."""
        box, cells = self._transport.box, len(values)
        position = (box.wrap(box.to_unit(points))[:, 0] + 1) * (cells / 2) - 0.5
        position = position.clamp(0, cells - 1)
        cell = position.floor().clamp_max(cells - 2)
        return torch.lerp(values[cell.long()], values[cell.long() + 1], position - cell)
