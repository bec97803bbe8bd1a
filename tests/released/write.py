"""Write the files of this folder. It runs on the released code: see README.md."""

import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from fastapi.testclient import TestClient

from app.api import create_app
from app.settings import Settings
from solver.methods import solve
from solver.problem import compile_problem
from worker.broker import Broker
from worker.store import leases
from worker.store.database import open_database

HERE = Path(__file__).parent
RING = {"name": "x", "min": 0, "max": "2*pi", "periodic": True}
SPOT = "exp(-((x - 0.3*cos(t))^2 + (y - 0.3*sin(t))^2) / (0.2 + 0.04*t)) / (1 + 0.2*t)"


def problem(axes, initial, equation, solver, **more):
    return {
        "domain": {"axes": axes},
        "equation": equation,
        "initial": initial,
        "time": {"end": 1, "save": [0.25, 0.5]},
        "solver": {"tolerance": 1e-2, "max_seconds": 3600, **solver},
        **more,
    }


PROBLEMS = {
    "diffusion": problem(
        [RING],
        "2 + sin(x)",
        {"velocity": ["1 + cos(x)/4"], "diffusion": "D"},
        {},
        parameters=[{"name": "D", "min": 0.1, "max": 0.2}],
    ),
    "stages": problem([RING], "cos(x)", {"velocity": ["sin(x)"]}, {}),
    "grid": problem(
        [{"name": name, "min": -1, "max": 1} for name in "xy"],
        SPOT,
        {"velocity": ["-y", "x"], "diffusion": 0.01},
        {"method": "grid"},
        boundary={"default": {"type": "dirichlet", "value": SPOT}},
    ),
    "plasma": problem(
        [RING | {"max": "4*pi"}, {"name": "v", "min": -7, "max": 7}],
        "exp(-v^2/2) / sqrt(2*pi) * (1 + 0.2*cos(x/2))",
        {"form": "vlasov-poisson"},
        {"tolerance": 0.03},
    ),
    "neural-galerkin": problem(
        [RING],
        "2 + sin(x)",
        {"velocity": [1], "diffusion": 0.2},
        {"method": "neural-galerkin", "tolerance": 0.03, "network": {"layers": [8]}},
    ),
}
DOWNLOADS = {"stages": "network.safetensors", "grid": "grid.safetensors"}


def stored(client, database, document, steps):
    """Post a job and store some steps as a worker does. Returns the worker's lease."""
    job = client.post("/v1/jobs", json=document).raise_for_status().json()
    lease = leases.claim(database, job["id"], gpu=False, seconds=60)
    for step in steps:
        lease.store(step)
    return lease


def served(client, database, name, document):
    """Store a problem's job twice, finished and interrupted, and note what is served."""
    compiled = compile_problem(document)
    steps = list(solve(compiled))
    assert steps[-1].converged, steps[-1].warnings
    finished = stored(client, database, document, steps)
    finished.succeed()
    # The worker is told to stop at the first saved time.
    kept = [step for step in steps if step.time <= 0.25]
    interrupted = stored(client, database, document, kept)
    interrupted.hand_back()

    path = f"/v1/jobs/{finished.job_id}"
    points = compiled.domain.sample(16, seed=0).numpy().round(3)
    queries = [{"time": t, "gradient": True} for t in (0, 0.5, 1)] + [{"time": 0.7}]
    queries = [query | {"points": points.tolist()} for query in queries]
    if compiled.kinetic:
        positions = points[:, :1].tolist()
        queries += [{"time": 0.5, "quantity": q, "points": positions} for q in ("density", "E")]
    if name in DOWNLOADS:
        (HERE / DOWNLOADS[name]).write_bytes(client.get(f"{path}/network").content)
    return {
        "finished": finished.job_id,
        "interrupted": interrupted.job_id,
        "pages": {page: client.get(path + page).json() for page in ("", "/problem", "/metrics")},
        "evaluations": [
            [query, client.post(f"{path}/evaluate", json=query).raise_for_status().json()]
            for query in queries
        ],
    }


def main():
    with tempfile.TemporaryDirectory() as directory:
        settings = Settings(data_dir=directory, evaluators=0)
        with closing(open_database(settings.database())) as database:
            app = create_app(settings, database, Broker(settings.broker()))
            with TestClient(app, base_url="http://localhost:8000") as client:
                answers = {name: served(client, database, name, d) for name, d in PROBLEMS.items()}
        (HERE / "served.json").write_text(json.dumps(answers) + "\n")
        (HERE / "jobs.sqlite").unlink(missing_ok=True)
        with closing(sqlite3.connect(database.engine.url.database)) as connection:
            connection.execute("VACUUM INTO ?", [str(HERE / "jobs.sqlite")])


if __name__ == "__main__":
    main()
