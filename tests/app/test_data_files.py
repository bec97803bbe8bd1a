"""Tables from users' files. Each test compares the compiled formula with the function stored."""

import base64
import io
import json
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from app.problems import problem_bytes, with_files_read
from solver.errors import InvalidInputError
from solver.problem import parse_problem
from tests.support.answers import refused

DAY = 86400
LON, LAT = np.arange(0, 360, 2.5), np.arange(70, 39, -1.0)
DATES = pd.date_range("2024-02-27T12:00", periods=6)


def current(days, lon, lat):
    return 0.3 * np.sin(np.radians(5 * lon)) + 0.01 * (lat - 55) + 0.02 * days


def ocean(dates=DATES, lon=LON):
    """As a portal serves it: time, one depth, falling latitudes and longitudes from 0."""
    days = np.arange(len(dates))[:, None, None, None]
    return xr.DataArray(
        current(days, lon, LAT[:, None]),
        coords={"time": dates, "depth": [0.49], "latitude": LAT, "longitude": lon},
        name="uo",
        attrs={"units": "m s-1"},
    )


def sea(table, call="uo(lon, lat, t)", west=-12, east=6, **changes):
    axes = [{"name": "lon", "min": west, "max": east}, {"name": "lat", "min": 50, "max": 60}]
    return {
        "domain": {"coordinates": "geographic", "axes": axes},
        "tables": {"uo": table},
        "equation": {"source": call, "diffusion": 1},
        "initial": 0,
        "time": {"end": 3 * DAY},
    } | changes


def compiled(document):
    return parse_problem(json.loads(problem_bytes(document)))


def assert_is_the_current(document, days=2.0, first=0):
    problem = compiled(document)
    points = problem.domain.sample(256, 0)
    wanted = current(first + days, *points.numpy().T)
    np.testing.assert_allclose(problem.source(days * DAY, points), wanted, atol=2e-4)


def faults_of(document):
    with pytest.raises(InvalidInputError) as caught:
        compiled(document)
    return {fault.pointer: fault.detail for fault in caught.value.faults}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(data, **options):
    data.to_netcdf("uo.nc", **options)
    return {"file": "uo.nc", "variable": "uo"}


PACKED = {"uo": {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -32767}}


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_packed_global_file_serves_a_domain_across_greenwich(kind):
    document = sea(saved(ocean(), encoding=PACKED, format=kind))
    assert_is_the_current(document)
    lon, _, seconds = json.loads(problem_bytes(document))["tables"]["uo"]["coordinates"]
    assert (lon[0], lon[-1], seconds[:2]) == (-22.5, 17.5, [0, DAY])


@pytest.mark.parametrize("call", ["uo(t, lat, lon)", "uo(lat, t, lon)", "uo(east, 1*t, lat)"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 2, 1)])
def test_the_call_decides_the_order(call, order):
    table = saved(ocean().transpose(*np.array(ocean().dims)[list(order)]))
    assert_is_the_current(sea(table, call, definitions={"east": "lon"}))


@pytest.mark.parametrize(
    ("lon", "west", "east"),
    [
        (np.arange(-180, 180, 2.5), 170, 200),
        (np.arange(0, 361, 2.5), -180, 180),
        (np.arange(330, 359, 2.0), -20, -4),
        (np.r_[np.arange(340, 360, 2.0), np.arange(0, 20, 2.0)], -12, 6),
        (np.r_[np.arange(0, 20, 2.0), np.arange(340, 360, 2.0)], -12, 6),
    ],
)
def test_longitudes_are_turned_to_the_domain(lon, west, east):
    document = sea(ocean(lon=lon), west=west, east=east)
    document["domain"]["coordinates"] = "cartesian"
    assert_is_the_current(document)


def test_a_region_elsewhere_is_not_stretched_over_the_domain():
    found = faults_of(sea(ocean(lon=np.arange(100, 200, 2.5))))
    assert "covers only" in found["/tables/uo/coordinates/0"]


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_dates_become_seconds_since_the_start(calendar):
    dates = xr.date_range("2024-02-27T12:00", periods=6, calendar=calendar)
    table = saved(ocean(dates))
    assert_is_the_current(sea(table))
    assert_is_the_current(sea(table | {"start": "2024-02-28"}), first=0.5)


