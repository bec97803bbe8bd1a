"""The Python client against a real service."""

import json

import numpy as np
import pytest

from app.client import Client, RefusedError, UnsolvedError
from solver.errors import InvalidInputError, NslError
from tests.support.problems import endless_wave, wave, wave_error

X, C = np.linspace(0, 1, 50), np.linspace(0.5, 1, 3)[:, None]


def test_values_take_the_shape_of_the_points_however_they_are_given(job):
    by_name = job.evaluate({"c": C, "x": X}, time=0.3)
    assert wave_error(by_name, X, 0.3, C) < 2e-2
    rows = np.stack(np.broadcast_arrays(X, C), axis=-1)
    assert job.evaluate(rows, 0.3) == pytest.approx(by_name)
    assert job.evaluate(X[:, None], 0.3, {"c": 1}) == pytest.approx(by_name[-1])
    assert job.evaluate({"t": [[0], [0.3]], "x": X, "c": 1})[1] == pytest.approx(by_name[-1])
    assert job.evaluate([0.75, 1]).shape == ()


def test_gradients_have_an_entry_for_each_column(job):
    slope = 2 * np.pi * np.cos(2 * np.pi * (X - 0.375))
    wanted = np.column_stack([slope, -0.5 * slope])
    assert job.gradient({"x": X, "c": 0.75}) == pytest.approx(wanted, abs=0.5)


def test_slices_and_integrals_are_arrays(job):
    cut = job.field(["c", "x"], time=0.25, resolution=[3, 50])
    assert (list(cut.axes), cut.values.shape) == (["c", "x"], (3, 50))
    assert wave_error(cut.values, cut.axes["x"], 0.25, C) < 2e-2
    found = job.integrate(background=-1, bins=np.int64(4), samples=4096)
    assert found["mass"]["value"] == pytest.approx(1, abs=0.02)
    assert found["marginals"]["x"]["value"].shape == (4,)


def test_a_problem_is_a_document_with_arrays_or_a_file_in_any_encoding(nsl, tmp_path):
    problem = wave() | {"time": {"end": np.float32(0.5), "save": np.array([0.25])}}
    assert nsl.validate(problem)["saved_times"] == [0, 0.25, 0.5]
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(wave() | {"name": "Wärme"}, ensure_ascii=False), "utf-16")
    assert nsl.validate(path)["name"] == "Wärme"


def test_a_job_is_followed_until_it_is_cancelled_and_then_deleted(nsl):
    job = nsl.submit(endless_wave())
    with pytest.raises(UnsolvedError, match="cancelled"):
        job.wait(lambda seen: seen.status == "running" and nsl.job(seen.id).cancel())
    assert job.id == next(nsl.jobs("cancelled")).id
    job.delete()
    with pytest.raises(RefusedError) as refusal:
        job.refresh()
    assert refusal.value.status == 404


def test_faults_come_back_with_their_pointers(job):
    with pytest.raises(InvalidInputError) as error:
        job.evaluate([[0.1, 0.7], [0.1, 7]])
    assert [fault.pointer for fault in error.value.faults] == ["/points/1"]


@pytest.mark.parametrize(("address", "key"), [("localhost:8000", None), ("http://[::1]", "a\nb")])
def test_what_cannot_be_sent_is_refused_at_once(address, key):
    with pytest.raises(NslError, match=r"Give a URL|Copy it again"):
        Client(address, key)
