"""Reproduce the paper's transport tables beside its figures: `python -m benchmarks.paper`.

Name some tables, such as `4.3 other`, to run only those. Published figures are from Franck,
Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian method for high-dimensional
advection-diffusion problems", and were computed on a data-centre GPU.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from benchmarks import problems
from benchmarks.measuring import Solved, peak_megabytes, print_table, rms
from solver.methods import warm_up

Rows = Iterator[list[Any]]
POINTS = 500_000
OURS = ["L2", "max", "Seconds"]
THEIRS = ["Paper: L2", "Paper: max", "Paper: seconds"]


def pulses() -> Rows:
    for width, steps in [
        (0.15, 4),
        (0.1, 4),
        (0.05, 4),
        *((0.1, n) for n in (2, 5, 10, 20, 50, 100)),
    ]:
        solved = Solved(problems.pulse(width), tolerance=1e-4, steps=steps, targets="previous")
        yield [f"{width:g}", f"{1 / steps:g}", *solved.errors(POINTS), solved.seconds]


def parametric() -> Rows:
    solved = Solved(problems.pulse(None), tolerance=5e-4)
    yield ["4.1.2, pulse", *solved.mean_errors(200, 5000), solved.seconds, "1.08e-2", "not given"]
    solved = Solved(problems.rotation(), tolerance=4e-4)
    yield [
        "4.2.1, rotation",
        *solved.mean_errors(200, 10_000),
        solved.seconds,
        "4.99e-4",
        "1.08e-2",
    ]
    solved = Solved(problems.vlasov() | {"time": {"end": 4.5, "save": [1.5, 3]}}, tolerance=3e-4)
    for t, *theirs in [
        (1.5, "6.76e-4", "2.77e-3"),
        (3, "8.22e-4", "9.88e-3"),
        (4.5, "1.50e-3", "4.63e-2"),
    ]:
        seconds = next(step.seconds for step in solved.steps if step.time == t)
        yield [f"4.2.2, Vlasov at t = {t:g}", *solved.errors(100_000, t), seconds, *theirs]


def cylinder() -> Rows:
    plain = {"optimizer": "adam", "sampling": "uniform", "network": {"activation": "tanh"}}
    runs = [
        ("Plain: Adam, L-BFGS, uniform points, tanh; 30 s", plain, ["5.22e-3", "1.91e-1", 418]),
        ("Improved: all automatic", {}, ["1.36e-4", "2.74e-3", 2042]),
    ]
    for name, choices, theirs in runs:
        settings = {"tolerance": 1e-3, "steps": 4, "targets": "previous", "max_seconds": 30}
        solved = Solved(problems.cylinder(), **settings, **choices)
        yield [name, *solved.mean_errors(100, 50_000), solved.seconds, *theirs]


def level_sets() -> Rows:
    runs = [
        ("4.4.1, `previous`", problems.vortex(), "previous", "3.38e-3"),
        ("4.4.1, `traced`", problems.vortex(), "traced", "3.38e-3"),
        ("4.4.2, `previous`", problems.deformed_sphere(), "previous", "2.09e-3"),
    ]
    for name, problem, targets, theirs in runs:
        solved = Solved(problem, tolerance=3e-3, targets=targets)
        served, truth = solved.values(solved.points(200_000), solved.problem.end / 2)
        misplaced = np.sum((served < 0) != (truth < 0)) / np.sum(truth < 0)
        points = solved.points(2_000_000)
        initial = solved.problem.initial(0.0, torch.from_numpy(points)).numpy()
        volume = np.sum(solved.served(points) < 0) / np.sum(initial < 0)
        yield [name, float(misplaced), float(abs(volume - 1)), solved.seconds, theirs]


def convergence() -> Rows:
    published = {
        4: ["1.32e-2", "1.91e-2"],
        8: ["6.73e-3", "9.79e-3"],
        16: ["3.36e-3", "4.88e-3"],
        32: ["1.68e-3", "2.43e-3"],
        64: ["8.37e-4", "1.21e-3"],
        128: ["4.18e-4", "6.08e-4"],
    }
    for steps, theirs in published.items():
        row: list[Any] = [steps]
        for order in (1, 2):
            problem = problems.plane_wave(3, end=1)
            solved = Solved(problem, tolerance=3e-5, steps=steps, diffusion_order=order)
            row += [
                f"{error:.2e}".replace("e-0", "e-")
                for error in solved.errors(POINTS, relative=True)
            ]
        yield [*row, *theirs]


def periodic() -> Rows:
    l2 = ["1.56e-3", "1.54e-3", "1.54e-3", "1.55e-3", "1.52e-3", "1.53e-3", "1.54e-3", "1.57e-3"]
    most = ["2.73e-3", "2.79e-3", "3.40e-3", "3.06e-3", "6.17e-3", "1.11e-2", "6.60e-3", "1.94e-2"]
    seconds = [30, 33, 39, 50, 77, 115, 173, 254]
    for d, theirs in enumerate(zip(l2, most, seconds, strict=True), start=1):
        solved = Solved(problems.plane_wave(d), tolerance=1e-4)
        yield [d, *solved.errors(POINTS, relative=True), solved.seconds, *theirs]


def gaussians() -> Rows:
    l2 = ["8.75e-4", "3.44e-4", "1.47e-4", "7.35e-5", "3.93e-5", "3.62e-5", "3.69e-5"]
    most = ["1.14e-2", "1.10e-2", "9.26e-3", "8.02e-3", "4.09e-3", "5.34e-3", "3.70e-3"]
    seconds = [32, 38, 48, 67, 90, 127, 174]
    for d, theirs in enumerate(zip(l2, most, seconds, strict=True), start=2):
        solved = Solved(problems.gaussian(d), tolerance=2e-3)
        yield [d, *solved.errors(POINTS, relative=True), solved.seconds, *theirs]


def other_kinds() -> Rows:
    for name, problem in problems.OTHER_KINDS.items():
        solved = Solved(problem, max_seconds=60)
        served, truth = solved.values(solved.points(200_000))
        assert solved.last.snapshot is not None
        estimate = solved.last.snapshot["estimated_error"]
        true = rms(served - truth) * estimate["relative"] / estimate["rms"]
        if solved.problem.level_set:
            true = float(np.sum((served < 0) != (truth < 0)) / np.sum(truth < 0))
        converged = "yes" if solved.last.converged else "no"
        yield [name, true, estimate["relative"], converged, solved.seconds]


TABLES: dict[str, tuple[str, list[str], Callable[[], Rows]]] = {
    "4.1": ("4.1.1: a pulse, by width and time step", ["Width", "Time step", *OURS], pulses),
    "4.2": ("4.1.2 and 4.2: parameters and filaments", ["Problem", *OURS, *THEIRS[:2]], parametric),
    "4.3": ("4.3: a bump in a cylinder (3 + 2)", ["Method", *OURS, *THEIRS], cylinder),
    "4.4": (
        "4.4: level sets",
        ["Problem", "Misplaced at half time", "Volume at the end", "Seconds", "Paper: volume"],
        level_sets,
    ),
    "4.5.1": (
        "4.5.1: convergence in time",
        ["Steps", "Order 1: L2", "Order 1: max", "Order 2: L2", "Order 2: max", *THEIRS[:2]],
        convergence,
    ),
    "4.5.2": ("4.5.2: a periodic wave", ["Dimension", *OURS, *THEIRS], periodic),
    "4.5.3": ("4.5.3: a Gaussian pulse", ["Dimension", *OURS, *THEIRS], gaussians),
    "other": (
        "Other kinds of problem",
        ["Problem", "True error", "Estimated", "Converged", "Seconds"],
        other_kinds,
    ),
}

if __name__ == "__main__":
    warm_up()
    for key in sys.argv[1:] or TABLES:
        title, header, rows = TABLES[key]
        print_table(title, header, rows())
    print(f"\nPeak memory of the whole run: {peak_megabytes()} MB.")
