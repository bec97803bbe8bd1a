"""Networks fitted to the grid: `python -m benchmarks.fitted`.

`block` solves a problem with three axes, walls and two parameters, and measures it against a
series. `break-even` finds from how many values of the parameters one network is cheaper than a grid
for each. Name one of them to run it alone.
"""

import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measuring import Array, Solved, peak_megabytes, print_table, rms
from benchmarks.problems import Json
from solver.budget import Allowance, Budget
from solver.grids.volumes.refinement import drawn, resolved
from solver.grids.volumes.solving import solve
from solver.grids.volumes.survey import Survey
from solver.methods import warm_up
from solver.solution import evaluate

SIZES, CAPACITY, HOT, COLD = (0.12, 0.08, 0.05), 3.6e6, 1100.0, 300.0
TERMS, BISECTIONS, POINTS, GRID_DRAWS = 60, 45, 20_000, 4


def ranges(**ends: tuple[float, float]) -> list[Json]:
    return [{"name": name, "min": low, "max": high} for name, (low, high) in ends.items()]


# A hot steel block is set down on a cold plate, and its other faces are quenched.
BLOCK: Json = {
    "domain": {"axes": ranges(**{n: (0, size) for n, size in zip("xyz", SIZES, strict=True)})},
    "parameters": ranges(k=(20, 50), logh=(2.5, 3.7)),
    "equation": {"capacity": CAPACITY, "diffusion": "k"},
    "initial": HOT,
    "boundary": {
        "z-": {"type": "dirichlet", "value": COLD},
        "default": {"type": "transfer", "coefficient": "10^logh", "value": COLD},
    },
    "time": {"end": 60, "save": [20]},
}
FIN: Json = {
    "domain": {"axes": ranges(x=(0, 0.04), y=(0, 0.008))},
    "parameters": ranges(logh=(1.5, 3.5), k=(12, 50)),
    "equation": {"diffusion": "k"},
    "boundary": {
        "x-": {"type": "dirichlet", "value": 358.15},
        "default": {"type": "transfer", "coefficient": "10^logh", "value": 298.15},
    },
    "time": {"steady": True},
}
COLUMN: Json = {
    "domain": {"axes": ranges(x=(0, 0.3))},
    "parameters": ranges(v=(1.5e-5, 3e-5), dispersivity=(0.003, 0.012), k=(0, 5e-5)),
    "equation": {"velocity": ["v"], "diffusion": "dispersivity*v", "decay": "k"},
    "initial": 0,
    "boundary": {"x-": {"type": "flux", "value": "250*v"}, "x+": {"type": "neumann", "value": 0}},
    "time": {"end": 9000, "save": [4500]},
}
PROBLEMS = {"Soil column": (COLUMN, 1e-3), "Steady fin": (FIN, 1e-3)}


def slab(place: Array, biot: Array, fourier: Array, held: bool) -> Array:
    """Return the series for a slab from 0 to 1 that starts at 1, and is cooled at its far side.

    At 0 it is `held` at 0, or else insulated.
    """
    phase = math.pi / 2 * held
    low = np.tile(math.pi * np.arange(TERMS) + phase, (len(place), 1))
    high = low + math.pi / 2
    for _ in range(BISECTIONS):
        roots = (low + high) / 2
        beyond = roots * np.tan(roots - phase) > biot[:, None]
        low, high = np.where(beyond, low, roots), np.where(beyond, roots, high)
    means = (np.sin(roots - phase) + math.sin(phase)) / roots
    squares = 0.5 + np.sin(2 * (roots - phase)) / (4 * roots)
    modes = np.cos(roots * place[:, None] - phase) * np.exp(-(roots**2) * fourier[:, None])
    return (means / squares * modes).sum(axis=1)


def block_truth(points: Array, t: float) -> Array:
    """The block's temperature is a product of three slabs'."""
    k, h, u = points[:, 3], 10 ** points[:, 4], 1.0
    for axis, size in enumerate(SIZES):
        held = axis == 2
        length = size if held else size / 2
        place = abs(points[:, axis] - (size - length)) / length
        u = u * slab(place, h * length / k, k * t / (CAPACITY * length**2), held)
    return COLD + (HOT - COLD) * u


def block() -> None:
    solved = Solved(BLOCK, tolerance=3e-3, max_seconds=300)
    megabytes, points, rows = peak_megabytes(), solved.points(POINTS), []
    for t in (1.0, 7.0, 20.0, 41.0, 60.0):
        step = [step for step in solved.steps if step.time <= t][-1]
        truth = block_truth(points, t)
        error = rms(evaluate(solved.problem, step.network, step.time, t, points)[0] - truth)
        estimate = step.snapshot["estimated_error"]["rms"] / truth.std() if step.time == t else "-"
        rows.append([t, error / truth.std(), estimate])
    print_table("A quenched block", ["t", "RMS error over deviation", "Its estimate"], rows)
    print(f"\n{solved.seconds:.0f} s, {megabytes} MB, converged: {solved.last.converged}")
    print(solved.last.settings["grid"], *solved.last.warnings, sep="\n")


def break_even() -> Iterator[list[Any]]:
    """A job finds its own mesh and error. A bare solve reuses a mesh, and has no estimate."""
    for name, (document, tolerance) in PROBLEMS.items():
        network = Solved(document, tolerance=tolerance, max_seconds=300)
        problem, names = network.problem, [each["name"] for each in document["parameters"]]
        draws, jobs = drawn(problem, GRID_DRAWS, 1), []
        for draw in draws:
            fixed = {"parameters": [], "definitions": dict(zip(names, draw.tolist(), strict=True))}
            jobs.append(Solved(document | fixed, method="grid", tolerance=tolerance).seconds)
        resolution = resolved(Survey(problem), tolerance, Allowance(Budget(300), 1.0)).resolution
        started = time.perf_counter()
        for draw in draws:
            solve(problem, resolution, draw[None])
        bare, job = (time.perf_counter() - started) / GRID_DRAWS, float(np.mean(jobs))
        points, started = network.points(10_000), time.perf_counter()
        network.served(points)
        query = time.perf_counter() - started
        counts = [
            math.ceil(network.seconds / (each - query)) if each > query else "never"
            for each in (job, bare)
        ]
        yield [name, tolerance, network.seconds, query, job, counts[0], bare, counts[1]]


if __name__ == "__main__":
    warm_up()
    wanted = sys.argv[1:] or ["block", "break-even"]
    if "block" in wanted:
        block()
    if "break-even" in wanted:
        header = ["Problem", "Tolerance", "Network: s", "10,000 values from it: s"]
        header += ["A `grid` job: s", "Break-even", "A bare solve: s", "Break-even"]
        print_table("One network, or a grid for each value", header, break_even())
