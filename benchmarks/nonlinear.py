"""Nonlinear problems: `python -m benchmarks.nonlinear` solves a reacting pair in six axes.

With `--peer PYTHON` it times the grid beside py-pde instead. PYTHON is that of a virtual
environment with benchmarks/pde_peer/requirements.txt installed.
"""

import argparse
import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.measuring import Array, Solved, print_table, rms
from benchmarks.problems import Json
from benchmarks.volumes import LIMIT, timed
from solver.grids.volumes.mesh import product
from solver.methods import solve, warm_up
from solver.problem import Problem, parse_problem
from solver.solution import Solution
from solver.steps import Step

PEER = Path(__file__).parent / "pde_peer" / "run.py"
TOLERANCE = 1e-3
# The reference is a solve at a tolerance this many times lower. py-pde's agreement checks it.
FINER = 4
# Along each of one or two axes.
POINTS = (4000, 100)

BURGERS: Json = {
    "domain": {"axes": [{"name": "x", "min": -1, "max": 1}]},
    "equation": {"form": "conservative", "velocity": ["u/2"], "diffusion": 0.01},
    "initial": "-sin(pi*x)",
    "boundary": {"default": {"type": "dirichlet", "value": 0}},
    "time": {"end": 0.65, "save": [0.3]},
}
FISHER: Json = {
    "domain": {"axes": [{"name": "x", "min": 0, "max": 0.004}]},
    "equation": {"diffusion": 3e-13, "source": "1.4e-5*u*(1 - u/1.7e9)"},
    "initial": "1.7e9/(1 + exp((x - 5e-4)/6e-5))",
    "boundary": {"default": {"type": "no-flux"}},
    "time": {"end": 600_000, "save": [300_000]},
}
GRAY_SCOTT: Json = {
    "domain": {"axes": [{"name": name, "min": 0, "max": 0.3, "periodic": True} for name in "xy"]},
    "definitions": {
        "w": "pi/0.3",
        "seeds": "exp(-14*sin(w*(x - 0.11))^2 - 22*sin(w*(y - 0.12))^2)"
        " + exp(-25*sin(w*(x - 0.2))^2 - 16*sin(w*(y - 0.19))^2)",
    },
    "fields": {
        "u": {
            "equation": {"diffusion": 2e-5, "source": "0.037*(1 - u) - u*v^2"},
            "initial": "1 - 0.6*seeds",
        },
        "v": {
            "equation": {"diffusion": 1e-5, "decay": 0.097, "source": "u*v^2"},
            "initial": "0.35*seeds",
        },
    },
    "time": {"end": 200, "save": [100]},
}
# Predators b and their prey a. The sources make up for all that keeps A and B from solving it.
PAIR: Json = {
    "domain": {"axes": [{"name": "x", "size": 6, "min": 0, "max": "2*pi", "periodic": True}]},
    "definitions": {
        "wave": "exp(-0.3*t)*sin(sum(x) - 3*t)/2",
        "bumps": "mean(cos(x))",
        "A": "1 + wave",
        "B": "1 + (1 + t)*bumps/2",
    },
    "fields": {
        "a": {
            "equation": {
                "velocity": [0.5],
                "diffusion": 0.05,
                "source": "a*(1 - a - b) - A*(1 - A - B)",
            },
            "initial": "A",
            "exact": "A",
        },
        "b": {
            "equation": {
                "diffusion": 0.1,
                "source": "b*(a - 1) - B*(A - 1) + bumps/2 + 0.1*(B - 1)",
            },
            "initial": "B",
            "exact": "B",
        },
    },
    "time": {"end": 1},
}


class Case(NamedTuple):
    document: Json
    peer: str
    cells: list[int]
    """What py-pde may choose from, along each axis."""


CASES = {
    "Burgers": Case(BURGERS, "burgers", [300, 400, 600, 800, 1200]),
    "Fisher": Case(FISHER, "fisher", [500, 700, 1000, 1400, 2000]),
    "Gray-Scott": Case(GRAY_SCOTT, "gray_scott", [192, 208, 224, 256]),
}


def served(problem: Problem, steps: list[Step], rows: list[Array]) -> list[Array]:
    """Return each field at each saved time after the start."""
    points = torch.from_numpy(product(rows))
    return [
        Solution.of(problem, step.network, step.time, step.time, field.name)(points).numpy()
        for step in steps
        if step.time in problem.saved_times[1:]
        for field in problem.unknowns
    ]


def row(name: str, python: str) -> list[Any]:
    """py-pde gets the first resolution that reaches the limit, and the search for it is free."""
    case, settings = CASES[name], {"method": "grid", "max_seconds": 600}
    finer = Solved(case.document, tolerance=TOLERANCE / FINER, **settings)
    assert finer.last.converged, finer.last.warnings
    domain, times = finer.problem.domain, finer.problem.saved_times[1:]
    shares = (np.arange(count := POINTS[domain.dimension - 1]) + 0.5) / count
    rows = [low + (high - low) * shares for low, high in zip(domain.low, domain.high, strict=True)]
    truths = served(finer.problem, finer.steps, rows)

    def error(values: list[Array]) -> float:
        return max(rms(u - truth) / truth.std() for u, truth in zip(values, truths, strict=True))

    problem = parse_problem(case.document | {"solver": settings | {"tolerance": TOLERANCE}})
    steps, seconds = timed(list, solve(problem))
    request = {"case": case.peer, "times": times, "rows": [each.tolist() for each in rows]}
    for cells in case.cells:
        asked = json.dumps(request | {"cells": cells}).encode()
        answer = subprocess.run([python, PEER], input=asked, check=True, stdout=subprocess.PIPE)
        peer = json.loads(answer.stdout)
        if (missed := error(peer["values"])) <= LIMIT * TOLERANCE:
            break
    own = error(served(problem, steps, rows))
    return [name, own, seconds, cells, missed, peer["seconds"], peer["compiling"]]


def pair_rows() -> Iterator[list[Any]]:
    problem = parse_problem(PAIR | {"solver": {"tolerance": TOLERANCE, "max_seconds": 120}})
    steps, seconds = timed(list, solve(problem))
    last, points = steps[-1], problem.domain.sample(100_000, 1)
    for unknown, field in zip(problem.unknowns, problem.fields, strict=True):
        truth = field.exact(problem.end, points).numpy()
        u = Solution.of(problem, last.network, last.time, last.time, unknown.name)(points).numpy()
        estimate = last.snapshot["fields"][unknown.name]["estimated_error"]["relative"]
        error = rms(u - truth) / float(truth.std())
        yield [unknown.name, error, estimate, last.converged, len(steps) - 1, seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="PYTHON")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    warm_up()
    if options.peer is None:
        header = ["Field", "Error", "Estimate", "Converged", "Steps", "Seconds"]
        print_table("A pair in six axes", header, pair_rows())
        return
    header = ["Problem", "grid: error", "grid: seconds", "py-pde: cells", "py-pde: error"]
    header += ["py-pde: seconds", "py-pde: compiling"]
    print_table("Beside py-pde", header, (row(name, options.peer) for name in options.cases))


if __name__ == "__main__":
    main()
