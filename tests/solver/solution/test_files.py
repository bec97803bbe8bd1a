import json
import re
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open

from solver.errors import InvalidInputError
from solver.solution import bundle
from solver.solution.files import packed, unpacked
from tests.support.solving import Solved, axes

MANUAL = Path(__file__).parents[3] / "docs" / "networks.md"
STIRRED = {
    "domain": axes(True, x=(0, "2*pi")),
    "parameters": [{"name": "c", "min": 0.5, "max": 1}],
    "equation": {"velocity": ["c*sin(x)"]},
    "initial": "exp(-8*sin((x - 2)/2)^2)",
    "time": {"end": 1, "save": [0.5]},
    "solver": {"tolerance": 3e-2},
}


@pytest.fixture(scope="module")
def stirred():
    return Solved(STIRRED)


def download(solved, folder):
    saved = [(step.time, step.network) for step in solved.steps if step.snapshot]
    path = folder / "network.safetensors"
    path.write_bytes(bundle(solved.problem, saved))
    return path


@pytest.mark.parametrize(
    "network",
    [{}, {"layers": [6, 9], "activation": "hat", "residual": True, "positive": True}],
    ids=["stages", "fourier"],
)
def test_the_manuals_numpy_code_gives_the_served_values(network, stirred, tmp_path):
    solved = Solved(STIRRED, network=network) if network else stirred
    scope = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], scope)  # noqa: S102
    points = solved.points(500) + np.array([4, 0])
    for index, time in enumerate([0, 0.5, 1]):
        values = scope["evaluate"](download(solved, tmp_path), points, index)
        assert np.abs(values - solved(points, time)).max() < 1e-12


def test_a_file_carries_its_version_and_its_problem(stirred, tmp_path):
    with safe_open(download(stirred, tmp_path), "numpy") as file:
        metadata = file.metadata()
    assert (metadata["format"], metadata["format_version"]) == ("nsl", "1")
    assert json.loads(metadata["problem"])["initial"] == STIRRED["initial"]
    assert json.loads(metadata["columns"]) == ["x", "c"]


@pytest.mark.parametrize("time", [1, 0.7])
def test_gradients_are_those_of_the_values(stirred, time):
    points = stirred.points(50) * [1, 0.5] + [0, 0.4]
    _, gradients = stirred(points, time, gradient=True)
    for column, move in enumerate(1e-5 * np.eye(2)):
        slopes = (stirred(points + move, time) - stirred(points - move, time)) / 2e-5
        assert np.median(np.abs(gradients[:, column] - slopes)) < 1e-5


def test_a_point_outside_names_its_row(stirred):
    with pytest.raises(InvalidInputError) as caught:
        stirred([[100, 0.5], [1, 1.5]])
    (fault,) = caught.value.faults
    assert fault.pointer == "/points/1"
    assert "c = 1.5" in fault.detail


def test_metadata_past_the_limit_of_a_header_goes_into_a_tensor():
    metadata = {"format_version": "1", "problem": "0.1234567890123456," * 5_500_000, "small": "λ"}
    arrays, found = unpacked(packed({"low": np.zeros(1)}, metadata))
    assert list(arrays) == ["low"]
    same = found == metadata | {"format_version": "3"}  # pytest would take minutes to compare them
    assert same
