"""ONNX, pt2 and the manual's numpy code give a density's served values."""

import re

import numpy as np
import onnxruntime
import pytest
import torch

import nsl
from tests.support import densities
from tests.support.processes import ROOT

LISTINGS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/networks.md").read_text(), re.DOTALL)
RNG = np.random.default_rng(0)


def case(name):
    """A solution, and points that reach where its envelope takes over."""
    if name == "tangled":
        points = RNG.uniform([-9, -4, 0, -9, -1, 1], [9, 4, 1, 2, 1, 2], (200, 6))
        points[:, 1] = np.exp(points[:, 1])
        return densities.held(*densities.tangled()), points
    document, density = densities.wells(3) if name == "wells" else densities.two_peaks()
    points = RNG.uniform([-9, -3, 1], [40, 3, 3], (200, 3))
    return densities.held(document, [density]), points


@pytest.mark.parametrize("name", ["tangled", "wells", "two peaks"])
def test_onnx_and_numpy_give_the_served_values(name, tmp_path):
    (solution, points), scope = case(name), {}
    for listing in LISTINGS:
        exec(listing, scope)  # noqa: S102
    path = solution.save(tmp_path / "u.safetensors")
    for index, time in enumerate(solution.saved_times):
        logs = solution(points, time, quantity="log")
        assert np.isfinite(logs).all()
        assert scope["evaluate_log"](path, points, index) == pytest.approx(logs, rel=1e-11)
        session = onnxruntime.InferenceSession(solution.save(tmp_path / "u.onnx", time))
        [values] = session.run(None, {"points": points})
        assert values == pytest.approx(np.exp(logs), rel=1e-9, abs=1e-300)


def test_the_code_for_other_networks_refuses_a_density(tmp_path):
    (solution, points), scope = case("wells"), {}
    exec(LISTINGS[0], scope)  # noqa: S102
    with np.errstate(invalid="ignore"), pytest.raises(KeyError, match="stages"):
        scope["evaluate"](solution.save(tmp_path / "u.safetensors"), points)


def test_pt2_has_the_values_and_gradients_and_is_zero_beyond_a_face(tmp_path):
    solution, points = case("tangled")
    points[:3, [1, 2, 4]] = [[-1, 0.5, 0], [1, 0.5, 1.1], [1, 0.5, 1 + 1e-9]]
    program = torch.export.load(solution.save(tmp_path / "u.pt2", 0.5)).module()
    points = torch.tensor(points, requires_grad=True)
    values, served = program(points), solution(points, 0.5)
    assert (served[:3] > 0).tolist() == [False, False, True]
    torch.testing.assert_close(values, served, rtol=1e-9, atol=1e-300)
    slopes = [torch.autograd.grad(each.sum(), points)[0] for each in (values, served)]
    torch.testing.assert_close(*slopes)


def test_a_program_opens_again_and_is_plotted_over_a_given_range(tmp_path):
    solution, points = case("wells")
    with pytest.warns(nsl.AccuracyWarning):
        program = nsl.load(solution.save(tmp_path / "u.onnx"))
    assert program(points / 20) == pytest.approx(solution(points / 20))
    with pytest.raises(nsl.InvalidInputError, match="open end"):
        program.to_xarray()
    line = {"axes": "x1", "at": {"x": 0}, "ranges": {"x1": (-1, 1)}, "resolution": 5}
    assert program.to_xarray(**line).values == pytest.approx(solution.to_xarray(**line).values)
