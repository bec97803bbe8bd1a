"""One round of fitting: pick a batch, build its preconditioner, and descend on it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.cores import all_threads, mapped, spare_cores
from solver.fitting.data import Data
from solver.fitting.gram import Preconditioner, gram
from solver.fitting.jets import operated, sweep_for
from solver.fitting.optimisers import LEARNING_RATE, adam, lbfgs
from solver.networks.building import input_spread
from solver.networks.mlp import Mlp
from solver.tensors import TINY, Random, chunked

# A batch has this many points for each weight. It can be small because each round draws a new
# one, and favours the points that are fitted worst.
BATCH_PER_WEIGHT = 6
GRAM_PER_WEIGHT = 2
MIN_BATCH = 1024
# Points in one pass, and in one Gram product: both fit in the processor's cache.
SWEEP_WIDTH = 8192
GRAM_WIDTH = 2048
# The weights from which more threads speed up the Gram matrix, and the passes. A core that
# takes part in a pass has at least about so many points.
THREADED_GRAM, THREADED_SWEEP, CORE_POINTS = 500, 1500, 4096
# Iterations on one Gram matrix. After about this many it is too stale to pay.
ITERATIONS = 40
# Damping as a share of the loss: cautious far from a fit, and Gauss-Newton close to one.
DAMPING = 0.1
# A weight above this is damped less, in proportion, so that a jump can keep steepening.
LARGE = 4.0
# Without a preconditioner an iteration achieves less, so a round has more.
PLAIN_ITERATIONS = 250
ADAM_ITERATIONS = 1000


@dataclass(frozen=True)
class Round:
    """What a round leaves."""

    mlp: Mlp
    iterations: int
    blocked: bool
    """Whether the line search failed early, as it does at the limit of the precision."""


def residuals(mlp: Mlp, data: Data, dtype: torch.dtype) -> Tensor:
    """Return outputs minus targets: (N, m)."""
    if data.jets is not None:
        return operated(mlp, data, dtype) - data.targets
    return chunked(partial(mlp, dtype=dtype), data.inputs) - data.targets


def inverse_gram(
    mlp: Mlp, data: Data, damping: Tensor | float, dtype: torch.dtype, rng: Random
) -> Preconditioner:
    """Factor the damped Gram matrix of a perceptron on some data."""
    sweep = sweep_for(mlp, data, GRAM_WIDTH, dtype)
    chunks = sweep.chunks(data)
    with all_threads(mlp.size > THREADED_GRAM):
        return Preconditioner(gram(sweep, mlp.flat(), chunks, rng), damping)


def descended(
    mlp: Mlp,
    data: Data,
    inverse: Preconditioner | None,
    iterations: int,
    dtype: torch.dtype,
    allowance: Allowance | None = None,
) -> tuple[Mlp, int]:
    """Run L-BFGS on all of some data. Also returns the number of iterations that worked."""
    # Each core gets points of its own. Threads within one pass would wait for each other at every
    # operation, which is many times slower than one thread as soon as a core is busy.
    count = min(spare_cores(), 1 + len(data) // CORE_POINTS) if mlp.size > THREADED_SWEEP else 1
    parts = [data.part(slice(first, None, count), 1.0) for first in range(count)]
    sweeps = [sweep_for(mlp, part, SWEEP_WIDTH, dtype) for part in parts]
    passes = [
        partial(s.loss_and_gradient, chunks=s.chunks(p)) for s, p in zip(sweeps, parts, strict=True)
    ]

    def objective(flat: Tensor) -> tuple[float, Tensor]:
        losses, gradients = zip(*mapped(lambda each: each(flat), passes), strict=True)
        return sum(losses), sum(gradients[1:], gradients[0])

    flat, done = lbfgs(objective, mlp.flat(), iterations, inverse, allowance)
    return mlp.with_flat(flat), done


def tangent_fit(mlp: Mlp, data: Data, inverse: Preconditioner, dtype: torch.dtype) -> Tensor:
    """Return the change in the weights (P,) whose linear effect best fits the data's targets."""
    sweep, flat = sweep_for(mlp, data, SWEEP_WIDTH, dtype), mlp.flat()
    # The loss's gradient is the right side, if the targets are counted from the present outputs.
    moved = replace(data, targets=residuals(mlp, data, dtype) + 2 * data.targets)
    return -inverse.half_back(inverse.half(sweep.loss_and_gradient(flat, sweep.chunks(moved))[1]))


def natural_round(
    mlp: Mlp, pool: Data, losses: Tensor, dtype: torch.dtype, rng: Random, allowance: Allowance
) -> Round:
    """Run preconditioned L-BFGS on a batch from the pool, given each point's loss (N,)."""
    batch, centred, back = _batch(mlp, pool, losses, rng)
    rows, chance = rng.thin(
        torch.ones_like(batch.weights), max(MIN_BATCH // 2, GRAM_PER_WEIGHT * mlp.size)
    )
    loss = float(losses.sum() / pool.importance().sum())
    damping = DAMPING * loss / (1 + (centred.flat() / LARGE) ** 2)
    inverse = inverse_gram(centred, batch.part(rows, 1 / chance), damping, dtype, rng)
    fitted, done = descended(centred, batch, inverse, ITERATIONS, dtype, allowance)
    return Round(fitted.after(back), done, done < ITERATIONS // 2)


def plain_round(
    mlp: Mlp, pool: Data, losses: Tensor, dtype: torch.dtype, rng: Random, allowance: Allowance
) -> Round:
    """Run the paper's plain optimiser: Adam while the fit is rough, and L-BFGS after."""
    batch, centred, back = _batch(mlp, pool, losses, rng)
    flat, steps = centred.flat(), 0
    roughness = math.sqrt(float(losses.sum() / pool.importance().sum()))
    if roughness > 10 * LEARNING_RATE:
        few = sweep_for(centred, batch, GRAM_WIDTH // 2, dtype)
        parts = [partial(few.loss_and_gradient, chunks=[chunk]) for chunk in few.chunks(batch)]
        flat, steps = adam(islice(cycle(parts), ADAM_ITERATIONS), flat), ADAM_ITERATIONS
    fitted, done = descended(
        centred.with_flat(flat), batch, None, PLAIN_ITERATIONS, dtype, allowance
    )
    return Round(fitted.after(back), steps + done, done < ITERATIONS // 2)


def _batch(mlp: Mlp, pool: Data, losses: Tensor, rng: Random) -> tuple[Data, Mlp, Tensor]:
    """Draw a batch of total weight 1, with inputs centred where it is dense.

    Returns it with the perceptron for those inputs, and the affine map that undoes the change.
    Centring lets float32 resolve a feature that is narrow and far from the origin.
    """
    importance = pool.importance()
    hard, usual = losses.sqrt(), importance.sqrt()
    proposal = hard / hard.sum().clamp_min(TINY) + usual / usual.sum()
    rows, chance = rng.thin(proposal, max(MIN_BATCH, BATCH_PER_WEIGHT * mlp.size))
    batch = pool.part(rows, 1 / (chance * importance.sum()))
    some = batch.inputs[: MIN_BATCH // 2]
    centre, spread = some.median(dim=0).values, input_spread(some)
    there = torch.cat([torch.diag(spread), centre[:, None]], dim=1)
    back = torch.cat([torch.diag(1 / spread), (-centre / spread)[:, None]], dim=1)
    jets = None if batch.jets is None else batch.jets / spread
    return (
        replace(batch, inputs=(batch.inputs - centre) / spread, jets=jets),
        mlp.after(there),
        back,
    )
