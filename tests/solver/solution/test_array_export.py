"""Formulas with arrays as a network's inputs: stored, read with numpy, and exported."""

import json
import re
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from torch.testing import assert_close

from nsl.programs import read_onnx, read_pt2
from solver.networks.inputs import as_program, from_program
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import FormulaList, compile_problem
from solver.solution import Solution
from solver.solution.export import as_onnx, as_pt2
from solver.transport.step import Transport
from tests.support.vectors import VECTORS, points, vector

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"
BOX = {
    "domain": {"axes": [{"name": "x", "size": 4, "min": -2, "max": 2}]},
    "parameters": [{"name": "c", "min": -2, "max": 2}],
    "equation": {},
    "initial": 0,
    "time": {"end": 1},
}


def inputs(texts):
    return FormulaList(formula[index] for formula in map(vector, texts) for index in (0, 2))


def solution(formulas):
    problem = compile_problem(BOX)
    transport, generator = Transport(problem), torch.Generator().manual_seed(0)
    weights = torch.rand(1, 6 + len(formulas), generator=generator, dtype=torch.float64)
    head = Mlp((weights,), ("identity",), residual=False)
    network = Network(
        box=transport.box,
        stages=(),
        head=head,
        fourier=False,
        offset=0.0,
        scale=1.0,
        inputs=formulas,
    )
    return Solution(transport, network, 0.0, 0.0, network)


def test_stored_inputs_come_back_the_same_and_numpy_reads_them():
    formulas = inputs(text for text in VECTORS if "line" not in text)
    program = json.loads(json.dumps(as_program(formulas)))
    assert [f.node for f in from_program(program)] == [f.node for f in formulas]
    recipe = {}
    exec(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[0], recipe)  # noqa: S102
    with np.errstate(invalid="ignore"):
        read = recipe["further_inputs"](program, points().numpy(), 0.3)
    assert_close(torch.tensor(np.column_stack(read)), formulas(0.3, points()))


def test_onnx_gives_the_values_of_every_operation():
    served = solution(inputs(VECTORS))
    session = onnxruntime.InferenceSession(as_onnx(served))
    (values,) = session.run(None, {"points": points().numpy()})
    assert_close(torch.from_numpy(values), served(points()), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("write", "read"), [(as_onnx, read_onnx), (as_pt2, read_pt2)])
def test_an_exported_file_is_read_back_with_its_vectors(write, read):
    served = solution(inputs(["prod(x)*(A @ x) + where(w, max(x), B @ x)"]))
    results = read(write(served))
    assert results.problem.domain.names == served.problem.domain.names
    assert_close(results.at(None)(points()), served(points()))
