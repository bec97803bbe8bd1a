"""`save` and `load`."""

import json
import multiprocessing
import pickle
import re
import threading

import numpy as np
import pytest
import torch

import nsl
from solver.solution.files import packed, unpacked
from tests.support.processes import ROOT
from tests.support.solving import axes

POINTS = {
    "carried": [[0.1, 0.6], [0.8, 1]],
    "fading": [[0.1, 0.01], [0.8, 0.025]],
    "grid": [[0.1, 0.01], [0.8, 0.025]],
    "plasma": [[1, 0.5], [9, -1]],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "u.safetensors"


def as_first_released(path):
    """The same file with nothing but the networks of its saved times, and its problem."""
    arrays, metadata = unpacked(path.read_bytes())
    del metadata["solve"]
    return packed({k: v for k, v in arrays.items() if not k.startswith("step.")}, metadata)


@pytest.mark.parametrize("name", POINTS)
def test_a_loaded_solution_equals_the_saved_one_at_every_time(request, name, path):
    solution, times = request.getfixturevalue(name), [[0], [0.07], [0.25], [0.41], [0.5]]
    loaded = nsl.load(str(solution.save(path)))
    assert np.array_equal(loaded(POINTS[name], times), solution(POINTS[name], times))
    assert (repr(loaded), loaded.problem) == (repr(solution), solution.problem)
    steps = [s | {"seconds": None} if "seconds" in s else s for s in solution.metrics["steps"]]
    assert loaded.metrics == solution.metrics | {"solve_seconds": None, "steps": steps}
    assert path.read_bytes() == loaded.save(path).read_bytes()


@pytest.mark.parametrize("name", POINTS)
def test_the_manuals_numpy_code_reads_a_saved_file(request, name, path):
    solution, recipes = request.getfixturevalue(name), {}
    page = (ROOT / "docs/networks.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, recipes)  # noqa: S102 (our own manual)
    evaluate = recipes["evaluate_grid" if name == "grid" else "evaluate"]
    solution.save(path)
    for index, time in enumerate(solution.saved_times):
        expected = solution(POINTS[name], time)
        assert evaluate(path, POINTS[name], index) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", POINTS)
def test_a_file_without_the_steps_is_never_silent_between_saved_times(request, name, path):
    solution, points = request.getfixturevalue(name), POINTS[name]
    loaded = nsl.load(as_first_released(solution.save(path)))
    assert np.array_equal(loaded(points), solution(points))
    assert (loaded.converged, loaded.error(), loaded.metrics) == (None, None, None)
    assert "no error estimate" in repr(loaded)
    if name == "carried":
        with pytest.warns(nsl.AccuracyWarning, match="saved times alone"):
            assert loaded(points, 0.4) == pytest.approx(solution(points, 0.4), abs=0.02)
    else:
        with pytest.raises(nsl.InvalidInputError, match="--steps"):
            loaded(points, 0.4)


def test_a_plasmas_field_is_kept_or_said_to_be_missing(plasma, path):
    for time, asked in ((None, 0.3), (0.5, 0.5)):
        loaded = nsl.load(plasma.save(path, time))
        assert loaded([1.0], asked, quantity="E_x") == plasma([1.0], asked, quantity="E_x")
    older = nsl.load(as_first_released(path))
    assert older.integrate(samples=4096)["mass"]["value"] == pytest.approx(4 * np.pi, rel=0.05)
    with pytest.raises(nsl.InvalidInputError, match="holds u alone"):
        older([1.0], quantity="density")


def test_a_file_of_one_time_answers_at_that_time_alone(carried, path):
    loaded, points = nsl.load(carried.save(path, time=0.25)), POINTS["carried"]
    assert np.array_equal(loaded(points), carried(points, 0.25))
    assert loaded.error() == carried.error(0.25)
    for time in (0.1, 0.5):
        with pytest.raises(nsl.InvalidInputError, match=r"only t = 0\.25"):
            loaded(points, time)


@pytest.mark.parametrize("kind", ["onnx", "pt2"])
def test_a_program_is_read_without_unpickling(carried, tmp_path, monkeypatch, kind):
    file = carried.save(tmp_path / f"u.{kind}", time=0.25)
    for module, name in ((torch, "load"), (pickle, "loads"), (pickle, "Unpickler")):
        monkeypatch.delattr(module, name)
    with pytest.warns(nsl.AccuracyWarning, match="box alone"):
        loaded = nsl.load(file)
    monkeypatch.undo()
    points = torch.tensor(POINTS["carried"], dtype=torch.float64, requires_grad=True)
    found, true = loaded(points), carried(points, 0.25)
    assert torch.allclose(found, true)
    assert torch.allclose(*(torch.autograd.grad(u.sum(), points)[0] for u in (found, true)))
    assert loaded.to_xarray(resolution=3).dims == ("x", "c")
    for refused in (lambda: loaded([0, 2]), lambda: loaded(points, 0.1), loaded.integrate):
        with pytest.raises(nsl.NslError, match=r"Give a value|safetensors"):
            refused()


@pytest.mark.filterwarnings("ignore::nsl.AccuracyWarning")
def test_a_program_with_strong_boundary_values_from_a_table_is_read_whole(tmp_path):
    switch = "(t <= 2 and t != 3) or not (floor(y) == 7)"
    problem = {
        "domain": axes(x=(0, 1), y=(0, 1)),
        "tables": {"rise": {"coordinates": [[0, 0.5, 1]], "values": [0, 0.5, 1]}},
        "equation": {"velocity": [1, 0]},
        "initial": "x + y",
        "boundary": {"x-": {"type": "dirichlet", "value": f"where({switch}, rise(y) - t, y^y)"}},
        "time": {"end": 0.1},
    }
    solution = nsl.solve(problem, tolerance=0.1, boundary_enforcement="strong")
    points = [[0, 0.3], [0.01, 0.8], [0.5, 0.5]]
    for name in ("u.onnx", "u.pt2"):
        loaded = nsl.load(solution.save(tmp_path / name))
        assert loaded(points) == pytest.approx(solution(points), abs=1e-9)


def test_a_solution_can_be_sent_to_another_process(fading):
    ours, theirs = multiprocessing.Pipe()
    threading.Thread(target=ours.send, args=[fading]).start()
    assert np.array_equal(theirs.recv()(POINTS["fading"], 0.3), fading(POINTS["fading"], 0.3))


def test_other_files_get_a_message(carried, path):
    whole = carried.save(path).read_bytes()
    others = [b"", b"x,u\n0,1\n", json.dumps(carried.problem).encode(), b"PK\x03\x04", whole[:-9]]
    for content in others:
        with pytest.raises(nsl.NslError, match="damaged, or is not a solution"):
            nsl.load(content)
    arrays, metadata = unpacked(whole)
    with pytest.raises(nsl.NslError, match="newer version"):
        nsl.load(packed(arrays, metadata | {"format_version": "99"}))
    with pytest.raises(nsl.InvalidInputError, match=r"\.safetensors"):
        carried.save(path.with_suffix(".csv"))
