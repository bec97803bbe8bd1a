"""`/plot` and `/outline`, judged by the pictures' pixels."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageColor

from app.queries import drawing
from solver.problem import compile_problem
from solver.solution.slices import Slice
from tests.support.answers import faults, refused
from tests.support.problems import wave

SQUARE = {
    "domain": {"axes": [{"name": "λ", "min": -1, "max": 1}, {"name": "y_1", "min": -1, "max": 1}]},
    "equation": {"velocity": [0, 0]},
    "initial": 1,
    "time": {"end": 1},
}
LINE = np.linspace(-1, 1, 41)
VIRIDIS_TOP = "#fde725"


def where(picture, colour):
    """The rows and columns of the pixels with about this colour, as shares of the picture."""
    pixels = np.asarray(picture.convert("RGB"), dtype=int)
    rows, columns = np.nonzero(abs(pixels - ImageColor.getrgb(colour)).max(axis=2) < 12)
    return rows / picture.height, columns / picture.width


def crest(picture):
    rows, columns = where(picture, drawing.ACCENT)
    return columns[rows == rows.min()].mean()


def fetch(client, job, **query):
    answer = client.get(f"{job}/plot", params=query)
    picture = Image.open(BytesIO(answer.raise_for_status().content))
    assert answer.headers["content-type"] == Image.MIME[picture.format]
    return picture


def draw(values, **changes):
    cut = Slice(1.0, {"λ": LINE, "y_1": LINE}, {}, values)
    return Image.open(BytesIO(drawing.png(drawing.still(compile_problem(SQUARE | changes), cut))))


def test_the_outline_has_the_ranges_as_numbers(client, solved):
    assert client.get(f"{solved}/outline").json() == {
        "columns": [
            {"name": "x", "min": 0, "max": 1, "periodic": True, "parameter": False},
            {"name": "c", "min": 0.5, "max": 1, "periodic": False, "parameter": True},
        ],
        "end": 0.5,
        "saved_times": [0, 0.25, 0.5],
        "level_set": False,
        "quantities": {"u": ["x", "c"]},
    }


def test_the_wave_travels_through_the_frames_to_where_the_still_has_it(client, solved):
    movie = fetch(client, solved, format="gif", frames=4, at="c:1")
    crests = [movie.seek(frame) or crest(movie) for frame in range(movie.n_frames)]
    assert len(crests) == 4
    assert np.diff(crests) == pytest.approx(0.15, abs=0.02)
    assert crest(fetch(client, solved, at="c:1")) == pytest.approx(crests[-1], abs=0.02)


def test_a_parameter_can_be_an_axis_and_the_error_has_its_own_view(client, solved):
    assert len(where(fetch(client, solved, axes="x,c", resolution=40), VIRIDIS_TOP)[0]) > 1000
    errors = fetch(client, solved, view="error")
    assert all(len(where(errors, colour)[0]) > 100 for colour in (drawing.ACCENT, drawing.SECOND))


def test_the_first_axis_runs_right_and_the_second_up():
    rows, columns = where(draw(np.outer(LINE < -0.5, LINE > 0.5) * 1.0), VIRIDIS_TOP)
    assert max(np.median(rows), np.median(columns)) < 0.3


def test_a_level_set_gets_its_zero_contour():
    def ink_in_the_middle(picture):
        return sum(abs(np.array(where(picture, drawing.INK)) - 0.5).max(axis=0) < 0.25)

    circle = np.hypot(*np.meshgrid(LINE, LINE)) - 0.3
    assert ink_in_the_middle(draw(circle, level_set=True)) > 500
    assert ink_in_the_middle(draw(circle)) == 0


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_a_name_that_looks_like_tex_and_a_slice_with_no_range_are_drawn(value):
    picture = draw(np.full((41, 41), value), name="$\\frac{$ 5%\n\x1b" + "long " * 30)
    assert (where(picture, drawing.INK)[0] < 0.05).any()


@pytest.mark.parametrize(
    ("query", "pointers"),
    [
        ("axes=x,c,x&frames=3", {"axes", "frames"}),
        ("axes=z&time=9&at=c:7", {"axes", "time", "at"}),
        ("view=error&format=gif&time=0", {"format", "time"}),
        ("format=gif&frames=200&resolution=10001", {"resolution"}),
        ("format=svg&colour=red", {"format", "colour"}),
    ],
)
def test_faults_are_named(client, solved, query, pointers):
    assert faults(client.get(f"{solved}/plot?{query}")).keys() == {f"/query/{p}" for p in pointers}


def test_a_queued_job_has_no_picture_yet(client):
    path = client.post("/v1/jobs", json=wave()).headers["location"]
    assert "queued" in refused(client.get(f"{path}/plot"), 409)


def test_rounding_at_the_start_does_not_stretch_the_error_chart():
    errors = {0: 1e-16, 0.25: 2e-3, 0.5: 4e-3}
    snapshots = [
        {"time": time, "estimated_error": {"relative": error}, "exact_error": None}
        for time, error in errors.items()
    ]
    [axes] = drawing.error_chart(compile_problem(wave()), snapshots).axes
    assert axes.get_ylim() == pytest.approx((1e-7, 1e-1))
    assert "no lower than 1e-06" in axes.get_ylabel()
