"""Backward problems: `python -m benchmarks.backward [TABLE [PROBLEM ...]]`.

The tables are `monte-carlo`, `assets` and `gradients`. Times are CPU seconds on one thread.
"""

import math
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr

import nsl
from benchmarks.measuring import peak_megabytes, print_table, rms
from solver import examples
from solver.budget import Budget
from solver.expectations.averages import Level
from solver.methods import warm_up
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Region
from solver.problem import parse_problem
from solver.problem.box import Box

# Monte Carlo is timed on batches of about so many seconds, and of at least so many points.
BATCH_SECONDS, FEWEST_POINTS = 0.5, 32
# It is extrapolated from the first batch that takes longer than this.
MOST_SECONDS = 1.5


def axis(name, low="-inf", **more):
    return {"name": name, "min": low, "max": "inf", **more}


def problem_of(axes, interest, terminal, tolerance, **equation):
    timed = {"terminal": terminal, "time": {"end": 1}} if terminal else {"time": {"steady": True}}
    return timed | {
        "domain": {"axes": axes, "interest": interest},
        "equation": {"form": "backward", **equation},
        "solver": {"tolerance": tolerance, "max_seconds": 240},
    }


def max_call(size):
    equation = {"drift": ["-0.05*s"], "noise": [f"(0.1 + 0.5*index(s)/{size})*s"], "decay": 0.05}
    axes = [axis("s", 0, size=size)]
    return problem_of(axes, {"s": [70, 130]}, "max(max(s) - 100, 0)", 1e-3, **equation)


def max_call_price(points):
    """Integrate the chance that the largest asset ends above each level."""
    size = points.shape[1]
    spread = 0.1 + 0.5 * np.arange(1, size + 1) / size
    middles = np.log(points) - 0.05 - spread**2 / 2
    nodes, weights = np.polynomial.legendre.leggauss(200)
    levels = math.log(100) + 2.5 * (nodes + 1)
    above = [1 - ndtr((level - middles) / spread).prod(axis=1) for level in levels]
    return math.exp(-0.05) * 2.5 * (weights * np.exp(levels)) @ above


PUT = problem_of(
    [axis("s", 0)],
    {"s": [8, 13]},
    "max(strike - s, 0)",
    1e-3,
    drift=["rate*s"],
    noise="sigma*s",
    decay="rate",
) | {
    "parameters": [
        {"name": "sigma", "min": 0.1, "max": 0.6},
        {"name": "rate", "min": 0, "max": 0.08},
        {"name": "strike", "min": 10, "max": 12},
    ]
}
HESTON = problem_of(
    [axis("s", 0, size=10), axis("v", 0, size=10)],
    {"s": [80, 120], "v": [0.02, 0.2]},
    "max(110 - mean(s), 0)",
    3e-3,
    drift=["0.05*s", "0.6*(0.04 - v)"],
    noise=["sqrt(v)*s", "0.2*sqrt(v)"],
    correlation=np.kron([[1, -0.8], [-0.8, 1]], np.eye(10)).tolist(),
)
COMMITTOR = problem_of(
    [axis("x", -1, max=1), axis("y", size=9)],
    {"y": [-1, 1]},
    None,
    1e-3,
    drift=["4*x*(1 - x^2) + 1.6*strain", "-2*strain*n - 0.6*(y - (n @ y)*n)"],
    noise=1,
) | {
    "definitions": {"n": "cos(index(y))/norm(cos(index(y)))", "strain": "n @ y - 0.8*x"},
    "boundary": {"x-": {"type": "dirichlet", "value": 0}, "x+": {"type": "dirichlet", "value": 1}},
}
LORENZ = problem_of(
    [axis(name) for name in "xyz"],
    {"x": [0.5, 2.5], "y": [8, 10], "z": [10, 12]},
    "x^2 + y^2 + z^2",
    1e-3,
    drift=["10*(y - x)", "14*x - y - x*z", "x*y - 8/3*z"],
    noise=0.15,
)
PROBLEMS = {
    "put": PUT,
    "basket-option": examples.load("basket-option"),
    "heston": HESTON,
    "lorenz": LORENZ,
    "committor": COMMITTOR,
    "exit-time": examples.load("exit-time"),
}


def timed(document):
    started = time.process_time()
    return nsl.solve(document, progress=False), time.process_time() - started


