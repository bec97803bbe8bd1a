"""What the service answers about a density."""

import numpy as np
import pytest
from scipy import stats

import nsl
from tests.support.answers import faults
from tests.support.densities import drifting, drifting_densities, drifting_log, steps_of

POINTS = np.random.default_rng(0).uniform([-2, -2, -2, 1], [4, 4, 4, 3], (20, 4))
STEPS = steps_of(drifting(), drifting_densities())


@pytest.fixture
def job(client, post_solved):
    return post_solved(client, drifting(), STEPS)


@pytest.mark.parametrize("time", [0, 0.1, 0.5, 0.6, 1])
def test_values_logarithms_and_gradients_at_any_time(client, job, time):
    query = {"points": POINTS.tolist(), "time": time, "gradient": True}
    plain, log = (
        client.post(f"{job}/evaluate", json=query | {"quantity": name}).json()
        for name in ("u", "log")
    )
    true, slopes = drifting_log(POINTS, time), POINTS[:, 3:] * time - POINTS[:, :3]
    slopes = np.column_stack([slopes, -time * slopes.sum(axis=1)])
    assert log["values"] == pytest.approx(true, abs=1e-9)
    assert plain["values"] == pytest.approx(np.exp(true), rel=1e-9)
    assert log["gradients"] == pytest.approx(slopes, abs=1e-9)
    assert plain["gradients"] == pytest.approx(np.exp(true)[:, None] * slopes, abs=1e-9)


@pytest.mark.parametrize("time", [0, 1])
def test_the_logarithm_outlasts_the_value_far_away(client, job, time):
    query = {"points": [[1e3, 0, 0, 1], [1e300, -1e300, 0, 1]], "time": time}
    assert client.post(f"{job}/evaluate", json=query).json()["values"] == [0, 0]
    logs = client.post(f"{job}/evaluate?quantity=log", json=query).json()["values"]
    assert logs == [pytest.approx(drifting_log(np.array([[1e3, 0, 0, 1]]), time)[0]), None]


def test_a_parameter_must_still_be_within_its_range(client, job):
    answer = client.post(f"{job}/evaluate", json={"points": [[9, 9, 9, 4]]})
    assert "c = 4" in faults(answer)["/points/0"]


def test_a_sample_follows_the_density_and_its_seed(client, job):
    query = {"time": 0.6, "count": 2000, "parameters": {"c": 2}, "seed": 3}
    found, again, other = (
        client.post(f"{job}/sample", json=query | {"seed": seed}).json() for seed in (3, 3, 4)
    )
    assert found == again != other
    assert (found["columns"], found["error"], found["warnings"]) == (
        ["x[1]", "x[2]", "x[3]"],
        0,
        [],
    )
    points = np.array(found["points"])
    assert points.shape == (2000, 3)
    assert stats.kstest(points.ravel() - 1.2, "norm").pvalue > 0.01


def test_a_parameter_that_is_left_out_is_drawn_too(client, job):
    found = client.post(f"{job}/sample").json()
    points = np.array(found["points"])
    assert (found["columns"][-1], points.shape) == ("c", (1000, 4))
    assert stats.kstest(points[:, 3], "uniform", (1, 2)).pvalue > 0.01
    assert stats.kstest((points[:, :3] - points[:, 3:]).ravel(), "norm").pvalue > 0.01


def test_a_bad_sample_names_each_fault(client, job):
    query = {"time": 2, "count": 10**9, "parameters": {"c": 0}, "sed": 1}
    pointers = {"/time", "/count", "/parameters/c", "/sed"}
    assert faults(client.post(f"{job}/sample", json=query)).keys() == pointers


@pytest.mark.parametrize(
    ("time", "parameters", "centre", "variance"),
    [(0, {}, 0, 1), (0.6, {"c": 2}, 1.2, 1), (1, {}, 2, 4 / 3)],
)
def test_integrals_and_expectations(client, job, time, parameters, centre, variance):
    query = {"time": time, "parameters": parameters, "samples": 2**14}
    query["of"] = {"spread": "r2", "first": "x[1]", "rare": "x[1] > 20", "bad": "log(x[1])"}
    found = client.post(f"{job}/integrate", json=query).json()
    spread, first, _, bad = found["expectations"].values()
    assert found["mass"]["value"] == pytest.approx(2)
    assert abs(spread["value"] - 3) < 4 * spread["error"] < 0.1
    assert first["value"] == pytest.approx(found["mean"]["value"][0])
    assert bad["value"] is None
    assert [warning.split()[0] for warning in found["warnings"]] == ["'rare'", "'bad'"]
    assert found["mean"]["value"] == pytest.approx([centre] * 3, abs=0.02)
    assert np.diag(found["covariance"]["value"]) == pytest.approx([variance] * 3, abs=0.03)
    marginal = found["marginals"]["x[2]"]
    assert np.diff(marginal["edges"]) @ marginal["value"] == pytest.approx(2, abs=2e-3)
    assert 7 < np.ptp(marginal["edges"]) < 11


def test_a_bad_formula_is_pointed_at(client, job):
    query = {"of": {"a": "x", "b": "y + 1", "c": "x[1]"}, "level": 1}
    assert faults(client.post(f"{job}/integrate", json=query)).keys() == {
        "/of/a",
        "/of/b",
        "/level",
    }


def test_one_request_s_work_is_limited(client, job, monkeypatch):
    for module in ("integrate", "sample"):
        monkeypatch.setattr(f"app.queries.{module}.WORK_PER_POINT", 2)
    assert client.post(f"{job}/integrate").json()["samples"] == 2048
    assert "/samples" in faults(client.post(f"{job}/integrate", json={"samples": 4096}))
    assert "costly" in faults(client.post(f"{job}/sample", json={"count": 4096}))["/count"]


