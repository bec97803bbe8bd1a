"""Collocation points in space and time, and the loss of a network that takes time as an input."""

from dataclasses import replace

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.fitting.rounds import residuals
from solver.methods.collocation import Collocation
from solver.methods.residuals.equation import Equation, fit_weights, padded_jets
from solver.networks.mlp import Mlp
from solver.sampling.sampler import Sample
from solver.tensors import TINY, rows_of

# The shares of the points that are at the start, on the boundary, and carried by the flow.
AT_START, ON_SIDES, CARRIED = 0.2, 0.1, 0.5
# Carried points stop at so many times, around which their own are scattered.
SLABS = 16
# The other points are uniform, and chosen among this many each to favour large residuals.
CANDIDATES = 3


class SpaceTime:
    """Draws the rows of a PINN's loss. Its root is about the relative error that they allow."""

    def __init__(self, draw: Collocation, equation: Equation) -> None:
        self._draw, self._equation = draw, equation

    def rows(self, horizon: float, count: int, head: Mlp | None) -> Data:
        """Draw about `count` rows up to a time, some of them where a head does worst."""
        draw, equation, walls = self._draw, self._equation, self._draw.transport.walls
        carried = self._carried(horizon, round(CARRIED * count))
        spread = self._spread(horizon, round((1 - CARRIED - AT_START) * count), head)
        times, points, weights = (torch.cat(pair) for pair in zip(carried, spread, strict=True))
        interior = equation.interior(times, points, weights / weights.sum())
        assert interior.jets is not None
        jets = interior.jets.shape[1]
        # A residual that lasts makes an error of up to itself times the time.
        interior = _scaled(interior, horizon)
        start = draw.points(round(AT_START * count), draw.transport.initial)
        terms = [equation.initial(start)]
        if len(walls):
            edge = walls.sample(round(ON_SIDES * count), draw.rng)
            times = horizon * draw.rng.uniform(len(edge.side))
            acting = rows_of(equation.sides(times, edge).gains > 0)
            if len(acting):
                sides = equation.sides(times[acting], edge.rows(acting))
                terms.append(equation.boundary(times[acting], sides))
        rows = Data.stacked([interior, *(padded_jets(term, jets) for term in terms)])
        return rows.part(draw.rng.permutation(len(rows)), equation.deviation**-2)

    def _carried(self, horizon: float, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw points on the initial condition's structure, and move each to a time of its own."""
        draw, transport = self._draw, self._draw.transport
        sample = draw.points(count, transport.initial)
        points, weights, parts = sample.points, fit_weights(sample), []
        width = horizon / SLABS
        for slab in range(SLABS):
            start, stop = max(slab - 0.5, 0) * width, (slab + 0.5) * width
            if transport.diffusion is not None:
                noise = draw.rng.normal(len(points), transport.diffusion.nodes.shape[1])
                points = transport.diffusion.jitter(start, points, stop - start, noise)
            points = draw.box.domain.wrap(
                transport.motion.trace(points, start, stop, None, coarse=True).points
            )
            stayed = ~transport.walls.outside(points)
            points, weights = points[stayed], weights[stayed]
            taken = len(points) // (SLABS - slab)
            times = (slab + draw.rng.uniform(taken)) * width
            parts.append((times, points[:taken], weights[:taken]))
            points, weights = points[taken:], weights[taken:]
            if not len(points):
                break
        times, points, weights = (torch.cat(part) for part in zip(*parts, strict=True))
        return times, points, weights

    def _spread(
        self, horizon: float, count: int, head: Mlp | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        draw = self._draw
        sample = draw.uniform(CANDIDATES * count)
        times = horizon * draw.rng.uniform(len(sample.points))
        proposal = sample.weights
        if head is not None and draw.sampling != "uniform":
            rows = self._equation.interior(times, sample.points, sample.weights)
            missed = residuals(head, rows, draw.problem.dtype)[:, 0].abs().nan_to_num(0.0, 0.0)
            proposal = proposal + missed / missed.sum().clamp_min(TINY)
        kept, chance = draw.rng.thin(proposal, count)
        points = sample.points[kept]
        return times[kept], points, fit_weights(Sample(points, 1 / chance))


def _scaled(rows: Data, factor: float) -> Data:
    """Multiply an equation by a positive factor."""
    assert rows.jets is not None
    assert rows.factors is not None
    jets = torch.cat([rows.jets[:, :1] * factor, rows.jets[:, 1:] * factor**0.5], dim=1)
    return replace(rows, targets=rows.targets * factor, jets=jets, factors=rows.factors * factor)
