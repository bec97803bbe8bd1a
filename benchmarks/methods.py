"""Reproduce the paper's comparison of four neural methods: `python -m benchmarks.methods`.

Every method gets the same tolerance and the same budget, and no other setting. Name some tables,
such as `4.2.1`, to run only those. Published figures are from Franck, Michel-Dansac, Navoret and
Vigon, "Neural semi-Lagrangian method for high-dimensional advection-diffusion problems".
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.measuring import Array, Solved, print_table
from solver.errors import SolveError
from solver.methods import warm_up

Rows = Iterator[list[Any]]
METHODS = ("pinn", "discrete-pinn", "neural-galerkin", "nsl")
# Twelve solves of this many seconds, with their measurement, stay under twelve minutes.
SECONDS = 50.0
# The paper's number of random parameters, measured so many at a time.
DRAWS, BATCH = 2000, 100
STATISTICS = ["Least", "Mean", "Most", "Deviation"]
RUN = ["Seconds", "Converged"]

# The least, mean and most of the errors over the parameters, and their deviation.
PULSE = {
    ("pinn", "L2"): "2.92e-3 9.00e-3 4.29e-2 5.78e-3",
    ("discrete-pinn", "L2"): "4.47e-3 2.69e-2 9.76e-2 1.36e-2",
    ("neural-galerkin", "L2"): "1.63e-2 5.31e-2 5.00e-1 1.14e-1",
    ("nsl", "L2"): "5.03e-3 1.08e-2 9.09e-2 5.10e-3",
}
ROTATION = {
    ("pinn", "L2"): "1.20e-3 2.73e-3 5.26e-3 7.97e-4",
    ("pinn", "max"): "5.25e-2 1.36e-1 2.70e-1 5.20e-2",
    ("neural-galerkin", "L2"): "1.05e-3 1.57e-3 2.80e-3 3.72e-4",
    ("neural-galerkin", "max"): "1.89e-2 5.78e-2 1.52e-1 2.89e-2",
    ("nsl", "L2"): "3.79e-4 4.99e-4 9.47e-4 9.76e-5",
    ("nsl", "max"): "5.73e-3 1.08e-2 4.28e-2 6.24e-3",
}
# The errors at the three times.
TIMES = (1.5, 3.0, 4.5)
VLASOV = {
    ("pinn", "L2"): "7.98e-2 1.06e-1 1.17e-1",
    ("pinn", "max"): "3.80e-1 3.80e-1 3.82e-1",
    ("neural-galerkin", "L2"): "1.19e-3 3.39e-3 1.48e-2",
    ("neural-galerkin", "max"): "6.01e-3 4.76e-2 2.41e-1",
    ("nsl", "L2"): "6.76e-4 8.22e-4 1.50e-3",
    ("nsl", "max"): "2.77e-3 9.88e-3 4.63e-2",
}


def statistics(solved: Solved, count: int) -> dict[str, list[float]]:
    """Return the statistics, over random parameters, of both norms of the error at the end."""
    domain, rng, norms = solved.problem.domain, np.random.default_rng(1), []
    d = domain.dimension
    for _ in range(DRAWS // BATCH):
        places = solved.points(count)[:, :d]
        parameters = rng.uniform(domain.low[d:], domain.high[d:], (BATCH, len(domain.low) - d))
        points = np.hstack([np.tile(places, (BATCH, 1)), parameters.repeat(len(places), axis=0)])
        errors: Array = np.subtract(*solved.values(points)).reshape(BATCH, -1)
        norms.append([np.sqrt(np.mean(errors**2, axis=1)), abs(errors).max(axis=1)])
    return {
        name: [float(f(errors)) for f in (np.min, np.mean, np.max, np.std)]
        for name, errors in zip(("L2", "max"), np.hstack(norms), strict=True)
    }


def compared(
    document: problems.Json,
    tolerance: float,
    seconds: float,
    measure: Callable[[Solved], dict[str, list[float]]],
    published: dict[tuple[str, str], str],
) -> Rows:
    """Yield a row for each method and norm, with the paper's figure in brackets after each."""
    for method in METHODS:
        try:
            solved = Solved(document, method=method, tolerance=tolerance, max_seconds=seconds)
        except SolveError as error:
            yield [f"`{method}`", f"Failed. {error}"]
            continue
        for norm, figures in measure(solved).items():
            cells = [f"{figure:.1e}".replace("e-0", "e-") for figure in figures]
            if theirs := published.get((method, norm)):
                cells = [f"{a} ({b})" for a, b in zip(cells, theirs.split(), strict=True)]
            converged = "yes" if solved.last.converged else "no"
            yield [f"`{method}`", norm, *cells, solved.seconds, converged]


def pulse(seconds: float) -> Rows:
    def measure(solved: Solved) -> dict[str, list[float]]:
        return {"L2": statistics(solved, 1000)["L2"]}

    return compared(problems.pulse(None), 5e-4, seconds, measure, PULSE)


def rotation(seconds: float) -> Rows:
    return compared(problems.rotation(), 4e-4, seconds, lambda s: statistics(s, 5000), ROTATION)


def vlasov(seconds: float) -> Rows:
    def measure(solved: Solved) -> dict[str, list[float]]:
        l2, most = zip(*(solved.errors(50_000, t) for t in TIMES), strict=True)
        return {"L2": list(l2), "max": list(most)}

    document = problems.vlasov() | {"time": {"end": TIMES[-1], "save": list(TIMES[:-1])}}
    return compared(document, 3e-4, seconds, measure, VLASOV)


TABLES: dict[str, tuple[str, list[str], Callable[[float], Rows]]] = {
    "4.1.2": ("4.1.2: a pulse of unknown width and speed (1 + 2)", STATISTICS, pulse),
    "4.2.1": ("4.2.1: a bump on a turntable (2 + 2)", STATISTICS, rotation),
    "4.2.2": ("4.2.2: filaments in a given field (2)", [f"t = {t:g}" for t in TIMES], vlasov),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="each solve's budget")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"There is no table {min(unknown)}. Name some of {', '.join(TABLES)}.")
    warm_up()
    for key in arguments.tables or TABLES:
        title, columns, rows = TABLES[key]
        print_table(title, ["Method", "Norm", *columns, *RUN], rows(arguments.seconds))
