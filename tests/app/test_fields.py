import io

import meshio
import numpy as np
import pytest
import xarray

from tests.support.answers import faults
from tests.support.problems import wave_error

PLANE = {"axes": "x,c", "resolution": "9,5", "time": 0.25}


@pytest.fixture
def plane(client, solved):
    return client.get(f"{solved}/field", params=PLANE).json()


def test_a_plane_is_indexed_by_its_axes_in_order(plane):
    assert [axis["name"] for axis in plane["axes"]] == ["x", "c"]
    assert (plane["time"], plane["at"]) == (0.25, {})
    x, c = np.meshgrid(*(axis["coordinates"] for axis in plane["axes"]), indexing="ij")
    assert (x[-1, 0], c[0, 0], x.shape) == (1, 0.5, (9, 5))
    assert wave_error(plane["values"], x, 0.25, c) < 2e-2


def test_the_default_is_the_axes_at_the_end(client, solved):
    line = client.get(f"{solved}/field?at=c:0.8").json()
    [axis] = line["axes"]
    assert (axis["name"], line["time"], line["at"]) == ("x", 0.5, {"c": 0.8})
    assert wave_error(line["values"], np.array(axis["coordinates"]), 0.5, 0.8) < 2e-2


def test_a_column_that_is_not_given_passes_through_the_peak(client, solved):
    line = client.get(f"{solved}/field?axes=c&time=0.4").json()
    assert np.abs(line["values"]).max() == pytest.approx(1, abs=2e-2)


def test_a_slice_as_csv_lists_every_column(client, solved, plane):
    answer = client.get(f"{solved}/field", params=PLANE | {"format": "csv"})
    table = np.genfromtxt(io.StringIO(answer.text), delimiter=",", names=True)
    assert table.dtype.names == ("x", "c", "t", "u")
    assert table["u"].reshape(9, 5).tolist() == plane["values"]
    assert table["c"][:5].tolist() == plane["axes"][1]["coordinates"]


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_xarray_opens_the_netcdf(client, solved, plane, tmp_path, engine):
    answer = client.get(f"{solved}/field", params=PLANE | {"format": "netcdf"})
    assert answer.headers["content-disposition"].endswith('-t0.25.nc"')
    (tmp_path / "field.nc").write_bytes(answer.content)
    u = xarray.load_dataset(tmp_path / "field.nc", engine=engine)["u"]
    assert (u.dims, u.t.item()) == (("x", "c"), 0.25)
    assert u.values.tolist() == plane["values"]
    assert u.c.values.tolist() == plane["axes"][1]["coordinates"]


def test_a_vtk_reader_finds_each_value_at_its_place(client, solved, tmp_path):
    answer = client.get(f"{solved}/field", params=PLANE | {"format": "vtk"})
    (tmp_path / "field.vtk").write_bytes(answer.content)
    mesh = meshio.read(tmp_path / "field.vtk")
    x, c, _ = mesh.points.T
    assert len(x) == 45
    assert wave_error(mesh.point_data["u"].ravel(), x, 0.25, c) < 2e-2


@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("axes=x,x", "axes"),
        ("axes=X&time=2", "axes time"),
        ("resolution=1", "resolution"),
        ("resolution=4,4", "resolution"),
        ("axes=x,c&resolution=2000", "resolution"),
        ("at=c", "at"),
        ("at=c:nan", "at"),
        ("at=c:3", "at"),
        ("at=x:0.5", "at"),
        ("at=k:1", "at"),
        ("format=png&slice=1", "format slice"),
    ],
)
def test_a_bad_slice_names_each_fault(client, solved, query, names):
    pointers = {f"/query/{name}" for name in names.split()}
    assert faults(client.get(f"{solved}/field?{query}")).keys() == pointers
