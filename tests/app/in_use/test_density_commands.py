"""A density through the commands and the client."""

import json
from pathlib import Path

import numpy as np
import pytest


def test_a_sample_is_the_same_in_every_format(run, cloud):
    words = ("sample", cloud.id, "--count", "3", "--parameter", "c=1", "--seed", "7")
    header, *rows = run(*words).stdout.split()
    run(*words, "-o", "points.npy")
    points = cloud.sample(3, parameters={"c": 1}, seed=7)
    assert header == "x[1],x[2],x[3],x[4],x[5]"
    assert np.loadtxt(rows, delimiter=",").tolist() == np.load("points.npy").tolist()
    assert np.load("points.npy").tolist() == points.tolist()


def test_formulas_are_averaged_by_name_or_as_written(run, cloud):
    words = ("integrate", cloud.id, "--samples", "4096", "--of", "spread=r2", "--of", "x[1]>=99")
    result = run(*words)
    [spread] = (line.split()[3] for line in result.stdout.splitlines() if "of spread" in line)
    assert float(spread) == pytest.approx(5, abs=0.1)
    assert "mean of x[1]>=99" in result.stdout
    assert "rests on about 0" in result.stderr


def test_a_range_and_a_slice_can_be_chosen(run, cloud):
    words = ("--axes", "x2", "--range", "x2=-1:2", "--resolution", "4")
    run("download", cloud.id, *words, "--slice", "-o", "line.json")
    line = json.loads(Path("line.json").read_text())
    assert (line["axes"][0]["coordinates"], len(line["at"])) == ([-1, 0, 1, 2], 5)
    marginal = cloud.field("x2", resolution=4, ranges={"x2": (-1, 2)})
    assert (len(marginal.over), marginal.at) == (4, {"c": 2})
    assert marginal.values[2] == pytest.approx(2 * np.exp(-0.5) / np.sqrt(2 * np.pi), abs=0.03)
