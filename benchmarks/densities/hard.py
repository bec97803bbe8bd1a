"""Problems that the solver finds hard, each with a short budget."""

import warnings
from collections.abc import Iterator

import nsl
from benchmarks.densities.coupled import OPEN
from benchmarks.densities.timing import timed
from benchmarks.problems import Json

HEADER = ("Problem", "Seconds", "Estimated error", "Converged")
TOLERANCE = 0.02


def _problem(size: int, drift: list[str], noise: object, initial: str) -> Json:
    return {
        "domain": {"axes": [{"name": "x", "size": size, **OPEN}]},
        "equation": {"form": "fokker-planck", "drift": drift, "noise": noise},
        "initial": initial,
        "time": {"end": 1},
    }


# Each with its budget.
PROBLEMS = {
    "A ring of 20 coupled double wells": (
        _problem(20, ["x - x^3 + shift(x, 1) - 2*x + shift(x, -1)"], 1, "exp(-sum(x^2)/2)"),
        60,
    ),
    "An axis with no noise that is drawn onto a parabola": (
        _problem(2, ["-x[1]", "3*(x[1]^2 - x[2])"], [1, 0], "exp(-x[1]^2 - 10*x[2]^2)"),
        20,
    ),
    "Cauchy's density, which has no variance": (_problem(1, ["-x"], 1, "1/(1 + x[1]^2)"), 20),
}


def rows() -> Iterator[tuple[object, ...]]:
    for name, (document, budget) in PROBLEMS.items():
        with warnings.catch_warnings(action="ignore", category=nsl.AccuracyWarning):
            solution, seconds = timed(document, tolerance=TOLERANCE, max_seconds=budget)
        yield name, seconds, solution.error(), "yes" if solution.converged else "no"
