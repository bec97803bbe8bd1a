"""The hand-written passes against autograd."""

import pytest
import torch

from solver.fitting.data import Data
from solver.fitting.gram import Preconditioner, gram
from solver.fitting.optimisers import lbfgs
from solver.fitting.sweep import Sweep
from solver.networks.activations import ACTIVATIONS
from solver.networks.building import Design, built, widened
from solver.tensors import Random


def example(activation="tanh", residual=False, outputs=1, layers=(5, 7, 6), count=50):
    rng = Random(0)
    inputs = rng.normal(count, 3)
    design = Design(layers, (activation,) * len(layers) + ("softplus",), residual)
    mlp = built(design, inputs, outputs, None, rng).times(50)
    along = rng.normal(count, outputs) if outputs > 1 else None
    return mlp, Data(inputs, rng.normal(count, outputs), rng.uniform(count), along)


def jacobian_by_autograd(mlp, inputs):
    return torch.autograd.functional.jacobian(lambda w: mlp.with_flat(w)(inputs)[:, 0], mlp.flat())


@pytest.mark.parametrize("residual", [False, True])
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_jacobian(activation, residual):
    mlp, data = example(activation, residual)
    sweep = Sweep(mlp, len(data), torch.float64)
    (chunk,) = sweep.chunks(data)
    rows = torch.empty(mlp.size, len(data), dtype=torch.float64)
    sweep.jacobian(mlp.flat(), chunk, torch.ones_like(chunk.targets), rows)
    assert torch.allclose(rows.T, jacobian_by_autograd(mlp, data.inputs), atol=1e-11)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_loss_and_its_gradient_over_several_chunks(outputs):
    mlp, data = example("sin", residual=True, outputs=outputs)
    weights = mlp.flat().requires_grad_()
    expected = data.losses(mlp.with_flat(weights)(data.inputs) - data.targets).sum() / 2
    sweep = Sweep(mlp, 16, torch.float64)
    loss, gradient = sweep.loss_and_gradient(mlp.flat(), sweep.chunks(data))
    assert loss == pytest.approx(expected.item())
    assert torch.allclose(gradient, torch.autograd.grad(expected, weights)[0])


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_the_gram_matrix_over_several_chunks_and_blocks(dtype, error):
    mlp, data = example(layers=(20, 20))
    sweep = Sweep(mlp, 16, dtype)
    rows = jacobian_by_autograd(mlp, data.inputs)
    expected = (rows.T * data.weights) @ rows
    found = gram(sweep, mlp.flat(), sweep.chunks(data), Random(0)).double()
    assert (found - expected).tril().abs().max() < error * expected.max()


def test_an_exact_preconditioner_solves_a_quadratic_at_once():
    factor = Random(0).normal(30, 30) * torch.logspace(-2, 1, 30, dtype=torch.float64)
    matrix, start = factor.T @ factor, Random(1).normal(30)

    def objective(weights):
        return float(weights @ matrix @ weights) / 2, matrix @ weights

    assert lbfgs(objective, start, 1, Preconditioner(matrix.clone(), 0.0))[0].norm() < 1e-4
    assert objective(lbfgs(objective, start, 200)[0])[0] < 1e-6 * objective(start)[0]


@pytest.mark.parametrize("residual", [False, True])
def test_widening_changes_no_output(residual):
    mlp, data = example("silu", residual, layers=(6, 6, 6))
    wider = widened(mlp, data.inputs, Random(1))
    assert wider.layers == [9, 9, 9]
    assert torch.allclose(wider(data.inputs), mlp(data.inputs), atol=1e-13)