def test_files_that_start_on_different_days_share_one_clock(tmp_path):
    document = sea(saved(ocean()), "uo(lon, lat, t) + wind(t)")
    (tmp_path / "wind.csv").write_text("date,wind\n2024-02-28T12:00Z,0\n2024-03-09T12:00Z,0\n")
    document["tables"]["wind"] = {"file": "wind.csv"}
    assert_is_the_current(document, first=1)
    _, notes = with_files_read(json.dumps(document).encode(), tmp_path)
    assert notes[0] == (
        "The table uo(longitude, latitude, time) is uo, in m s-1, at depth = 0.49, with time in "
        "seconds since 2024-02-28T12:00:00."
    )


def test_one_value_of_a_dimension_is_selected():
    table = saved(ocean())
    assert '"select": {"time"' in faults_of(sea(table, "uo(lon, lat)"))["/tables/uo/file"]
    assert_is_the_current(sea(table | {"select": {"time": "2024-02-29T11:00"}}, "uo(lon, lat)"))
    late = sea(table | {"select": {"time": "2025-01-01"}}, "uo(lon, lat)")
    assert "2024-03-03" in faults_of(late)["/tables/uo/select"]


@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "options"),
    [
        ("f4", 1e20, {"_FillValue": np.float32(1e20)}, {}),
        ("f4", -999, {"missing_value": np.float32(-999)}, {}),
        ("f4", 9.96921e36, {}, {}),
        ("f8", np.nan, {}, {}),
        ("i2", -32767, {"scale_factor": 0.5}, {}),
        ("i2", 99, {"scale_factor": 0.5, "valid_range": np.array([0, 4], "i2")}, {}),
        ("i2", 99, {"scale_factor": 0.5, "valid_max": 2.0}, {}),
        ("f4", -99.9, {}, {"missing": -99.9}),
    ],
)
def test_each_kind_of_fill_is_land(kind, stored, attributes, options):
    with netCDF4.Dataset("uo.nc", "w") as file:
        file.createDimension("lat", 3)
        file.createVariable("lat", "f4", "lat")[:] = [50, 55.1, 60]
        fill = attributes.get("_FillValue")
        variable = file.createVariable("uo", kind, "lat", fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts({k: v for k, v in attributes.items() if k != "_FillValue"})
        variable[:] = np.array([2, stored, 4] if kind == "i2" else [1, stored, 2], kind)
    document = sea({"file": "uo.nc", **options}, "uo(lat)")
    table = json.loads(problem_bytes(document))["tables"]["uo"]
    assert table == {"coordinates": [[50, 55.1, 60]], "values": [1, None, 2]}


def test_land_bounds_the_domain():
    data = ocean().isel(time=0)
    document = sea(saved(data.where(data.latitude < 57), encoding=PACKED), "uo(lon, lat)")
    document["domain"]["inside"] = "known(uo, lon, lat)"
    assert compiled(document).domain.fill == pytest.approx(0.65, abs=1e-3)


def test_the_manual_s_example_reads_its_file():
    page = (Path(__file__).parents[2] / "docs" / "data-files.md").read_text()
    data = ocean().where(ocean().latitude < 57)
    xr.Dataset({"uo": data, "vo": -data}).to_netcdf("currents.nc")
    problem = compiled(json.loads(page.split("```json")[1].split("```")[0]))
    velocity = problem.velocity(DAY, torch.tensor([[-10.0, 55]], dtype=torch.float64))
    assert velocity[0].tolist() == pytest.approx(np.array([1, -1]) * current(1, -10, 55))
    assert problem.domain.fill == pytest.approx(0.625, abs=1e-3)


def on_indices(tilt):
    j, i = np.indices((len(LAT), 20))
    lon, lat = -20 + 2.0 * i + tilt * j, LAT[j]
    places = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    return xr.DataArray(current(2, lon, lat), places, ("y", "x"), "uo")


def test_a_curvilinear_grid_is_named_and_a_straight_one_is_read():
    for table in (saved(on_indices(0.1)), on_indices(0.1)):
        assert "curvilinear" in faults_of(sea(table, "uo(lon, lat)"))["/tables/uo/file"]
    assert_is_the_current(sea(saved(on_indices(0)), "uo(lon, lat)"))
    mesh = xr.DataArray([1, 2, 3], {"lon": ("n", [0, 1, 2]), "lat": ("n", [5, 3, 4])}, "n")
    assert "unstructured" in faults_of(sea(mesh, "uo(lon, lat)"))["/tables/uo/file"]


def test_a_variable_with_a_name_like_a_longitude_s_is_data():
    others = {"long_wave": ocean(), "wind_lon": ocean().drop_attrs()}
    assert_is_the_current(sea(saved(xr.Dataset({"uo": ocean(), **others}))))


def test_an_array_of_xarray_is_read_decoded_or_not():
    saved(ocean(), encoding=PACKED)
    for decode in (True, False):
        with xr.open_dataset("uo.nc", decode_cf=decode) as dataset:
            assert_is_the_current(sea(dataset.uo))
            assert_is_the_current(sea({"file": dataset, "start": "2024-02-28"}), first=0.5)


def test_dimensions_are_named_where_names_do_not_tell():
    document = sea(saved(ocean().isel(time=2)), "uo(a, b)")
    document["domain"] = {
        "axes": [{"name": "a", "min": 45, "max": 50}, {"name": "b", "min": 50, "max": 60}]
    }
    assert '"dimensions"' in faults_of(document)["/tables/uo/file"]
    document["tables"]["uo"]["dimensions"] = ["longitude", "latitude"]
    assert_is_the_current(document)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "utf-16"},
        {"sep": "\t", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"sep": " ", "date_format": "%Y-%m-%dT%H:%M"},
    ],
)
def test_a_csv_file_has_a_row_for_each_node_in_any_order(options):
    rows = ocean(lon=np.arange(-20, 12, 2.0)).to_dataframe().sample(frac=1, random_state=0)
    rows.assign(vo=1).to_csv("uo.csv", **options)
    assert_is_the_current(sea({"file": "uo.csv", "variable": "uo"}))


