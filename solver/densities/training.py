"""Fitting a head to noisy values of log u.

With r the network less a value, the loss is the mean of exp(r) - 1 - r. Its minimum is where the
mean of exp(r) is 1, and that is what the paths' values obey. Squares would be biased.

Past a few times the mean |r| the loss goes on straight, as Huber's does. Otherwise the few paths
through thin regions, whose values are the noisiest, would take up most of the network.
`bias.py` makes up for what that leaves out.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.cores import all_threads, mapped
from solver.densities.head import Head
from solver.densities.passes import Inputs, Pass
from solver.fitting.gram import Preconditioner, add_products
from solver.fitting.optimisers import lbfgs
from solver.tensors import Random

ROUNDS, ITERATIONS, DAMPING = 2, 20, 0.1
# The Gram matrix gets so many rows for each weight, and the optimiser this share of all rows.
GRAM_PER_WEIGHT, SHARE = 3, 1 / 3
# Points in one pass, and in one product of the Gram matrix.
CHUNK, GRAM_CHUNK = 4096, 1024
# A row whose log u is one standard deviation lower is picked exp(TAILS) times as often.
TAILS = 0.7
# The loss is straight past so many times the mean |r|.
STRAIGHT = 3.5


class Rows(NamedTuple):
    """What a head should give at N points."""

    z: Tensor  # (N, e)
    s: Tensor  # (N, v)
    targets: Tensor  # (N,)


def tail_preference(logs: Tensor) -> Tensor:
    """Say how gladly to pick each of some particles, by log u (N,). Errors gather in the tails."""
    logs = logs.clamp_min(logs.median() - 50)
    return (TAILS * ((logs.mean() - logs) / (logs.std() + 0.1)).clamp(-2, 4)).exp()


def trained(
    head: Head, rows: Rows, dtype: torch.dtype, allowance: Allowance, rng: Random
) -> tuple[Head, int]:
    """Improve a head. Returns it with the number of iterations."""
    flat, iterations = head.flat(), 0
    tails = tail_preference(rows.targets - rows.z.square().sum(dim=1) / 2)
    everything = _batches(head, rows, torch.ones_like(tails), len(tails), CHUNK, dtype, None)
    for _ in range(ROUNDS):
        misfits = torch.cat(mapped(partial(_misfits, head, head.split(flat.to(dtype))), everything))
        sizes = misfits.abs().nan_to_num(1.0).clamp_max(1.0).double()
        bound = min(STRAIGHT * float(sizes.mean()), 1.0) + 1e-30
        sizes = sizes.clamp_max(bound)
        few = _batches(head, rows, tails, GRAM_PER_WEIGHT * len(flat), GRAM_CHUNK, dtype, rng)
        inverse = _preconditioner(head, flat, few, DAMPING * float(sizes.square().mean()))
        preference = tails / tails.mean() + sizes / (sizes.mean() + 1e-30)
        batches = _batches(head, rows, preference, round(SHARE * len(tails)), CHUNK, dtype, rng)
        flat, taken = lbfgs(partial(_objective, head, batches, bound), flat, ITERATIONS, inverse)
        iterations += taken
        allowance.budget.watch()
        if not allowance.covers():
            break
    return head.with_flat(flat), iterations


class _Batch(NamedTuple):
    inputs: Inputs
    targets: Tensor
    weights: Tensor


def _batches(
    head: Head,
    rows: Rows,
    preference: Tensor,
    count: int,
    width: int,
    dtype: torch.dtype,
    rng: Random | None,
) -> list[_Batch]:
    """Pick rows by a preference, with weights that undo it. With no `rng`, keep their order."""
    total = len(preference)
    picked, chance = rng.thin(preference, count) if rng else (torch.arange(total), preference)
    parts = -(-len(picked) // width)
    return [
        _Batch(Inputs.of(head, rows.z[at], rows.s[at], dtype), rows.targets[at].to(dtype), weights)
        for at, weights in zip(
            picked.tensor_split(parts),
            (1 / (total * chance)).to(dtype).tensor_split(parts),
            strict=True,
        )
    ]


def _misfits(head: Head, weights: Sequence[Tensor], batch: _Batch) -> Tensor:
    return Pass(head, weights, batch.inputs).values - batch.targets


def _objective(
    head: Head, batches: list[_Batch], bound: float, flat: Tensor
) -> tuple[float, Tensor]:
    weights = head.split(flat.to(batches[0].targets.dtype))

    def part(batch: _Batch) -> tuple[float, Tensor]:
        passed = Pass(head, weights, batch.inputs)
        misfits = passed.values - batch.targets
        curved = misfits.clamp(-bound, bound)
        slopes = curved.expm1()
        losses = torch.addcmul(slopes - curved, slopes, misfits - curved)
        return float(losses @ batch.weights), passed.gradient(slopes * batch.weights)

    losses, gradients = zip(*mapped(part, batches), strict=True)
    return sum(losses), torch.stack(gradients).sum(dim=0).double()


def _preconditioner(
    head: Head, flat: Tensor, batches: list[_Batch], damping: float
) -> Preconditioner:
    weights = head.split(flat.to(batches[0].targets.dtype))
    matrix = weights[0].new_zeros(len(flat), len(flat))
    with all_threads():
        for batch in batches:
            jacobian = Pass(head, weights, batch.inputs).jacobian(batch.weights.sqrt())
            work.count("gram", jacobian.nbytes / 4 * (len(flat) + 100))
            add_products(matrix, jacobian)
        return Preconditioner(matrix, damping)
