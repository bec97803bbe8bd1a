"""A solution's accuracy, summary, integrals, pictures and labelled arrays."""

import numpy as np
import pytest
from PIL import Image

import nsl


def test_the_error_is_the_estimate_of_a_saved_time_or_the_larger_around_it(fading):
    errors = [snapshot["estimated_error"]["relative"] for snapshot in fading.metrics["snapshots"]]
    assert [fading.error(time) for time in (0, 0.25, None)] == errors
    assert fading.error(time=0.3) == max(errors[1:])
    assert (fading.converged, fading.warnings) == (True, [])
    with pytest.raises(nsl.InvalidInputError, match="from 0 to"):
        fading.error(2)


def test_the_summary(carried):
    worst = max(map(carried.error, carried.saved_times))
    assert repr(carried) == (
        f"<Solution 'A wave': u(x, c), t from 0 to 0.5, estimated error {worst:.1e}, "
        "converged to its tolerance of 0.01>"
    )


def test_integrals(carried):
    found = carried.integrate(0.1, parameters={"c": np.float64(1)}, background=-1, samples=4096)
    assert found["mass"]["value"] == pytest.approx(1, abs=0.02)
    mean = 0.5 - np.cos(0.2 * np.pi) / (2 * np.pi)
    assert found["mean"]["value"] == pytest.approx(np.array([mean]), abs=0.01)
    with pytest.raises(nsl.InvalidInputError, match="Did you mean 'bins'"):
        carried.integrate(bin=3)


def test_a_figure_shows_the_solution_in_a_notebook(carried):
    figure = carried.plot(time=0.1, at={"c": 1}, resolution=20)
    x, u = figure.axes[0].lines[0].get_data()
    assert u == pytest.approx(carried(x, 0.1, {"c": 1}))
    assert figure._repr_png_()[0].startswith(b"\x89PNG")


def test_pictures_are_written_in_the_format_of_their_name(carried, tmp_path):
    movie = carried.plot(tmp_path / "u.gif", "x,c", resolution=8, frames=2)
    assert Image.open(movie).n_frames == 2
    assert "<svg" in carried.plot(tmp_path / "error.svg", view="error").read_text()
    with pytest.raises(nsl.InvalidInputError, match=r"\.png"):
        carried.plot(tmp_path / "u.doc")


def test_xarray_labels_every_column_and_time(carried):
    plane = carried.to_xarray(["c", "x"], resolution=[3, 5])
    assert (plane.name, plane.dims, float(plane.t)) == ("u", ("c", "x"), 0.5)
    assert plane.sel(c=0.75, x=0.25).item() == pytest.approx(carried([0.25, 0.75]))
    lines = carried.to_xarray(time=np.array([0, 0.1]), resolution=5)
    assert lines.dims == ("t", "x")
    expected = carried({"x": lines.x.values, "c": lines.c.item(), "t": [[0], [0.1]]})
    assert lines.values == pytest.approx(expected)
    with pytest.raises(nsl.InvalidInputError, match="no such column"):
        carried.to_xarray("y")


def test_a_plasmas_views(plasma):
    density = plasma.to_xarray(quantity="density", time=0, resolution=9)
    assert (density.name, density.max().item()) == ("density", pytest.approx(1.1, abs=0.01))
    energy = plasma.plot(view="energy").axes[0].lines[0].get_ydata()
    assert list(energy) == [step["electric_energy"] for step in plasma.metrics["steps"]]
