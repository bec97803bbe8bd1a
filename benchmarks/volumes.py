"""The finite-volume grid: `python -m benchmarks.volumes`.

`fipy` sets it beside FiPy, which must be installed (`pip install fipy`). `scaling` measures the
cost of ten times the cells. Name one of them to run it alone.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import Array, Solved, print_table, rms
from benchmarks.problems import Json
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.mesh import Mesh
from solver.grids.volumes.solving import solve
from solver.grids.volumes.survey import Survey
from solver.methods import solve as whole_solve
from solver.methods import warm_up
from solver.problem import parse_problem

POINTS = 20_000
# A run of fewer seconds than this is repeated so many times, and the quickest counts.
QUICK, REPEATS = 10.0, 3
# The limit on the RMS error over the deviation, in tolerances.
LIMIT = 1.5
# The reference is a solve at a tolerance this many times lower. FiPy's agreement checks it.
FINER = 4


def box(**ends: float) -> Json:
    return {"axes": [{"name": name, "min": 0, "max": end} for name, end in ends.items()]}


MIXED_LAYER: Json = {
    "domain": box(z=100),
    "equation": {"diffusion": "1e-5 + (1e-2 - 1e-5)*(1 - tanh((z - 30)/0.8))/2"},
    "initial": 0,
    "boundary": {"z-": {"type": "transfer", "coefficient": 3e-5, "value": 2.4e-9}},
    "time": {"end": 5184000, "save": [1728000]},
}
WALL: Json = {
    "domain": box(x=0.4),
    "equation": {
        "capacity": "where(x < 0.25, 3.45e6, 3.54e6)",
        "diffusion": "where(x < 0.25, 398, 76)",
    },
    "initial": 295,
    "boundary": {
        "x-": {"type": "dirichlet", "value": 575},
        "x+": {"type": "transfer", "coefficient": 450, "value": 295},
    },
    "time": {"end": 600, "save": [150]},
}
PLATE: Json = {
    "domain": box(x=0.3, y=0.2),
    "equation": {"diffusion": 1.2e-5},
    "initial": 293.15,
    "boundary": {
        "y+": {"type": "dirichlet", "value": 373.15},
        "default": {"type": "dirichlet", "value": 293.15},
    },
    "time": {"end": 600, "save": [150]},
}
COLUMN: Json = {
    "domain": box(x=0.15),
    "equation": {"velocity": [1e-3], "diffusion": 7.5e-8},
    "initial": 0,
    "boundary": {"x-": {"type": "flux", "value": "2.5e-3*(t < 3)"}},
    "time": {"end": 120, "save": [60]},
}


class Case(NamedTuple):
    document: Json
    tolerance: float
    peer: str
    cells: list[int]
    """What FiPy may choose from. Each count puts a face on the jump in the material."""
    steps: list[int]
    """The same for its steps, each of which ends at the saved time and at the switch."""


CASES = {
    "Mixed layer": Case(
        MIXED_LAYER, 1e-3, "mixed_layer", [100, 200, 400], [12, 18, 24, 36, 48, 72, 96]
    ),
    "Copper and iron wall": Case(WALL, 3e-3, "wall", [16, 32, 64], [16, 24, 32, 48, 64, 96]),
    "Plate with a hot edge": Case(PLATE, 3e-3, "plate", [48, 72, 96, 144], [24, 32, 48, 64]),
    "Chromatography": Case(COLUMN, 1e-3, "column", [6000], [3600, 4800]),
}


def judged_points(solved: Solved) -> Array:
    """Leave out the 2 mm around the plate's hot corners, where u jumps."""
    points = solved.points(POINTS)
    if points.shape[1] == 1:
        return points
    return points[np.hypot(np.minimum(points[:, 0], 0.3 - points[:, 0]), 0.2 - points[:, 1]) > 2e-3]


def fipy_row(name: str, case: Case) -> list[Any]:
    """FiPy gets the first resolution that reaches the limit, and the search for it is free."""
    from benchmarks import fipy_peer

    finer = Solved(case.document, method="grid", tolerance=case.tolerance / FINER)
    assert finer.last.converged, finer.last.warnings
    points, times = judged_points(finer), finer.problem.saved_times[1:]
    truths = [finer.served(points, t) for t in times]

    def error(values: list[Array]) -> float:
        return max(rms(u - truth) / truth.std() for u, truth in zip(values, truths, strict=True))

    own = Solved(case.document, method="grid", tolerance=case.tolerance)
    peer = getattr(fipy_peer, case.peer)
    # Nearly all of FiPy's time goes with the steps.
    for steps, cells in product(case.steps, case.cells):
        fields, seconds = timed(peer, cells, steps)
        if (missed := error([field(points) for field in fields])) <= LIMIT * case.tolerance:
            break
    # The two take turns, so that a busy moment of the machine does not favour one.
    own_seconds = math.inf
    for _ in range(REPEATS):
        own_seconds = min(own_seconds, timed(list, whole_solve(own.problem))[1])
        if seconds < QUICK:
            seconds = min(seconds, timed(peer, cells, steps)[1])
    mine = error([own.served(points, t) for t in times])
    figures = [f"{cells}, {steps}", missed, seconds, seconds / own_seconds]
    return [name, LIMIT * case.tolerance, mine, own_seconds, *figures]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a call's result and its processor time, which other programs change the least."""
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def scaling_rows() -> Iterator[list[Any]]:
    """One solve on even cells, with steps under error control."""
    for name, document, shapes in (
        ("Copper and iron wall", WALL, ([10_000], [100_000])),
        ("Plate with a hot edge", PLATE, ([120, 80], [380, 253])),
    ):
        problem, seconds = parse_problem(document), []
        domain, survey = problem.domain, Survey(problem)
        even = Resolution(Mesh.even(domain.low, domain.high, shapes[0]), survey.timing, 1e-4)
        for shape in shapes:
            mesh = Mesh.even(domain.low, domain.high, shape).on(survey.breaks)
            arguments = problem, replace(even, mesh=mesh), np.empty((1, 0))
            seconds.append(min(timed(solve, *arguments)[1] for _ in range(2)))
        cells = [f"{np.prod(shape):,}" for shape in shapes]
        yield [name, cells[0], seconds[0], cells[1], seconds[1], seconds[1] / seconds[0]]


if __name__ == "__main__":
    warm_up()
    wanted = sys.argv[1:] or ["fipy", "scaling"]
    if "scaling" in wanted:
        header = ["Problem", "Cells", "Seconds", "Cells", "Seconds", "Ratio"]
        print_table("Ten times the cells", header, scaling_rows())
    if "fipy" in wanted:
        header = ["Problem", "Limit", "grid: error", "grid: seconds", "FiPy: cells, steps"]
        header += ["FiPy: error", "FiPy: seconds", "Ratio"]
        print_table("Beside FiPy", header, (fipy_row(*pair) for pair in CASES.items()))
