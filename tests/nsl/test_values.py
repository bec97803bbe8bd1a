"""A solution's values and their gradients."""

import numpy as np
import pandas as pd
import pytest
import torch

import nsl
from tests.support.problems import wave_error

X = np.linspace(0, 1, 40)


@pytest.mark.parametrize("time", [0, 0.1, 0.25, None])
def test_numpy_in_gives_numpy_out(carried, time):
    values = carried(np.column_stack([X, np.full(40, 0.8)]), time=time)
    assert (type(values), values.dtype, values.shape) == (np.ndarray, np.float64, (40,))
    assert wave_error(values, X, 0.5 if time is None else time, 0.8) < 0.02


def test_every_form_of_points_gives_the_same_values(carried):
    expected = carried(np.column_stack([X, np.full(40, 0.8)]), 0.1)
    forms = [
        carried(X, 0.1, {"c": 0.8}),
        carried(X[::-1, None], 0.1, {"c": 0.8})[::-1],
        carried({"c": 0.8, "x": X + 3, "t": 0.1}),
        carried({"c": 0.8, "x": X}, time=[[0.5], [0.1]])[1],
        carried(pd.DataFrame({"c": 0.8, "x": X}), 0.1),
        carried(np.rec.fromarrays([np.full(40, 0.8), X], names="c,x"), 0.1),
    ]
    assert np.array(forms) == pytest.approx(np.tile(expected, (6, 1)), abs=1e-9)
    assert carried([0.5, 1]).shape == ()
    assert carried(np.empty((0, 2)), 0.1).shape == (0,)


def test_a_tensor_keeps_its_type_and_a_float32_time_its_meaning(carried):
    values = carried(torch.tensor([[0.25, 1.0]]), time=torch.tensor(0.1))
    assert (values.dtype, values.requires_grad) == (torch.float32, False)
    assert values.item() == np.float32(carried([0.25, 1], 0.1))
    assert carried(torch.tensor([[0, 1]])).dtype == torch.float64


@pytest.mark.parametrize("time", [0.25, 0.3, 0.5])
@pytest.mark.parametrize("name", ["fading", "grid"])
def test_autograd_reaches_axes_and_parameters_at_any_time(request, name, time):
    x = torch.tensor(X, requires_grad=True)
    diffusivity = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    values = request.getfixturevalue(name)(x, time, {"D": diffusivity})
    exact = torch.exp(-4 * np.pi**2 * diffusivity * time) * torch.sin(2 * np.pi * (x - time))
    found, true = (torch.autograd.grad(u.square().sum(), [x, diffusivity]) for u in (values, exact))
    assert (found[0] - true[0]).norm() < 0.1 * true[0].norm()
    assert found[1].item() == pytest.approx(true[1].item(), rel=0.1)


def test_gradients_are_those_of_the_values_at_mixed_times(carried):
    points = torch.tensor([[0.2, 0.7], [0.6, 0.9]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: carried(p, time=[0.1, 0.5]), points, atol=1e-4)


def test_a_second_derivative_is_right_or_refused(carried):
    def curvature(time):
        x = torch.tensor(0.6, dtype=torch.float64)
        return torch.autograd.functional.hessian(lambda x: carried(x, time, {"c": 1}), x).item()

    assert curvature(0.5) == pytest.approx(-4 * np.pi**2 * np.sin(0.2 * np.pi), rel=0.2)
    with pytest.raises(nsl.NslError, match=r"time\.save"):
        curvature(0.4)


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        ([[0.5, 0.7], [0.5, 1.1]], {}, "Row 1 has c = 1.1. Give a value from 0.5 to 1"),
        (torch.tensor([[0.5, 0.2]]), {}, "Row 0 has c = 0.2"),
        ([[np.nan, 1]], {}, "finite"),
        ([[0.5, 1]], {"time": 0.6}, "from 0 to 0.5"),
        ([[0.5, 1]], {"time": np.nan}, "from 0 to 0.5"),
        ([[0.5, 1]], {"time": [-1]}, "has t = -1"),
        ([[0.5, 1]], {"time": torch.tensor(0.1, requires_grad=True)}, "Detach"),
        ([[0.5, 1]], {"quantity": "density"}, "vlasov-poisson"),
        ([0.1, 0.2, 0.3], {}, r"shape \(\.\.\., 2\), for x, c"),
        ([[0.5, 1], [0.5]], {}, "equal length"),
        ([["a", "b"]], {}, "real numbers"),
        ({"x": 0.5}, {}, "a value for c"),
        ({"x": 0.5, "c": 1, "T": 0}, {}, "no such column as 'T'"),
        ({"x": 0.5, "c": 1}, {"parameters": {"c": 1}}, "Keep one"),
        ({"x": 0.5, "c": 1, "t": 0}, {"time": 0}, "Keep one"),
        ({"x": [0, 1], "c": [1, 1, 1]}, {}, "broadcast"),
    ],
)
def test_what_the_solution_does_not_know_is_refused(carried, points, options, words):
    with pytest.raises(nsl.InvalidInputError, match=words):
        carried(points, **options)


def test_a_plasma_has_a_density_whose_field_obeys_gauss(plasma):
    x = torch.linspace(0, 12, 20, dtype=torch.float64, requires_grad=True)
    [slope] = torch.autograd.grad(plasma(x, 0.2, quantity="E").sum(), x)
    density = plasma(x.detach().numpy(), 0.2, quantity="density")
    assert density == pytest.approx(1 + 0.1 * np.cos(x.detach().numpy() / 2), abs=0.01)
    assert slope.numpy() == pytest.approx(density - 1, abs=1e-3)