def plate(table, call="k(x, y)"):
    axes = [{"name": name, "min": 0, "max": 1} for name in "xy"]
    return sea(None, call, domain={"axes": axes}, tables={"k": table})


def table_of(text, call="k(x, y)", **options):
    Path("k.csv").write_text(text)
    return json.loads(problem_bytes(plate({"file": "k.csv", **options}, call)))["tables"]["k"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("y,x,value\n1,0,2\n0,0,1\n0,1,3\n1,1,\n", {}),
        ("Run 3, 2024\n\nX (m),Y (m),K (m/s)\nm,m,m/s\n0,0,1\n0,1,2\n1,0,3\n1,1,NaN\n", {}),
        ("x,y,k\nm,m,1\n0,0,1\n0,1,2\n1,0,3\n1,1,\n", {}),
        ("# x y k\n0 0 1\n0 1 2\n1 0 3\n1 1 nan\n", {}),
        ("0,0,1\n0,1,2\n1,0,3\n1,1,-999\n", {"missing": -999}),
        ("a,b,c,k\n1,1,p,\n0,0,q,1\n1,0,r,2\n0,1,s,3\n", {"dimensions": ["b", "a"]}),
        ("x,y,run,k\n0,0,a,1\n0,1,a,2\n1,0,a,3\n0,0,b,7\n", {"select": {"run": "a"}}),
        ("1,2\n3,\n", {"coordinates": [[0, 1], [0, 1]]}),
    ],
)
def test_layouts_of_a_csv_file(text, options):
    wanted = {"coordinates": [[0, 1], [0, 1]], "values": [[1, 2], [3, None]]}
    assert table_of(text, **options) == wanted


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,k\n0,1\n0.5,oops\n1,2\n", "Line 3 has 'oops'"),
        ("a,b\n0,about 1\n0.5,1\n1,2\n", "Line 2 has 'about 1'"),
        ("x,k\n#DIV/0!,1\n0.5,1\n1,2\n", "Line 2 has '#DIV/0!'"),
        ("date,k\n45349,1\n45350,2\n", "2024-03-01"),
        ("x,k\n0,1\n0,2\n1,2\n", "Line 2 and line 3"),
        ("x;k\n0;1.234\n1;2\n", '"decimal"'),
        ("x,k\n01/02/2024,1\n02/02/2024,2\n", "2024-03-01"),
        ("x,a,b\n0,1,2\n1,2,3\n", "'variable'"),
        ("Nothing here", "no rows of numbers"),
        ("PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_faulty_csv_file_is_told_its_line(text, words):
    with pytest.raises(InvalidInputError, match=words):
        table_of(text, "k(x)")


def test_scattered_points_are_no_grid():
    with pytest.raises(InvalidInputError, match="scattered"):
        table_of("x,y,k\n0,0,1\n0.3,0.9,2\n0.7,0.2,3\n1,1,4\n")


def test_npy_files_are_bare_arrays_or_rows():
    x, y = np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 4), indexing="ij")
    rows = np.column_stack([a.ravel() for a in (x, y, x + 2 * y)])
    np.save("bare.npy", x + 2 * y)
    np.save("rows.npy", rows)
    np.save("named.npy", np.rec.fromarrays(rows.T[::-1], names="k,y,x"))
    bare = {"file": "bare.npy", "coordinates": [[0, 1], y[0]]}
    for table in (bare, {"file": "rows.npy"}, {"file": "named.npy"}):
        found = compiled(plate(table)).source(0.0, torch.tensor([[0.3, 0.6]], dtype=torch.float64))
        assert found.item() == pytest.approx(1.5)
    assert "'coordinates'" in faults_of(plate({"file": "bare.npy"}))["/tables/k/file"]
    np.save("objects.npy", np.array([{}]))
    assert "Python objects" in faults_of(plate({"file": "objects.npy"}))["/tables/k/file"]


