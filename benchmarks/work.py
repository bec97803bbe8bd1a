"""Fit the table of `solver.work` to this machine, and show how well counted work follows the clock.

    python -m benchmarks.work [--seconds 6] [PROBLEM.json ...]

It solves the shipped examples with several methods, or the given problems, each for a few seconds.
The solver's table is meant for two cores, with nothing else running.
"""

import argparse
import json
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from threading import Lock

import numpy as np
from scipy.optimize import nnls

from solver import examples, work
from solver.errors import NslError
from solver.methods import solve, warm_up
from solver.problem import parse_problem

# Seconds in one row of the fit, and how firmly a cost that the rows say little of stays as it is.
WINDOW, PRIOR = 0.25, 0.3
METHODS = ["pinn", "discrete-pinn", "neural-galerkin", "grid"]


class TimeIsUpError(Exception):
    pass


def rows_of(document, seconds):
    """Solve for some seconds. Returns each window's length, and its calls and sizes by kind."""
    rows, counts, lock, counted = [], Counter(), Lock(), work.count
    problem, marks = parse_problem(document), [time.perf_counter()]

    def count(kind, size, calls=1):
        with lock:
            counts.update({(kind, 0): 1e-6 * calls, (kind, 1): 1e-9 * size})
        counted(kind, size, calls)

    def watch(_):
        if (now := time.perf_counter()) - marks[-1] > WINDOW:
            rows.append([now - marks[-1], *(counts[k, i] for k in work.COSTS for i in (0, 1))])
            counts.clear()
            marks.append(now)
        if now - marks[0] > seconds:
            raise TimeIsUpError

    work.count = count
    with suppress(TimeIsUpError, NslError):
        list(solve(problem, on_progress=watch))
    work.count = counted
    return np.array(rows).reshape(-1, 1 + 2 * len(work.COSTS))


def fitted(rows, old):
    """Return the costs that best give each row's seconds, relative to those seconds."""
    shares = rows[:, 1:] * old / rows[:, :1]
    matrix = np.vstack([shares, PRIOR * np.eye(len(old))])
    return old * nnls(matrix, np.concatenate([np.ones(len(rows)), np.full(len(old), PRIOR)]))[0]


def problems(paths):
    if paths:
        return {path.stem: json.loads(path.read_text()) for path in paths}
    found = {name: examples.load(name) for name in examples.names()}
    for name in ("pulse-1d", "rotation-2d", "fokker-planck"):
        for method in METHODS:
            found[f"{name}, {method}"] = found[name] | {"solver": {"method": method}}
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", type=Path)
    parser.add_argument("--seconds", type=float, default=6)
    options = parser.parse_args()
    warm_up()
    rows = {}
    for name, document in problems(options.problems).items():
        with suppress(NslError):
            rows[name] = rows_of(document, options.seconds)
    old = np.array(list(work.COSTS.values())).ravel()
    new = fitted(np.vstack(list(rows.values())), old)
    print("| Problem | Seconds | Counted over real | With the fitted table |\n|---|---|---|---|")
    for name, each in rows.items():
        if len(each):
            seconds, *sums = each.sum(axis=0)
            ratios = " | ".join(f"{costs @ sums / seconds:.2f}" for costs in (old, new))
            print(f"| {name} | {seconds:.1f} | {ratios} |")
    for kind, (call, unit) in zip(work.COSTS, new.reshape(-1, 2), strict=True):
        print(f'"{kind}": ({call:.3g}, {unit:.3g}),')


if __name__ == "__main__":
    main()
