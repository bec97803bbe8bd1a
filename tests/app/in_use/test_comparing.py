"""A grid through the service, the advice to use one, and `nsl compare`."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open

from solver.errors import InvalidInputError
from tests.support.problems import wave, wave_error, wave_of_any_speed


def test_a_grid_answers_every_query(nsl, tmp_path):
    job = nsl.solve(wave_of_any_speed() | {"solver": {"method": "grid"}})
    assert job.converged
    x = np.linspace(0, 1, 50)
    for time in (0.25, 0.4):
        assert wave_error(job.evaluate({"x": x, "c": 0.8}, time=time), x, time, 0.8) < 1e-3
    assert job.gradient([[0.5, 1]])[0] == pytest.approx([2 * np.pi, -np.pi], rel=0.02)
    assert job.integrate()["mass"]["value"] == pytest.approx(0, abs=1e-2)
    cut = job.field(["x"], at={"c": 1})
    assert wave_error(cut.values, cut.axes["x"], 0.5) < 2e-3
    job.plot(tmp_path / "u.png")
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    job.download(tmp_path / "u.safetensors")
    with safe_open(tmp_path / "u.safetensors", "numpy") as file:
        assert list(file.get_tensor("2.grid").shape) == job.metrics()["settings"]["nodes"]
    with pytest.raises(InvalidInputError, match="a grid, which has no onnx form"):
        job.download(tmp_path / "u.onnx")


def test_advice_is_shown_but_is_no_warning(nsl, run):
    (advice,) = nsl.validate(wave())["advice"]
    assert f"Advice: {advice}" in run("solve", "-", "--check", given=wave()).stdout
    solved = run("solve", "-", "--json", given=wave())
    assert (advice in solved.stderr, json.loads(solved.stdout)["warnings"]) == (True, [])


def test_compare_prints_and_plots_both_meanings_of_time(run):
    result = run("compare", "-", "--methods", "grid,nsl", "--seconds", "50", given=wave())
    assert result.exit_code == 0
    rows = [line.split() for line in result.stdout.splitlines()]
    assert rows[0][-2:] == ["50", "s"]
    outcomes = [row for row in rows if row[-1:] == ["exact"]]
    assert [(row[0], float(row[-2]) < 1e-2) for row in outcomes] == [("grid", True), ("nsl", True)]
    assert [(row[0], len(row)) for row in rows[-2:]] == [("0", 3), ("0.5", 3)]
    assert Path("compare.png").read_bytes().startswith(b"\x89PNG")


def test_a_refused_method_does_not_stop_the_others(run):
    problem = wave(sampling="uniform") | {"exact": None}
    result = run("compare", "-", "--methods", "grid,nsl", "--json", "-o", "a.png", given=problem)
    refused, solved = json.loads(result.stdout)["methods"]
    assert (refused["outcome"], refused["notes"][0][:16]) == ("refused", "/solver/sampling")
    assert (result.exit_code, solved["kind"]) == (0, "estimated")
    assert [reading["time"] for reading in solved["errors"]] == [0, 0.5]


def test_compare_is_4_if_no_method_solves_and_2_for_a_fault(run):
    lost = wave(nodes=[8]) | {"initial": "sin(16*pi*x)"}
    result = run("compare", "-", "--methods", "grid", given=lost)
    assert (result.exit_code, "no better than a constant" in result.stdout) == (4, True)
    assert run("compare", "-", given=wave() | {"initial": "y"}).exit_code == 2
    assert run("compare", "-", "--methods", "euler", given=wave()).exit_code == 2
