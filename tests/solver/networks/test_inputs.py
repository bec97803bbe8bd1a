"""Networks with formulas among their inputs, on random weights."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from solver.errors import InvalidInputError
from solver.networks.building import Design, built
from solver.networks.network import Network, Span
from solver.problem import FormulaList, compile_problem
from solver.problem.box import Box
from solver.problem.formulas.operations import FUNCTIONS
from solver.solution import Solution, bundle, evaluate
from solver.solution.export import as_onnx, files
from solver.solution.files import saved, unpacked
from solver.tensors import Random

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"
AXES = [{"name": "x", "min": 0.1, "max": 0.9}, {"name": "y", "min": 0, "max": 1, "periodic": True}]
DOCUMENT = {
    "domain": {"axes": AXES},
    "equation": {"diffusion": 1},
    "initial": 0,
    "time": {"end": 1},
}
PROBLEM = compile_problem(DOCUMENT)
ARGUMENTS = {1: "x", 3: "x > 0.5 and not (y <= t or x == y) and x != t, x, -y"}
FORMULAS = [f"{name}({ARGUMENTS.get(count, 'x, y + 0.2')})" for name, count in FUNCTIONS.items()]
FORMULAS += ["log(t + 0.1)", "sin(3*t*x) / (x + 1)^y - x"]


def span(formulas, start, stop):
    inputs = FormulaList(compile_problem(DOCUMENT | {"exact": f}).exact for f in formulas)
    rng, design = Random(len(formulas)), Design((5, 4), ("tanh", "tanh", "identity"))
    head = built(design, rng.normal(50, 3 + len(inputs)), 1, None, rng).times(100)
    return Span(start, stop, Network(Box(PROBLEM.domain), head, fourier=True, inputs=inputs))


@pytest.fixture(scope="module")
def content():
    spans = (span(FORMULAS, 0.0, 0.4), span(["t", "abs(x - 0.5)"], 0.4, 1.0))
    return saved([(0.0, replace(spans[0].at(0.0), later=spans))])


def test_a_span_at_one_time_has_the_values_of_the_span():
    whole, points = span(FORMULAS, 0.0, 1.0), PROBLEM.domain.sample(100, 0)
    features = replace(whole.network, inputs=None).features(points)
    expected = whole.network.head(torch.cat([features, whole.network.inputs(0.3, points)], dim=1))
    np.testing.assert_allclose(whole.at(0.3)(points), expected[:, 0], atol=1e-12)
    assert len(whole.at(0.3).inputs) == len(FORMULAS) - 1


@pytest.mark.parametrize("time", [0.0, 0.3, 0.7])
def test_the_manuals_code_and_the_exports_give_the_served_values(content, time, tmp_path):
    scope, path = {}, tmp_path / "u.safetensors"
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], scope)  # noqa: S102
    path.write_bytes(bundle(PROBLEM, [(0.0, content)]))
    points = PROBLEM.domain.sample(200, 0) + torch.tensor([0, 3])
    solution = Solution.of(PROBLEM, content, 0.0, time)
    assert solution(points).std() > 0.01
    for values in (
        scope["evaluate"](path, points.numpy(), 0, time or None),
        onnxruntime.InferenceSession(as_onnx(solution)).run(None, {"points": points.numpy()})[0],
        files.Player(*files.recorded(solution, files.MAX_PT2_OPERATIONS))(points),
    ):
        np.testing.assert_allclose(values, solution(points), atol=1e-9)


def test_only_a_saved_network_with_inputs_needs_a_new_version(content):
    timed = span(["t"], 0.0, 1.0)
    plain = saved([(0.0, replace(timed.at(0.0), later=(timed,)))])
    assert [unpacked(file)[1]["format_version"] for file in (plain, content)] == ["1", "3"]


def test_rates_are_those_of_the_values(content):
    points = PROBLEM.domain.sample(50, 0)
    before, now, after = (Solution.of(PROBLEM, content, 0.0, t) for t in (0.699, 0.7, 0.701))
    np.testing.assert_allclose(
        now.rates(points), (after(points) - before(points)) / 2e-3, atol=1e-4
    )


def test_a_point_beyond_the_region_of_interest_is_refused(content):
    problem = compile_problem(DOCUMENT | {"domain": {"axes": AXES, "interest": {"x": [0.2, 0.5]}}})
    with pytest.raises(InvalidInputError) as caught:
        evaluate(problem, content, 0.0, 0.0, np.array([[0.3, 0.5], [0.6, 0.5]]))
    (fault,) = caught.value.faults
    assert fault.pointer == "/points/1"
    assert "from 0.2 to 0.5, or widen 'domain.interest'" in fault.detail
