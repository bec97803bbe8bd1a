"""The hand-written passes for differential operators against autograd."""

import pytest
import torch

from solver.fitting.data import Data
from solver.fitting.jets import JetSweep
from solver.fitting.rounds import residuals
from solver.networks.activations import ACTIVATIONS
from solver.networks.building import Design, built
from solver.tensors import Random

POINTS = 12


def by_autograd(mlp, data):
    inputs = data.inputs.clone().requires_grad_()

    def along(values, jet):
        (slopes,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
        return (slopes * jet).sum(dim=1)

    values, (first, *others) = mlp(inputs)[:, 0], data.jets.unbind(dim=1)
    bends = sum(along(along(values, jet), jet) for jet in others)
    return (data.factors * values + along(values, first) + bends)[:, None] - data.targets


@pytest.mark.parametrize(("directions", "residual"), [(0, False), (2, True)])
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_an_operator_its_gradient_and_its_jacobian(activation, directions, residual):
    rng = Random(0)
    inputs, jets = rng.normal(POINTS, 3), rng.normal(POINTS, 1 + directions, 3)
    design = Design((5, 7, 6), (activation,) * 3 + ("softplus",), residual)
    mlp = built(design, inputs, 1, None, rng).times(50)
    data = Data(
        inputs, rng.normal(POINTS, 1), rng.uniform(POINTS), jets=jets, factors=rng.normal(POINTS)
    )
    weights = mlp.flat().requires_grad_()
    expected = by_autograd(mlp.with_flat(weights), data)
    assert torch.allclose(residuals(mlp, data, torch.float64), expected)

    rows = torch.stack([torch.autograd.grad(r, weights, retain_graph=True)[0] for r in expected])
    sweep = JetSweep(mlp, POINTS, torch.float64)
    (chunk,) = sweep.chunks(data)
    found = sweep.jacobian(
        mlp.flat(), chunk, torch.ones_like(chunk.targets), torch.empty_like(rows.T.contiguous())
    )
    assert torch.allclose(found.T, rows)

    sweep = JetSweep(mlp, 5, torch.float64)
    loss, gradient = sweep.loss_and_gradient(mlp.flat(), sweep.chunks(data))
    assert loss == pytest.approx(data.losses(expected).sum().item() / 2)
    assert torch.allclose(gradient, (data.weights * expected[:, 0]) @ rows)
