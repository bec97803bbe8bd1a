"""Beside fpcross, a solver in tensor trains, and beside kernel density estimates.

Each .npz file holds 1,000 draws from its problem's true density at the end, with the density there.
Both problems are products of problems in one or two axes, turned by the matrix Q, which is how
their truth is known. Neither the solver nor the kernels are told of that.
"""

import json
import math
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import linalg, stats
from torch import Tensor

from benchmarks.densities.timing import Rates, heun, timed
from benchmarks.measuring import Array
from benchmarks.problems import Json

HEADER = ("Problem", "Method", "Seconds", "Particles", "L1 error")
HERE = Path(__file__).parent
MATRIX = np.diag([1.5, 1, 1, 1, 1]) + np.outer([0, 0, 0, 0, 1], [0.5, 0.3, 0.2, 0, 0])
LINEAR: Json = {
    "domain": {"axes": [{"name": "x", "size": 5, "min": "-inf", "max": "inf"}]},
    "definitions": {"A": MATRIX.tolist()},
    "equation": {"form": "fokker-planck", "drift": ["-(A @ x)"], "noise": 1},
    "initial": "exp(-sum(x^2)/2)/(2*pi)^2.5",
    "time": {"end": 5, "save": [1]},
    "solver": {"tolerance": 0.002, "max_seconds": 60},
}
STEPS, BATCH, SPREAD = 60, 1 << 15, 0.3
# The kernel's widths that are tried, in deviations. It is cut off at so many of the widest.
WIDTHS, CUT = (0.065, 0.08, 0.09, 0.1, 0.11, 0.125, 0.14, 0.16, 0.18), 5


def rows(peer: str | None) -> Iterator[tuple[object, ...]]:
    if peer:
        yield from _beside_fpcross(peer)
    for name, forces in (("duffing-4d", _duffing), ("double-wells-6d", _double_wells)):
        document = json.loads((HERE / f"{name}.json").read_text())
        points, truth = np.load(HERE / f"{name}.npz").values()
        solution, seconds = timed(document)
        yield name, "nsl", seconds, "", _error(solution(points), truth)
        particles = _particles(document, forces(document["definitions"]), seconds)
        estimates = _kernel_estimates(particles, torch.tensor(points, dtype=torch.float32))
        error, width = min(zip((_error(each, truth) for each in estimates), WIDTHS, strict=True))
        yield name, f"kernels of width {width}", seconds, f"{len(particles):,}", error


def _error(values: Array, truth: Array) -> float:
    return float(np.abs(values / truth - 1).mean())


def _beside_fpcross(peer: str) -> Iterator[tuple[object, ...]]:
    end, identity = LINEAR["time"]["end"], np.eye(len(MATRIX))
    steady, flow = linalg.solve_continuous_lyapunov(MATRIX, identity), linalg.expm(-end * MATRIX)
    truth = stats.multivariate_normal(cov=steady + flow @ (identity - steady) @ flow.T, seed=0)
    points = truth.rvs(2000)
    solution, seconds = timed(LINEAR)
    yield "ou-5d", "nsl", seconds, "", _error(solution(points), truth.pdf(points))
    task = json.dumps({"matrix": MATRIX.tolist(), "end": end, "points": points.tolist()})
    command = [peer, str(HERE.parent / "fpcross_peer" / "run.py")]
    found = json.loads(subprocess.check_output(command, input=task, text=True))
    yield "ou-5d", "fpcross", found["seconds"], "", _error(found["values"], truth.pdf(points))


def _duffing(_: Json) -> Rates:
    linear = torch.tensor([[0, 1, 0, 0], [-1, -0.4, 0, 0], [0, 0, 0, 1], [0, 0, -0.5, -0.3]])
    cubic = torch.tensor([[0, 0, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 0], [0, 0, -0.6, 0]])
    return lambda y: torch.addmm(y @ linear.T, y**3, cubic.T)


def _double_wells(definitions: Json) -> Rates:
    a, tilt = torch.tensor(definitions["a"]), torch.tensor(definitions["tilt"])
    return lambda y: torch.addcmul(tilt, a - y * y, y)


def _particles(document: Json, forces: Rates, seconds: float) -> Tensor:
    """Make as many as the time allows. They move in the turned axes, which saves them work."""
    definitions, given = document["definitions"], document["equation"]["noise"]
    turn, start = torch.tensor(definitions["Q"]), torch.tensor(definitions["start"])
    noise = turn @ torch.tensor(definitions[given]) if given in definitions else given * turn
    batches, deadline = [], time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        points = start + SPREAD * torch.randn(BATCH, len(start))
        batches.append(heun(forces, noise, points, document["time"]["end"], STEPS) @ turn)
    return torch.cat(batches)


def _kernel_estimates(particles: Tensor, points: Tensor) -> Array:
    """Return the estimates (widths, N). Kernels have the shape of the particles' covariance."""
    whitening = torch.linalg.cholesky(particles[:BATCH].T.cov()).inverse()
    centre, widths = particles[:BATCH].mean(dim=0), torch.tensor(WIDTHS)[:, None]
    places, sums = (points - centre) @ whitening.T, torch.zeros(len(widths), len(points)).double()
    for part in particles.split(2048):
        others = (part - centre) @ whitening.T
        squares = torch.addmm(others.square().sum(dim=1), places, others.T, alpha=-2)
        own = places.square().sum(dim=1)
        near, which = (squares < ((CUT * WIDTHS[-1]) ** 2 - own)[:, None]).nonzero().T
        sums.index_add_(
            1, near, (-(squares[near, which] + own[near]) / 2 / widths**2).exp().double()
        )
    volumes = (math.sqrt(2 * math.pi) * widths) ** points.shape[1] / whitening.det()
    return (sums / volumes / len(particles)).numpy()
