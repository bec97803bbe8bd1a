"""Every query of a steady job in a sphere, with a parameter and a region of interest."""

import math

import pytest

from solver.methods import solve
from solver.problem import parse_problem
from tests.support.answers import faults
from worker.store import leases

# Its solution is q (1 - r^2).
BALL = {
    "domain": {
        "coordinates": "spherical",
        "axes": [{"name": "r", "min": 0, "max": 1}],
        "interest": {"r": [0, 0.5]},
    },
    "parameters": [{"name": "q", "min": 1, "max": 2}],
    "equation": {"diffusion": 1, "source": "6*q"},
    "boundary": {"default": {"type": "dirichlet", "value": 0}},
    "time": {"steady": True},
    "solver": {"method": "grid"},
}


@pytest.fixture(scope="module")
def steps():
    return list(solve(parse_problem(BALL)))


@pytest.fixture
def job(client, database, steps):
    job = client.post("/v1/jobs", json=BALL).json()
    lease = leases.claim(database, job["id"], gpu=False, seconds=60)
    for step in steps:
        lease.store(step)
    lease.succeed()
    return job["links"]["self"]


def test_values_are_given_at_time_0_and_where_they_are_of_interest(client, job):
    answer = client.post(f"{job}/evaluate", json={"points": [[0.3, 2]]}).json()
    assert (answer["time"], answer["values"]) == (0, pytest.approx([1.82], abs=1e-3))
    found = faults(client.post(f"{job}/evaluate", json={"points": [[0.3, 2]], "time": 1}))
    assert "steady" in found["/time"]
    found = faults(client.post(f"{job}/evaluate", json={"points": [[0.7, 2]]}))
    assert "interest" in found["/points/0"]
    asked = {"name": job.rpartition("/")[2], "input": [[0, 0.3, 2]], "sens": [1]}
    slopes = client.post("/umbridge/Gradient", json=asked | {"outWrt": 0, "inWrt": 0}).json()
    assert slopes["output"] == pytest.approx([0, -1.2, 0.91], abs=1e-2)


def test_integrals_slices_and_pictures_cover_the_region_of_interest(client, job):
    found = client.post(f"{job}/integrate", json={"parameters": {"q": 2}, "samples": 4096}).json()
    assert found["interest"] == {"r": [0, 0.5]}
    assert found["mass"]["value"] == pytest.approx(8 * math.pi * (1 / 24 - 1 / 160), rel=1e-3)
    cut = client.get(f"{job}/field", params={"resolution": 2, "at": "q:1"}).json()
    assert cut["values"] == pytest.approx([1, 0.75], abs=1e-3)
    assert "/query/at" in faults(client.get(f"{job}/field", params={"axes": "q", "at": "r:0.7"}))
    outline = client.get(f"{job}/outline").json()
    assert (outline["steady"], outline["columns"][0]["max"]) == (True, 0.5)
    assert "PNG" in faults(client.get(f"{job}/plot", params={"format": "gif"}))["/query/format"]
