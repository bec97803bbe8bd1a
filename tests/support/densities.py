"""Densities that are built from formulas, so that queries can be judged without a solve."""

import math
from dataclasses import replace

import numpy as np
import torch

from app.queries.archive import Archive
from app.queries.results import metrics_of
from nsl.held import HeldResults
from nsl.solution import Solution
from solver.densities.chart import Chart
from solver.densities.density import REACH, Density, Stage
from solver.densities.head import Head, Units
from solver.networks.polynomials import Polynomial, up_to
from solver.problem import compile_problem
from solver.sampling.gaussians import Gaussians
from solver.solution.density_files import saved_densities
from solver.steps import Step
from solver.tensors import Random

OPEN = {"min": "-inf", "max": "inf"}
TIMES = [0.0, 0.25, 0.5, 0.75, 1.0]


def drifting(size=3):
    """A standard Gaussian of mass 2, whose centre moves at the speed c along every column."""
    return {
        "name": "Drifting cloud",
        "domain": {"axes": [{"name": "x", "size": size, **OPEN}]},
        "parameters": [{"name": "c", "min": 1, "max": 3}],
        "definitions": {"r2": "sum((x - c*t)^2)"},
        "equation": {"form": "fokker-planck", "drift": ["c"], "noise": 0},
        "initial": f"2*exp(-sum(x^2)/2) / (2*pi)^({size}/2)",
        "time": {"end": 1, "save": [0.5]},
    }


def drifting_log(points, time):
    x, c = points[:, :-1], points[:, -1:]
    return math.log(2) - ((x - c * time) ** 2 + math.log(2 * math.pi)).sum(axis=1) / 2


def drifting_densities(size=3):
    domain = compile_problem(drifting(size)).domain
    s = 2 * Random(0).uniform(32, 2) - 1
    level = math.log(2) - size * math.log(2 * math.pi) / 2
    rest = torch.cat([torch.eye(size).flatten().double(), s.new_tensor([level])]).expand(32, -1)

    def density(start, stop):
        moved = (2 + s[:, 1:]) * (start + (stop - start) * (s[:, :1] + 1) / 2)
        rows = torch.cat([moved.expand(-1, size), rest], dim=1)
        frame = Polynomial.fitted(up_to(2, [0, 1]), s, rows)
        return Density(Chart(domain), start, stop, frame, s.new_zeros(0))

    return [density(start, stop) for start, stop in zip([0.0, *TIMES], TIMES, strict=False)]


def steady(axes, **changes):
    equation = {"form": "fokker-planck", "drift": [f"-{axis['name']}" for axis in axes], "noise": 1}
    return {"domain": {"axes": axes}, "equation": equation, "time": {"steady": True}, **changes}


def standard(document, width=1.5, margin=30.0):
    """exp(-|z|^2/2) in the chart's own coordinates, under a round envelope."""
    chart = Chart.of(compile_problem(document))
    e, v = len(chart.sources), 1 + len(chart.domain.names) - chart.domain.dimension
    row = torch.cat([torch.zeros(e), torch.eye(e).flatten(), torch.zeros(1)]).double()
    frame = replace(Polynomial.zero([{}], v, 0, row), coefficients=row[None])
    factors = width * torch.eye(v + e).to(row)[None, None]
    envelope = Gaussians(row.new_zeros(1, 1), row.new_zeros(1, 1, v + e), factors)
    spreads = row.new_full((len(chart.angles),), 0.4)
    return Density(chart, 0.0, 0.0, frame, spreads, envelope=envelope, margin=margin)


def wells(size, width=1.5):
    """The problem and the density of exp(x^2 - x^4/2) along each of some columns."""
    document = steady([{"name": "x", "size": size, **OPEN}], name="Double wells")
    density = standard(document, width, margin=30.0 + 2 * size)
    units = Units("ridge", torch.eye(size, size + 2).double())
    i, j = torch.triu_indices(size, size)
    outputs = [torch.zeros(2 * size + 2), torch.full((size,), -12), torch.zeros(5 * size)]
    coefficients = torch.cat([*outputs, 1.5 * (i == j)]).double()[None]
    head = Head(size, (units,), replace(density.frame, coefficients=coefficients))
    return document, replace(density, head=head)


def well(x):
    """The marginal of each column of `wells`, with mass 1."""
    return np.exp(x**2 - x**4 / 2) / WELL_MASS


LINE = np.linspace(-4, 4, 8001)
WELL_MASS = np.trapezoid(np.exp(LINE**2 - LINE**4 / 2), LINE)