def region_of(document):
    problem = parse_problem(document)
    return problem, Region(problem, Box(problem.covered)).over(0.0, problem.end, 1, 1)


def noise_curve(averager, draw, goal):
    """Return the noise and the seconds of one point's mean, for ever more paths."""
    curve, paths, count = [], 1, 1024
    while True:
        starts, started = draw.starts(count), time.process_time()
        noise = math.sqrt(2) * averager.means(starts, paths, draw.rng.seed()).noise
        seconds = time.process_time() - started
        curve.append((noise, seconds / (2 * count)))
        if noise <= goal or (count == FEWEST_POINTS and seconds > MOST_SECONDS):
            return curve
        paths, count = 4 * paths, max(int(count * BATCH_SECONDS / seconds / 4), FEWEST_POINTS)


def seconds_for(curve, goal):
    """Interpolate a noise curve. Beyond its end, noise is taken to fall as one over root time."""
    noises, seconds = np.log(curve[::-1]).T
    beyond = 2 * max(noises[0] - math.log(goal), 0)
    return math.exp(np.interp(math.log(goal), noises, seconds) + beyond)


def against_monte_carlo(name):
    """Monte Carlo gets the solver's own paths, free tuning, and noise as large as the error."""
    document = PROBLEMS[name]
    solution, seconds = timed(document)
    error = solution.metrics["snapshots"][0]["estimated_error"]
    # The last halving of its step may then change u by 0.6 of the network's error.
    problem, draw = region_of(document | {"solver": {"tolerance": 2 * error["relative"]}})
    averager = Expectation(problem, draw, Budget(60), plain=True).averager
    draw, cells = draw._replace(last=0.0), []
    points, started = draw.starts(1 << 15).points.numpy(), time.process_time()
    solution(points)
    query = (time.process_time() - started) / len(points)
    single = replace(averager, levels=(Level(averager.steps),))
    for peer in (single, averager)[: len(averager.levels)]:
        curve = noise_curve(peer, draw, error["rms"])
        each, about = seconds_for(curve, error["rms"]), "about " * (curve[-1][0] > error["rms"])
        cells.append((each, f"{about}{float(f'{math.ceil(seconds / (each - query)):.2g}'):,.0f}"))
    return name, error["relative"], seconds, query, averager.steps, *cells[0], cells[-1][1]


def with_assets(size):
    solution, seconds = timed(max_call(size))
    points = np.random.default_rng(0).uniform(70, 130, (4096, size))
    truth = max_call_price(points)
    error = rms(solution(points) - truth) / rms(truth)
    return size, error, solution.error(), seconds, peak_megabytes()


def put_gradients():
    """Compare with the derivatives of Black and Scholes's formula."""
    solution, (problem, draw) = timed(PUT)[0], region_of(PUT)
    points = draw.starts(1 << 14).points.requires_grad_()
    s, sigma, rate, strike = points.T
    high = ((s / strike).log() + rate) / sigma + sigma / 2
    price = strike * (-rate).exp() * torch.special.ndtr(sigma - high)
    price = price - s * torch.special.ndtr(-high)
    served, truth = (torch.autograd.grad(u.sum(), points)[0] for u in (solution(points), price))
    for name, error, size in zip(problem.domain.names, (served - truth).T, truth.T, strict=True):
        yield name, float(error.norm() / size.norm()), ""
    whole = float(((served - truth) * draw.box.half).norm() / (truth * draw.box.half).norm())
    yield "all", whole, solution.metrics["snapshots"][0]["estimated_error"]["gradient"]


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", nsl.AccuracyWarning)  # the tables give the errors
    warm_up()
    chosen, names = sys.argv[1:2] or ["monte-carlo", "assets", "gradients"], sys.argv[2:]
    if "monte-carlo" in chosen:
        header = ["Problem", "Error", "Solve, s", "Query, s", "Steps", "Monte Carlo, s a point"]
        rows = map(against_monte_carlo, names or PROBLEMS)
        print_table("Beside Monte Carlo", [*header, "Break-even", "With levels"], rows)
    if "assets" in chosen:
        header = ["Assets", "Error", "Estimate", "Seconds", "Peak MB"]
        print_table("A call on the largest asset", header, map(with_assets, (10, 30, 100)))
    if "gradients" in chosen:
        print_table("The gradients of a put", ["Column", "Error", "Estimate"], put_gradients())


if __name__ == "__main__":
    main()