def test_nan_in_a_numpy_array_is_no_data():
    document = plate({"coordinates": [[0, 1]], "values": np.array([np.nan, 2])}, "k(x)")
    assert json.loads(problem_bytes(document))["tables"]["k"]["values"] == [None, 2]


def test_a_path_starts_at_the_problem_s_folder(tmp_path):
    (folder := tmp_path / "study").mkdir()
    ocean().to_netcdf(folder / "uo.nc")
    (folder / "sea.json").write_text(json.dumps(sea({"file": "uo.nc"})), encoding="utf-16")
    assert_is_the_current(folder / "sea.json")


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"file": "none.nc"}, "file", "Cannot read"),
        ({"file": 3}, "file", "in quotes"),
        ({"variable": "u0"}, "variable", "uo"),
        ({"varible": "uo"}, "varible", "Did you mean 'variable'"),
        ({"start": "1/2/2024"}, "start", "2024-03-01"),
        ({"dimensions": ["longitude", "latitude"]}, "dimensions", "time"),
        ({"select": {"level": 1}}, "select", "depth"),
    ],
)
def test_a_faulty_reference_has_its_pointer(changes, field, words):
    assert words in faults_of(sea(saved(ocean()) | changes))[f"/tables/uo/{field}"]


def sent(client, document, **files):
    contents = {f"{name}.nc": base64.b64encode(data).decode() for name, data in files.items()}
    return client.post(
        "/v1/problems/tables", json={"problem": json.dumps(document), "files": contents}
    )


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_service_reads_bytes_and_a_file_cut_short_is_refused(client, tmp_path, kind):
    document = sea(saved(ocean(), format=kind) | {"file": "C:\\data\\uo.nc"})
    content = (tmp_path / "uo.nc").read_bytes()
    assert_is_the_current(sent(client, document, uo=content).json()["problem"])
    refused(sent(client, document, uo=content[: len(content) // 3]), 422)
    (tmp_path / "uo.nc").write_bytes(content[: len(content) // 3])
    assert "cut short" in faults_of(sea({"file": "uo.nc"}))["/tables/uo/file"]


def test_a_file_that_is_mostly_header_is_read_from_its_bytes(client, tmp_path):
    small = xr.DataArray([1, 2], {"lat": [50, 60]}, name="uo", attrs={"history": "x" * 1000})
    document = sea(saved(small, format="NETCDF3_CLASSIC"), "uo(lat)")
    answer = sent(client, document, uo=(tmp_path / "uo.nc").read_bytes()).json()
    assert answer["problem"]["tables"]["uo"]["values"] == [1, 2]


def test_the_service_opens_no_path(client, tmp_path):
    document = sea(saved(ocean()) | {"file": str(tmp_path / "uo.nc")})
    for answer in (client.post("/v1/jobs", json=document), sent(client, document)):
        assert [fault["pointer"] for fault in answer.json()["errors"]] == ["/tables/uo/file"]
    # HDF5 lets a variable keep its values in another file.
    np.array([1.0, 2.0]).tofile(tmp_path / "values.bin")
    with h5py.File(linked := io.BytesIO(), "w") as file:
        file.create_dataset("uo", (2,), "f8", external=[(str(tmp_path / "values.bin"), 0, 16)])
    document = sea({"file": "uo.nc", "coordinates": [[50, 60]]}, "uo(lat)")
    assert "elsewhere" in sent(client, document, uo=linked.getvalue()).json()["detail"]
