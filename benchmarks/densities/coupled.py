"""Three problems that no turn of the axes separates, beside a million particles each."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.densities.timing import heun, timed
from benchmarks.measuring import Array
from benchmarks.problems import Json
from solver import examples

HEADER = (
    *("Problem", "Seconds", "Estimated error"),
    *("Means", "Covariances", "Marginals", "The same for other particles"),
)
PARTICLES, BATCH, STEPS, BINS = 1_000_000, 31_250, 100, 20
OPEN = {"min": "-inf", "max": "inf"}
SETTINGS = {"tolerance": 0.01, "max_seconds": 120}

SPECIES = examples.load("competing-species")
# Three phases that pull on each other: Kuramoto's model, on a torus.
PHASES: Json = {
    "domain": {"axes": [{"name": "a", "size": 3, "min": 0, "max": "2*pi", "periodic": True}]},
    "definitions": {"pace": [0.5, 1, 1.6]},
    "equation": {
        "form": "fokker-planck",
        "drift": ["pace + 0.6*(sin(shift(a, 1) - a) + sin(shift(a, -1) - a))"],
        "noise": 0.5,
    },
    "initial": "exp(6*sum(cos(a - index(a))))",
    "time": {"end": 1.5},
    "solver": SETTINGS,
}
# Lorenz's model of 1996 for the weather round a latitude, with noise.
WEATHER: Json = {
    "domain": {"axes": [{"name": "x", "size": 6, **OPEN}]},
    "equation": {
        "form": "fokker-planck",
        "drift": ["(shift(x, 1) - shift(x, -2))*shift(x, -1) - x + 2"],
        "noise": 0.5,
    },
    "initial": "exp(-sum((x - 1 - sin(index(x)))^2)/(2*0.25^2))",
    "time": {"end": 1},
    "solver": SETTINGS,
}


def _species(count: int) -> Tensor:
    """The logarithms have a constant noise."""
    growth, rivalry = (torch.tensor(SPECIES["definitions"][name]) for name in ("growth", "rivalry"))
    noise = 0.3 * torch.linalg.cholesky(0.3 + 0.7 * torch.eye(4))
    start = math.log(0.1) + 0.3 * torch.randn(count, 4)
    return heun(lambda y: growth * (1 - y.exp() @ rivalry.T) - 0.045, noise, start, 4, STEPS).exp()


def _phases(count: int) -> Tensor:
    def drift(a: Tensor) -> Tensor:
        ahead = (a.roll(-1, 1) - a).sin()
        return torch.tensor([0.5, 1, 1.6]) + 0.6 * (ahead - ahead.roll(1, 1))

    start = torch.distributions.VonMises(torch.arange(1.0, 4), 6.0).sample((count,))
    return heun(drift, 0.5 * torch.eye(3), start, 1.5, STEPS) % (2 * math.pi)


def _weather(count: int) -> Tensor:
    def drift(x: Tensor) -> Tensor:
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 2

    start = 1 + torch.arange(1.0, 7).sin() + 0.25 * torch.randn(count, 6)
    return heun(drift, 0.5 * torch.eye(6), start, 1, STEPS)


PROBLEMS: dict[str, tuple[Json, Callable[[int], Tensor]]] = {
    "Four competing species": (SPECIES, _species),
    "Three coupled phases": (PHASES, _phases),
    "Lorenz 96, in six axes": (WEATHER, _weather),
}


def rows() -> Iterator[tuple[object, ...]]:
    """A second million particles shows what chance alone gives."""
    torch.manual_seed(0)
    for name, (document, run) in PROBLEMS.items():
        solution, seconds = timed(document)
        drawn = np.vstack([solution.sample(PARTICLES // 4, seed=seed) for seed in range(4)])
        particles, others = (
            torch.cat([run(BATCH) for _ in range(PARTICLES // BATCH)]).double().numpy()
            for _ in range(2)
        )
        chance = ", ".join(f"{gap:.4f}" for gap in _gaps(others, particles))
        yield name, seconds, solution.error(), *_gaps(drawn, particles), chance


def _gaps(points: Array, particles: Array) -> tuple[float, float, float]:
    """Return the worst gaps of a mean and a covariance, in deviations, and of a marginal, in L1."""
    sizes = particles.std(axis=0)
    means = abs(points.mean(axis=0) - particles.mean(axis=0)) / sizes
    covariances = abs(np.cov(points.T) - np.cov(particles.T)) / np.outer(sizes, sizes)
    edges = np.quantile(particles, np.arange(1, BINS) / BINS, axis=0).T
    marginals = [
        abs(np.bincount(cuts.searchsorted(column), minlength=BINS) / len(column) - 1 / BINS).sum()
        for cuts, column in zip(edges, points.T, strict=True)
    ]
    return float(means.max()), float(covariances.max()), float(max(marginals))
