"""The density, the field and the energy of a Vlasov-Poisson job."""

import io

import numpy as np
import pytest
from PIL import Image

from solver.methods import solve
from solver.problem import compile_problem
from tests.support.answers import faults
from tests.support.plasmas import wave
from worker.store import leases

PROBLEM = wave("a", 1, parameters=[{"name": "a", "min": 0, "max": 0.2}], solver={"tolerance": 0.03})


@pytest.fixture(scope="module")
def plasma_steps():
    return list(solve(compile_problem(PROBLEM)))


@pytest.fixture
def job(client, database, plasma_steps):
    posted = client.post("/v1/jobs", json=PROBLEM).json()
    lease = leases.claim(database, posted["id"], gpu=False, seconds=60)
    for step in plasma_steps:
        lease.store(step)
    lease.succeed()
    return posted["links"]["self"]


def test_evaluate_gives_the_density_and_the_field(client, job):
    def answer(**body):
        return client.post(f"{job}/evaluate", json={"time": 0, "gradient": True, **body}).json()

    density = answer(quantity="density", points=[[1, 0.1]])
    assert density["values"] == pytest.approx([1 + 0.1 * np.cos(0.5)], rel=1e-4)
    field = answer(quantity="E", points=[[1]], parameters={"a": 0.1})
    assert field["values"] == pytest.approx([0.2 * np.sin(0.5)], rel=1e-3)
    assert field["gradients"][0] == pytest.approx([0.1 * np.cos(0.5), 2 * np.sin(0.5)], rel=1e-3)
    table = client.post(f"{job}/evaluate?quantity=E_x&at=a:0.1", content="t,x\n0,1\n0.55,1\n").text
    assert table.splitlines()[0] == "x,a,t,E_x"
    first, later = (float(line.split(",")[-1]) for line in table.splitlines()[1:])
    assert first == pytest.approx(field["values"][0])
    assert 0.7 * first < later < 0.9 * first


def test_the_density_is_the_integral_of_u(client, job):
    query = {"time": 0.55, "at": "a:0.2", "resolution": 65}
    u = client.get(f"{job}/field", params=query).json()
    density = client.get(f"{job}/field", params=query | {"quantity": "density"}).json()
    assert [axis["name"] for axis in density["axes"]] == ["x"]
    integral = np.trapezoid(u["values"], u["axes"][1]["coordinates"])
    assert integral == pytest.approx(density["values"], abs=0.02)


def test_metrics_outline_integrals_and_networks(client, job):
    steps = client.get(f"{job}/metrics").json()["steps"]
    wanted = {"mass", "momentum", "total_energy", "l2_norm", "electric_energy"}
    assert all(wanted <= step.keys() for step in steps)
    assert client.get(f"{job}/outline").json()["quantities"]["E_x"] == ["x", "a"]
    mass = client.post(f"{job}/integrate", json={"time": 0.55, "samples": 8192}).json()["mass"]
    assert mass["value"] == pytest.approx(4 * np.pi, rel=0.02)
    assert client.get(f"{job}/network").status_code == 200


@pytest.mark.parametrize("query", ["view=energy", "quantity=density&format=gif&frames=3"])
def test_pictures(client, job, query):
    picture = Image.open(io.BytesIO(client.get(f"{job}/plot?{query}").content))
    assert picture.n_frames == (3 if "gif" in query else 1)


def test_a_quantity_that_is_not_there_is_refused(client, job, post_solved):
    assert "density, E_x" in faults(client.get(f"{job}/field?quantity=B"))["/query/quantity"]
    assert "/query/axes" in faults(client.get(f"{job}/field?quantity=density&axes=x,v"))
    other = post_solved(client)
    body = {"quantity": "density", "points": [[0, 1]]}
    assert "vlasov-poisson" in faults(client.post(f"{other}/evaluate", json=body))["/quantity"]
    assert "/query/view" in faults(client.get(f"{other}/plot?view=energy"))