def test_a_solution_on_a_box_has_expectations_but_no_sample(client, solved):
    # The weight is 1 - cos(2 pi x).
    query = {"time": 0.25, "parameters": {"c": 1}, "background": -1, "samples": 8192}
    found = client.post(f"{solved}/integrate", json=query | {"of": {"wave": "t*c*cos(2*pi*x)"}})
    assert found.json()["expectations"]["wave"]["value"] == pytest.approx(-0.125, abs=2e-3)
    assert "fokker-planck" in faults(client.post(f"{solved}/sample"))[""]


@pytest.mark.parametrize("time", [0, 0.3, 0.5])
def test_um_bridge_gives_the_logarithm_and_its_derivatives(client, job, time):
    point = POINTS[:1]
    query = {"name": job.rpartition("/")[2], "input": [[time, *point[0]]]}
    query |= {"config": {"quantity": "log"}}
    [[value]] = client.post("/umbridge/Evaluate", json=query).json()["output"]
    query |= {"outWrt": 0, "inWrt": 0, "sens": [1]}
    rate = client.post("/umbridge/Gradient", json=query).json()["output"][0]
    assert value == pytest.approx(drifting_log(point, time)[0])
    true = (drifting_log(point, time + 1e-4) - drifting_log(point, time - 1e-4))[0] / 2e-4
    assert rate == pytest.approx(true, abs=1e-6)


def test_a_download_answers_for_the_times_that_it_holds(client, job):
    whole, saved = (nsl.load(client.get(f"{job}/network?steps={s}").content) for s in (1, 0))
    assert whole(POINTS, 0.1, quantity="log") == pytest.approx(drifting_log(POINTS, 0.1))
    assert saved(POINTS, 0.4, quantity="log") == pytest.approx(drifting_log(POINTS, 0.4))
    with pytest.raises(nsl.InvalidInputError, match="holds only"):
        saved(POINTS, 0.1)
    served = client.post(f"{job}/sample", json={"count": 5, "time": 0.1}).json()["points"]
    assert whole.sample(5, 0.1).tolist() == served


def field(client, job, query):
    found = client.get(f"{job}/field?{query}").json()
    return found, *(np.array(axis["coordinates"]) for axis in found["axes"])


def test_a_field_is_a_marginal_over_the_range_of_the_mass(client, job):
    found, x = field(client, job, "axes=x2&time=0.5&resolution=50")
    assert (found["over"], found["at"]) == (["x[1]", "x[3]"], {"c": 2})
    assert (x[0], x[-1]) == pytest.approx((-3, 5), abs=0.4)
    assert found["values"] == pytest.approx(2 * stats.norm.pdf(x - 1), abs=0.01)
    found, x, c = field(client, job, "axes=x1,c&range=x1:0:4&range=c:1:2&resolution=60")
    assert (x[0], x[-1], c[0], c[-1]) == (0, 4, 1, 2)
    assert np.abs(found["values"] - 2 * stats.norm.pdf(x[:, None] - c)).mean() < 0.02


@pytest.mark.parametrize("query", ["marginal=false", "at=x3:2", "quantity=log"])
def test_a_slice_passes_through_the_peak(client, job, query):
    found, x = field(client, job, f"axes=x1&resolution=9&{query}")
    assert "over" not in found
    assert found["at"] == pytest.approx({"x[2]": 2, "x[3]": 2, "c": 2}, abs=1e-3)
    true = drifting_log(np.column_stack([x, np.full((9, 3), 2)]), 1)
    assert found["values"] == pytest.approx(true if "log" in query else np.exp(true), rel=1e-5)


@pytest.mark.parametrize(
    ("query", "pointer"),
    [
        ("field?marginal=true&quantity=log", "marginal"),
        ("field?marginal=true&at=x3:0", "marginal"),
        ("field?marginal=true&axes=x", "marginal"),
        ("field?range=x1:2:1", "range"),
        ("field?range=x3:0:1", "range"),
        ("field?axes=c&range=c:0:2", "range"),
        ("plot?view=corner&axes=x1,c", "axes"),
        ("plot?view=corner&at=x1:0", "at"),
        ("plot?view=corner&format=gif", "format"),
    ],
)
def test_a_view_that_cannot_be_given_is_refused(client, job, query, pointer):
    assert faults(client.get(f"{job}/{query}")).keys() == {f"/query/{pointer}"}


def test_a_box_takes_a_range_but_has_no_marginal_pictures(client, solved):
    assert field(client, solved, "range=x:0.25:0.5&resolution=2")[1].tolist() == [0.25, 0.5]
    assert "/query/marginal" in faults(client.get(f"{solved}/field?marginal=true"))
    assert "/query/view" in faults(client.get(f"{solved}/plot?view=corner"))


def test_the_frames_of_an_animation_share_a_range_that_holds_them_all(client, job):
    solution = nsl.load(client.get(f"{job}/network").content)
    frames = solution.to_xarray("x1", time=[0, 1], at={"c": 3}, resolution=99)
    assert frames.integrate("x[1]").values == pytest.approx([2, 2], abs=5e-3)
    answer = client.get(f"{job}/plot?format=gif&frames=2&axes=x1&resolution=20")
    assert answer.content.startswith(b"GIF")


def test_the_outline_has_no_number_for_an_open_end(client, job):
    found = client.get(f"{job}/outline").json()
    assert (found["density"], list(found["quantities"])) == (True, ["u", "log"])
    assert [column["max"] for column in found["columns"]] == [None, None, None, 3]