def two_peaks():
    """The problem and the density of two Gaussians, whose masses are 1 and 3."""
    document = steady([{"name": "x", "size": 2, **OPEN}], parameters=drifting()["parameters"])
    plain = replace(standard(document), envelope=None)

    def term(centre, whitening, mass):
        level = math.log(mass * abs(np.linalg.det(whitening)) / (2 * math.pi))
        row = torch.tensor([[*centre, *np.ravel(whitening), level]])
        return replace(plain, frame=replace(plain.frame, coefficients=row))

    other = term([30.0, 1.0], [[1.0, 1.0], [2.0, -2.0]], 3)
    return document, replace(term([-2.0, 0.0], [[2.0, 0.0], [0.0, 1.0]], 1), others=(other,))


def bent():
    """The problem and the densities of a cloud in which y gains 20 t x^2, far thinner than long."""
    document = {
        "domain": {"axes": [{"name": "x", **OPEN}, {"name": "y", **OPEN}]},
        "equation": {"form": "fokker-planck", "drift": [0, "20*x^2"], "noise": 0},
        "initial": "exp(-(x^2 + y^2)/2)",
        "time": {"end": 1},
    }
    first = replace(standard(document), envelope=None)
    near = 2 * Random(0).uniform(16, 2) - 1
    moves = torch.nn.functional.pad(-20 * (REACH * near[:, :1]) ** 2, (1, 1))
    stage = Stage(Polynomial.fitted(up_to(2, [0, 1]), near, moves), first, 2)
    return document, [first, replace(first, stop=1.0, stage=stage)]


def tangled():
    """A problem, and densities with every part that one can have. They solve nothing."""
    axes = [
        {"name": "a", "min": 0, "max": "2*pi", "periodic": True},
        {"name": "s", "min": 0, "max": "inf"},
        {"name": "p", "min": 0, "max": 1},
        {"name": "n", "min": "-inf", "max": 2},
        {"name": "w", "min": -1, "max": 1},
    ]
    document = {
        "domain": {"axes": axes},
        "parameters": [{"name": "c", "min": 1, "max": 2}],
        "equation": {"form": "fokker-planck", "drift": ["c", 0, 0, 0, 0], "noise": 0},
        "boundary": {"w-": {"type": "no-flux"}, "w+": {"type": "no-flux"}},
        "initial": "(2 + cos(a/2)) * s*p*exp(n - c*s)",
        "time": {"end": 1, "save": [0.5]},
    }
    plain, rng = standard(document, margin=9.0), Random(1)

    def noisy(terms, variables, outputs, size):
        blank = Polynomial.zero(terms, variables, outputs, plain.radial_spreads)
        return replace(blank, coefficients=size * rng.normal(len(terms), outputs))

    frame = noisy(up_to(3, [0, 1]), 2, 43, 0.02)
    frame.coefficients[0] += plain.frame.coefficients[0]
    layers = (("square", 2, 9), ("softplus", 4, 11), ("ridge", 2, 9))
    units = tuple(Units(kind, 0.3 * rng.normal(*shape)) for kind, *shape in layers)
    head = Head(6, units, noisy(up_to(2, [0, 1]), 2, 9 + 2 + 4 + 14 + 21, 0.03))
    envelope = plain.envelope.widened(1.0, 0.2, 2.0)
    envelope = replace(envelope, means=0.2 * rng.normal(1, 2, 8))
    fitted = replace(plain, stop=0.5, frame=frame, head=head, envelope=envelope)
    stage = Stage(noisy(up_to(2, range(7)), 7, 6, 0.002), fitted, 4)
    return document, [plain, fitted, replace(fitted, start=0.5, stop=1.0, head=None, stage=stage)]


def steps_of(document, densities):
    saved = compile_problem(document).saved_times

    def step(index, density):
        time = density.stop
        errors = {"estimated_error": {"rms": None, "max": None, "relative": 1e-4, "method": ""}}
        snapshot = {"time": time, **errors, "exact_error": None, "mass": 1, "min": 0, "max": 1}
        content, snapshot = saved_densities([density]), snapshot if time in saved else None
        return Step(
            index, time, content, True, {}, snapshot, {"tolerance": 1e-3}, 0.0, converged=True
        )

    return [step(*each) for each in enumerate(densities)]


def held(document, densities):
    """As `nsl.solve` would return them."""
    problem, steps = compile_problem(document), steps_of(document, densities)
    networks = {step.time: step.network for step in steps}
    times = list(problem.saved_times)
    return Solution(HeldResults(Archive(problem, networks, times, True, metrics_of(steps), [])))


def open_axis(name, **changes):
    return {"name": name, **OPEN, **changes}


def fokker_planck(axes, drift, noise, initial=None, end=1, **others):
    """Write a problem. It is steady if it has no initial density."""
    return {
        "domain": {"axes": axes},
        "equation": {"form": "fokker-planck", "drift": drift, "noise": noise},
        "time": {"steady": True} if initial is None else {"end": end},
        **({} if initial is None else {"initial": initial}),
        **others,
    }
