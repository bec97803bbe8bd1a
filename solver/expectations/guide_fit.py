"""Fitting a guide to what paths paid, and to the equation at the points that they passed.

The payoffs fix the guide's slow shape, which a residual hardly sees. The residual is the noise of
the next paths, and it removes the ripples that payoffs hardly see.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.expectations.guide import Equation, NetworkGuide
from solver.expectations.model import Model
from solver.expectations.walk import Guide
from solver.fitting.data import Data
from solver.fitting.gram import Preconditioner, gram
from solver.fitting.jets import sweep_for
from solver.fitting.optimisers import lbfgs
from solver.fitting.rounds import DAMPING, GRAM_WIDTH, ITERATIONS, SWEEP_WIDTH, residuals
from solver.tensors import Random

# A round draws so many residuals for each weight, and at least so many. Its Gram matrix takes half.
ROWS_PER_WEIGHT, FEWEST_ROWS = 5, 2048
# A residual is weighed as the error that it makes over this share of a path's life.
LASTING = 0.5
ROUNDS, AT_ONCE = 3, 4096
# Weights of size 1 add this share to the loss. Large ones make a guide wild between its points.
PRIOR = 0.3
# Payoffs lose their weight beyond twice the miss that this share of them stay within.
USUAL = 0.98


class Payoffs(NamedTuple):
    """Noisy values of u at N points. A point's weight is that of the path which passed it."""

    times: Tensor
    points: Tensor
    weights: Tensor
    values: Tensor


class GuideFit:
    """Fits models with the inputs of an equation, to what the paths of a guide paid.

    `life` is the integral of a path's weight.
    """

    def __init__(
        self, equation: Equation, guide: Guide, paid: Payoffs, life: float, rng: Random
    ) -> None:
        self._equation, self._paid, self._life, self._rng = equation, paid, life, rng
        pieces = zip(
            torch.split(paid.times, AT_ONCE), torch.split(paid.points, AT_ONCE), strict=True
        )
        found = [guide.terms(*piece) for piece in pieces]
        misses = torch.cat([t.guess for t in found if t.guess is not None]) - paid.values
        # A path that meets a wild part of the guide pays wildly, and would make the next wilder.
        usual = 2 * float(misses.abs().nanquantile(USUAL)) or math.inf
        self._trust = 1 / (1 + (misses / usual).nan_to_num(0.0).square())
        # The few points of such a part must not be missed when residuals are drawn.
        sizes = torch.cat([t.source for t in found if t.source is not None])
        sizes = sizes.abs().nan_to_num(0.0, 0.0, 0.0)
        self._shares = paid.weights.clamp_max(1).sqrt()
        self._preference = self._shares * (sizes + sizes.mean())
        self._judged = rng.thin(self._preference, FEWEST_ROWS)

    def fitted(self, model: Model, allowance: Allowance) -> tuple[float, Model]:
        """Return the loss of a better model, and that model. Each round linearises anew."""
        values = self._values(model)
        for _ in range(ROUNDS):
            count = max(ROWS_PER_WEIGHT * model.size, FEWEST_ROWS)
            parts = [values, self._residuals(model, *self._rng.thin(self._preference, count))]
            model = _descended(model, parts, count // 2, self._rng, allowance)
            allowance.budget.watch()
        return _loss(model, [values, self._residuals(model, *self._judged)]), model

    def _values(self, model: Model) -> Data:
        times, points, _, values = self._paid
        targets = (values[:, None] - model.offset) / model.scale
        return Data(model.inputs(times, points), targets, self._trust / len(values))

    def _residuals(self, model: Model, rows: Tensor, chances: Tensor) -> Data:
        t, points = self._paid.times[rows], self._paid.points[rows]
        guide = NetworkGuide(self._equation, model)
        terms = guide.terms(t, points)
        assert terms.decay is not None
        assert terms.source is not None
        shares = self._shares[rows] / chances / self._shares.sum()
        jets = guide.jets(t, points, terms.push)
        data = Data(
            model.inputs(t, points),
            points.new_zeros(len(rows), 1),
            ((LASTING * self._life) ** 2 * shares).to(points),
            jets=jets,
            factors=-terms.decay,
        )
        # Whatever the linear operator lacks of the true residual is its target.
        targets = residuals(model.mlp, data, points.dtype) - terms.source[:, None] / model.scale
        return replace(data, targets=targets).part(targets[:, 0].isfinite(), 1.0)


def _loss(model: Model, parts: list[Data]) -> float:
    errors = (part.error(residuals(model.mlp, part, part.inputs.dtype)) for part in parts)
    return sum(error**2 for error in errors)


def _descended(
    model: Model, parts: list[Data], gram_rows: int, rng: Random, allowance: Allowance
) -> Model:
    """Run L-BFGS on the free weights, with the Gram matrix of so many rows of each part."""
    mlp, free, dtype = model.mlp, model.free.nonzero()[:, 0], parts[0].inputs.dtype
    flat, matrices, passes = mlp.flat(), [], []
    for part in parts:
        rows = rng.permutation(len(part))[:gram_rows]
        some = part.part(rows, len(part) / len(rows))
        sweep = sweep_for(mlp, some, GRAM_WIDTH, dtype)
        matrices.append(gram(sweep, flat, sweep.chunks(some), rng, free))
        sweep = sweep_for(mlp, part, SWEEP_WIDTH, dtype)
        passes.append((sweep, sweep.chunks(part)))
    numbers = sum(chunk.inputs.numel() for _, chunks in passes for chunk in chunks)
    before = _loss(model, parts)
    decay = PRIOR * before / len(free)

    def objective(weights: Tensor) -> tuple[float, Tensor]:
        work.count("chain", numbers)
        whole = flat.index_put((free,), weights)
        found = [sweep.loss_and_gradient(whole, chunks) for sweep, chunks in passes]
        loss = sum(loss for loss, _ in found) + decay * float(weights @ weights) / 2
        return loss, sum((gradient[free] for _, gradient in found), decay * weights)

    inverse = Preconditioner(torch.stack(matrices).sum(dim=0), DAMPING * before + decay)
    weights, _ = lbfgs(objective, flat[free], ITERATIONS, inverse, allowance)
    return replace(model, mlp=mlp.with_flat(flat.index_put((free,), weights)))
