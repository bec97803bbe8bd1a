"""Damped Gauss-Newton solves on all of some data, for methods that take many small steps."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from solver.cores import all_threads
from solver.fitting.data import Data
from solver.fitting.gram import Preconditioner, gram
from solver.fitting.jets import sweep_for
from solver.fitting.optimisers import lbfgs
from solver.fitting.rounds import GRAM_WIDTH, SWEEP_WIDTH, THREADED_GRAM, THREADED_SWEEP, residuals
from solver.networks.mlp import Mlp
from solver.tensors import Random


def inverse_gram(
    mlp: Mlp, data: Data, damping: float, dtype: torch.dtype, rng: Random
) -> Preconditioner:
    """Factor the damped Gram matrix of a perceptron on some data."""
    sweep = sweep_for(mlp, data, GRAM_WIDTH, dtype)
    with all_threads(mlp.size > THREADED_GRAM):
        return Preconditioner(gram(sweep, mlp.flat(), sweep.chunks(data), rng), damping)


def tangent_fit(mlp: Mlp, data: Data, inverse: Preconditioner, dtype: torch.dtype) -> Tensor:
    """Return the change in the weights (P,) whose linear effect best fits the data's targets."""
    sweep, flat = sweep_for(mlp, data, SWEEP_WIDTH, dtype), mlp.flat()
    # The loss's gradient is the right side, if the targets are counted from the present outputs.
    moved = replace(data, targets=residuals(mlp, data, dtype) + 2 * data.targets)
    return -inverse.half_back(inverse.half(sweep.loss_and_gradient(flat, sweep.chunks(moved))[1]))


def descended(
    mlp: Mlp, data: Data, inverse: Preconditioner, iterations: int, dtype: torch.dtype
) -> tuple[Mlp, int]:
    """Run preconditioned L-BFGS. Also returns the number of iterations that worked."""
    sweep = sweep_for(mlp, data, SWEEP_WIDTH, dtype)
    objective = partial(sweep.loss_and_gradient, chunks=sweep.chunks(data))
    with all_threads(mlp.size > THREADED_SWEEP):
        flat, done = lbfgs(objective, mlp.flat(), iterations, inverse)
    return mlp.with_flat(flat), done
