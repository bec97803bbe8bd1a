"""Every query of a job with two fields, and what is left of a job whose solution blows up."""

import io
import math
import re
from contextlib import suppress

import numpy as np
import onnxruntime
import pytest
import xarray

import nsl
from solver.errors import BreakdownError
from solver.methods import solve
from solver.problem import parse_problem
from tests.support.answers import faults, refused
from tests.support.processes import ROOT
from tests.support.solving import axes
from worker.store import leases

# One field turns into the other where it stands. The second has the name of the usual default.
PAIR = {
    "domain": axes(x=(0, 1)),
    "fields": {
        "a": {"equation": {"source": "-a^2"}, "initial": "1 + x"},
        "u": {"equation": {"source": "a^2"}, "initial": 0},
    },
    "time": {"end": 1},
    "solver": {"tolerance": 3e-3, "max_seconds": 600},
}
BURNING = {
    "domain": axes(x=(0, 1)),
    "equation": {"source": "u^2"},
    "initial": "1 + x",
    "time": {"end": 1, "save": [0.25, 0.75]},
    "solver": {"method": "grid", "tolerance": 0.01, "max_seconds": 600},
}


def truth(x, t):
    a = 1 / (1 / (1 + x) + t)
    return {"a": a, "u": 1 + x - a}


def near(values):
    return pytest.approx(values, abs=5e-3)


def stored(client, database, document, steps):
    job = client.post("/v1/jobs", json=document).json()
    lease = leases.claim(database, job["id"], gpu=False, seconds=60)
    for step in steps:
        lease.store(step)
    return job["links"]["self"], lease


@pytest.fixture(scope="module")
def steps():
    return list(solve(parse_problem(PAIR)))


@pytest.fixture
def job(client, database, steps):
    path, lease = stored(client, database, PAIR, steps)
    lease.succeed()
    return path


@pytest.mark.parametrize(("quantity", "name"), [(None, "a"), ("a", "a"), ("u", "u")])
def test_quantity_picks_a_field_and_the_default_is_the_first(client, job, quantity, name):
    named = {"quantity": quantity} if quantity else {}
    answer = client.post(f"{job}/evaluate", json={"points": [[0.5]], "time": 0.4} | named).json()
    assert answer["values"] == near([truth(0.5, 0.4)[name]])
    cut = client.get(f"{job}/field", params={"resolution": 3} | named).json()
    assert cut["values"] == near(truth(np.linspace(0, 1, 3), 1)[name])
    mass = client.post(f"{job}/integrate", json={"samples": 1024} | named).json()["mass"]
    left = 1 - math.log(1.5)
    assert mass["value"] == near({"a": left, "u": 1.5 - left}[name])


def test_an_unknown_field_is_refused_with_the_names(client, job):
    for route, body in (("evaluate", {"points": [[0.5]]}), ("integrate", {})):
        found = faults(client.post(f"{job}/{route}", json=body | {"quantity": "b"}))
        assert "a, u" in found["/quantity"]


def test_tables_and_netcdf_have_every_field_unless_one_is_named(client, job):
    table = client.post(f"{job}/evaluate?gradient=true", content="x\n0.5\n").text.splitlines()
    assert table[0] == "x,t,a,da/dx,u,du/dx"
    assert list(map(float, table[1].split(","))) == near([0.5, 1, 0.6, 0.16, 0.9, 0.84])
    assert client.post(f"{job}/evaluate?quantity=u", content="x\n0.5\n").text.startswith("x,t,u\n")
    assert client.get(f"{job}/field?format=csv").text.startswith("x,t,a,u\n")
    assert client.get(f"{job}/field?format=vtk").content.count(b"\nSCALARS ") == 2
    data = xarray.open_dataset(io.BytesIO(client.get(f"{job}/field?format=netcdf").content))
    for name, values in truth(data.x.values, 1).items():
        assert data[name].values == near(values)


def test_downloads_hold_every_field(client, job):
    x = np.linspace(0, 1, 5)
    onnx, weights = (
        client.get(f"{job}/network?format={k}").content for k in ("onnx", "safetensors")
    )
    [values] = onnxruntime.InferenceSession(onnx).run(["values"], {"points": x[:, None]})
    assert values == near(np.column_stack(list(truth(x, 1).values())))
    with pytest.warns(nsl.AccuracyWarning):
        program = nsl.load(onnx)
    solution = nsl.load(weights)
    assert program.fields == solution.fields == ["a", "u"]
    assert program(x[:, None], quantity="u") == pytest.approx(values[:, 1])
    assert solution(x[:, None], 0.3, quantity="u") == near(truth(x, 0.3)["u"])
    assert solution.error() == max(solution.error(quantity=name) for name in "au")


def test_the_manuals_numpy_code_reads_each_field(client, job, tmp_path):
    names, x, path = {}, np.linspace(0, 1, 5), tmp_path / "pair.safetensors"
    manual = (ROOT / "docs/networks.md").read_text()
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)  # noqa: S102 (our own)
    path.write_bytes(client.get(f"{job}/network").content)
    assert names["evaluate"](path, x[:, None]) == near(truth(x, 1)["a"])
    assert names["evaluate"](path, x[:, None], 0, 0.3, "u") == near(truth(x, 0.3)["u"])


def test_a_umbridge_model_gives_every_field(client, job):
    asked = {"name": job.rpartition("/")[2], "input": [[0.5, 0]], "outWrt": 0, "inWrt": 0}

    def call(route, **more):
        return client.post(f"/umbridge/{route}", json=asked | more)

    assert call("OutputSizes").json() == {"outputSizes": [2]}
    assert call("OutputSizes", config={"quantity": "u"}).json() == {"outputSizes": [1]}
    assert call("Evaluate").json()["output"][0] == near([2 / 3, 1 / 3])
    rates = call("ApplyJacobian", vec=[1, 0]).json()["output"]
    assert rates == pytest.approx([-4 / 9, 4 / 9], abs=0.03)
    assert call("Gradient", sens=[1, 1]).json()["output"] == pytest.approx([0, 1], abs=0.05)
    assert call("Gradient", sens=[1]).status_code == 422


def test_the_picture_and_the_metrics_know_each_field(client, job):
    assert client.get(f"{job}/plot?quantity=u").content != client.get(f"{job}/plot").content
    assert client.get(f"{job}/outline").json()["fields"] == ["a", "u"]
    last = client.get(f"{job}/metrics").json()["snapshots"][-1]
    assert last["fields"]["u"]["max"] == pytest.approx(4 / 3, abs=0.01)


def test_times_before_a_blow_up_can_be_queried(client, database):
    earlier = []
    with suppress(BreakdownError):
        earlier.extend(solve(parse_problem(BURNING)))
    path, lease = stored(client, database, BURNING, earlier)
    lease.fail("It blew up.")
    answer = client.post(f"{path}/evaluate", json={"points": [[0.5]], "time": 0.25})
    assert answer.json()["values"] == near([2.4])
    late = client.post(f"{path}/evaluate", json={"points": [[0.5]], "time": 0.75})
    refused(late, 409)
    assert "It blew up. Times up to 0.45" in late.json()["detail"]
