"""Where a grid stops paying: `python -m benchmarks.crossover`.

Solves the problems of sections 4.5.2 and 4.5.3 of the method's paper by `grid` and by `nsl`, with
the same tolerance and budget. Name a section to run it alone, and a range such as `2-4` to run only
those dimensions. Each solve has a process of its own, whose peak memory is then the solve's.
"""

import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks import problems
from benchmarks.measuring import Solved, peak_megabytes, print_table
from solver.errors import InvalidInputError, SolveError
from solver.grids.size import MAX_NODES, in_words
from solver.methods import warm_up

SETTINGS = {"tolerance": 1e-3, "max_seconds": 30}
# No solve starts after this, so that a slow machine too is done within 12 minutes.
LAST_START_SECONDS = 640
TABLES: dict[str, tuple[str, Callable[[int], problems.Json], range]] = {
    "4.5.2": ("4.5.2: a periodic wave", problems.plane_wave, range(1, 9)),
    "4.5.3": ("4.5.3: a Gaussian pulse", problems.gaussian, range(2, 9)),
}
FIGURES = ["error", "seconds", "MB"]
HEADER = ["Dimension", "Nodes", *(f"{m}: {f}" for m in ("grid", "nsl") for f in FIGURES)]


def measured(document: problems.Json, **settings: Any) -> list[Any]:
    """Return a solve's nodes, its true relative error at the worst saved time, seconds and MB."""
    warm_up()
    started = time.perf_counter()
    try:
        solved = Solved(document, **SETTINGS, **settings)
    except InvalidInputError:
        # The grid that the tolerance needs is refused, so the largest that fits stands in for it.
        d = len(document["domain"]["axes"])
        if "nodes" in settings or settings["method"] != "grid":
            raise
        nodes, *rest = measured(document, **settings, nodes=[_largest(d)] * d)
        return [f"{nodes} (*)", *rest]
    except SolveError:
        nodes = in_words(settings["nodes"]) if "nodes" in settings else "-"
        return [nodes, "failed", time.perf_counter() - started, peak_megabytes()]
    snapshots = [step.snapshot for step in solved.steps if step.snapshot]
    error = max(snapshot["exact_error"]["relative"] for snapshot in snapshots)
    nodes = in_words(solved.last.settings.get("nodes") or [])
    return [nodes, error, solved.seconds, peak_megabytes()]


def _largest(d: int) -> int:
    return math.floor(MAX_NODES ** (1 / d) + 1e-9)


def rows(
    problem: Callable[[int], problems.Json], dimensions: list[int], last_start: float
) -> Iterator[list[Any]]:
    for d in dimensions:
        figures = []
        for method in ("grid", "nsl"):
            if time.monotonic() > last_start:
                figures.append(["-", "not run", "-", "-"])
                continue
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                figures.append(pool.apply(measured, (problem(d),), {"method": method}))
        yield [d, *figures[0], *figures[1][1:]]


if __name__ == "__main__":
    last_start = time.monotonic() + LAST_START_SECONDS
    ranges = [word.split("-") for word in sys.argv[1:] if word not in TABLES] or [["1", "8"]]
    for key in [word for word in sys.argv[1:] if word in TABLES] or TABLES:
        title, problem, every = TABLES[key]
        dimensions = [d for d in every if any(int(r[0]) <= d <= int(r[-1]) for r in ranges)]
        print_table(title, HEADER, rows(problem, dimensions, last_start))
    print("\n(*) The grid that the tolerance needs is refused. This is the largest that fits.")
