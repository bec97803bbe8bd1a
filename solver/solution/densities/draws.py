"""Weighted draws from a density, in batches that are independent of one another."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from solver.densities.reading import ENOUGH
from solver.errors import NslError
from solver.problem.formulas import graph
from solver.problem.formulas.kernels import cost
from solver.sampling.annealing import MAX_STAGES, MOVES, effective_share
from solver.solution.densities.solution import DensitySolution
from solver.tensors import Random, rows_of

PILOT = 4096
# Draws that share their free parameters. Annealing needs a crowd to move them by.
PER_PARAMETERS, PER_ANNEALED = 8, 512
# Numbers in the largest array of one batch.
BATCH_NUMBERS = 1 << 22
# What a draw costs besides its network, in operations.
OVERHEAD = 1000
# What a stride along a characteristic costs, for each operation of the drift.
STRIDE_COST = 32
# An open end of a range leaves out this share of the mass, and then adds a margin.
TAIL, MARGIN = 5e-4, 0.12
# Of a heavy tail it leaves out up to this share, where the density is so many times too thin.
HEAVY_TAIL, THIN, RUN = 0.025, 300, 4

Range = tuple[float, float]


class NoMassError(NslError):
    """No draw fell where the density is positive."""


class Draws:
    """Draws of the axes, and of each parameter that is not given, uniformly over its range.

    A first batch shows whether the density's envelope is a good enough proposal by itself.
    """

    def __init__(
        self, solution: DensitySolution, parameters: Mapping[str, float], rng: Random
    ) -> None:
        self.solution, self._parameters, self._rng = solution, parameters, rng
        domain = self._domain = solution.problem.domain
        self.free = [i for i, name in enumerate(domain.names) if name not in parameters]
        self._varies = len(self.free) > domain.dimension
        self.annealed = False
        self.pilot = self.batch(PILOT)
        share = float(effective_share(self.pilot[1][None]))
        self.annealed = share < ENOUGH
        if share < 0.5:
            size = PILOT // 2 if self.annealed else PILOT << min(int(-math.log2(share)), 3)
            self.pilot = self.batch(size)
        if not self.pilot[1].isfinite().any():
            raise NoMassError("The density has no mass here that draws could find.")

    @property
    def cost(self) -> int:
        """The operations that one draw takes, about."""
        reading = self.solution.reading
        density, each = reading.density, OVERHEAD + reading.density.size
        if density.envelope is not None:
            each += 2 * density.envelope.factors.numel()
        if self._varies:
            each += density.frame.coefficients.numel() + self._domain.dimension**3
        if reading.initial is not None:
            each += sum(map(cost, graph.ordered([reading.initial.node])))
        each *= MAX_STAGES * MOVES // 4 if self.annealed else 1
        drift = sum(map(cost, graph.ordered([reading.dynamics.drift_formula.node])))
        while density.stage is not None:
            each += STRIDE_COST * density.stage.strides * drift
            density = density.stage.earlier
        return each

    @property
    def batch_size(self) -> int:
        """The most draws that a batch should have: a power of two."""
        columns = len(self._domain.names)
        terms = 1 + len(self.solution.reading.density.others)
        numbers = 4 * columns * (columns * terms if self._varies else 1)
        return 1 << min(max((BATCH_NUMBERS // numbers).bit_length() - 1, 9), 15)

    def batch(self, count: int, *, independent: bool = False) -> tuple[Tensor, Tensor]:
        """Return about `count` points (N, columns) and their log weights (N,).

        The mean weight is the mass in the region of interest. The points are spread more evenly
        than chance would spread them, unless they are to be `independent`.
        """
        points, log_weights = self._drawn(count, independent)
        known = self._domain.of_interest.contains(points)
        return points, log_weights.where(known, -math.inf)

    def range_of(self, column: int) -> Range:
        """Choose a range of a column that shows nearly all of the mass."""
        domain, (points, log_weights) = self._domain.of_interest, self.pilot
        low, high = domain.low[column], domain.high[column]
        asked = any(axis == column for axis, _, _ in self._domain.interest)
        if asked or domain.periodic[column] or column >= domain.dimension:
            return low, high
        first, last = _bulk(points[:, column], log_weights)
        margin = MARGIN * (last - first or abs(last) or 1.0)
        # Round ends hold still from one query to the next.
        unit = 10 ** math.floor(math.log10(margin / 1.5))
        ends = math.floor((first - margin) / unit), math.ceil((last + margin) / unit)
        start, stop = (float(f"{end * unit:.15g}") for end in ends)
        return max(start, low), min(stop, high)

    def _drawn(self, count: int, independent: bool) -> tuple[Tensor, Tensor]:
        each = 1 if independent else PER_PARAMETERS
        each = min(PER_ANNEALED if self.annealed else each, count) if self._varies else count
        parameters = self._parameter_rows(count // each, independent)
        reading = replace(
            self.solution.reading,
            enough=math.inf if self.annealed else 0.0,
            independent=independent,
        )
        parts = torch.split(parameters, max(self.batch_size // each, 1))
        points, logs = zip(*(reading.draws(part, each, self._rng) for part in parts), strict=True)
        return torch.cat(points).flatten(0, 1), torch.cat(logs).flatten()

    def _parameter_rows(self, count: int, independent: bool) -> Tensor:
        domain, d = self._domain, self._domain.dimension
        given = [self._parameters.get(name, 0.0) for name in domain.names]
        rows = torch.tensor(given, dtype=torch.float64).repeat(count, 1)
        if free := self.free[d:]:
            box = domain.restricted(free)
            if independent:
                low, high = rows.new_tensor([box.low, box.high])
                rows[:, free] = low + (high - low) * self._rng.uniform(count, len(free))
            else:
                rows[:, free] = box.sample_box(count, self._rng.seed())
        return rows[:, d:]


def _bulk(values: Tensor, log_weights: Tensor) -> Range:
    """Return the ends between which weighted values (N,) are dense enough to be seen."""
    values, order = values.sort()
    marks = torch.arange(TAIL, 1, 2 * TAIL, dtype=values.dtype)
    quantiles = values[torch.searchsorted(log_weights[order].softmax(dim=0).cumsum(dim=0), marks)]
    quarter, outer = len(marks) // 4, round(HEAVY_TAIL * len(marks))
    usual = (quantiles[-quarter] - quantiles[quarter]) / (2 * quarter)
    # Over several quantiles, as one heavy draw may be two or three of them.
    dense = quantiles[RUN:] - quantiles[:-RUN] <= THIN * RUN * usual
    dense[outer:-outer] = True
    kept = rows_of(dense)
    return float(quantiles[kept[0]]), float(quantiles[kept[-1] + RUN])
