"""Densities of every kind are solved, and their error is known."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, special

from solver.densities.density import Density
from solver.densities.reading import log_density
from solver.densities.residual import Residual
from solver.errors import SolveError
from solver.methods import solve
from solver.methods.densities import estimator, fitting
from solver.networks.polynomials import Polynomial
from solver.problem import parse_problem
from solver.solution.density_files import loaded_densities
from tests.support.densities import fokker_planck, open_axis

X, Y, PAIR = open_axis("x"), open_axis("y"), open_axis("x", size=2)
WALLS = {"default": {"type": "no-flux"}}
WELL = "exp(2*x^2 - x^4 + 0.4*x)"
WELL_MASS = integrate.quad(lambda x: math.exp(2 * x**2 - x**4 + 0.4 * x), -5, 5)[0]


@pytest.fixture(scope="module", autouse=True)
def _quick_estimates():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "PARTICLES", 96)
        patch.setattr(estimator, "DRAWS", 32)
        yield


def solved(document, tolerance=0.03, resume=()):
    """The clock stands still, so a slow machine changes nothing."""
    settings = {"tolerance": tolerance, "max_seconds": 3, "points": 2048}
    problem = parse_problem(document | {"solver": settings})
    return problem, solve(problem, resume=list(resume), clock=lambda: 0.0)


def values_of(problem, step, points):
    (density,) = loaded_densities(step.network, problem.domain, "cpu")
    return log_density(density, torch.from_numpy(points), step.time).exp().numpy()


def check(document, points, tolerance, scheme):
    """Measure on an even lattice, which shares nothing with the solver's particles."""
    problem, steps = solved(document, tolerance)
    *_, last = steps
    served = values_of(problem, last, points)
    truth = problem.exact(last.time, torch.from_numpy(points)).numpy()
    error = abs(served - truth).sum() / truth.sum()
    assert (last.converged, last.settings["scheme"]) == (True, scheme), last.warnings
    assert error <= tolerance
    assert error / 3 <= last.snapshot["estimated_error"]["relative"] <= 5 * error + tolerance / 3


def lattice(*ranges):
    count = round(40_000 ** (1 / len(ranges)))
    lines = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in ranges]
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(ranges))


def normal(x, mean, variance):
    return f"exp(-({x} - ({mean}))^2/(2*({variance})))/sqrt(2*pi*({variance}))"


def relaxing(mean, variance):
    return normal("x", f"{mean}*exp(-t)", f"{variance}*exp(-2*t) + (1 - exp(-2*t))/2")


def at_the_start(axes, drift, noise, exact, **others):
    """Write a problem whose initial density is the exact one."""
    return fokker_planck(axes, drift, noise, "u", definitions={"u": exact}, exact="u", **others)


LINEAR = {
    "a mixture": (
        at_the_start([X], ["-x"], 1, f"3*{relaxing(-2, 0.01)} + {relaxing(4, 0.3)}"),
        [(-5, 6)],
    ),
    "parameters, and coefficients that change in time": (
        at_the_start(
            [X],
            ["c*cos(t)"],
            "sqrt(2*t)",
            normal("x", "c*sin(t)", "0.1 + t^2"),
            parameters=[{"name": "c", "min": 1, "max": 3}],
        ),
        [(-6, 9), (1, 3)],
    ),
    "a kick that takes a ten-thousandth of the time": (
        at_the_start(
            [X],
            ["1e4*(abs(t - 0.537) < 5e-5)"],
            1,
            normal("x", "t > 0.537", "1 + t"),
        ),
        [(-7, 8)],
    ),
    "tiny units, far from the origin": (
        at_the_start([X], [1e-9], 1e-9, normal("x", "1e-3 + 1e-9*t", "1e-18*(1 + t)")),
        [(1e-3 - 1e-8, 1e-3 + 1e-8)],
    ),
    "steady, with noise on the velocity alone": (
        fokker_planck([X, Y], ["y", "-x - y/2"], [0, 1], exact="exp(-(x^2 + y^2)/2)/(2*pi)"),
        [(-6, 6), (-6, 6)],
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_gaussians_under_linear_dynamics_are_exact(name):
    document, ranges = LINEAR[name]
    check(document, lattice(*ranges), 1e-4, "moments")


SKEWED = "2*{}*(1 + erf(3*x/sqrt(2*(1 + t/4)*(1 + 2.5*t))))/2".format(normal("x", 0, "1 + t/4"))
BY_PATHS = {
    "skewed": (at_the_start([X], [0], 0.5, SKEWED), [(-4, 6)]),
    "a price with a parameter, whose noise varies": (
        at_the_start(
            [open_axis("x", min=0)],
            ["r*x"],
            ["0.3*x"],
            normal("log(x/100)", "(r - 0.045)*t", "0.01 + 0.09*t") + "/x",
            parameters=[{"name": "r", "min": 0, "max": 0.1}],
        ),
        [(0, 400), (0, 0.1)],
    ),
    "periodic": (
        at_the_start(
            [{"name": "x", "min": 0, "max": "2*pi", "periodic": True}],
            [1],
            1,
            "1 + 0.8*cos(x - t)*exp(-t/2)",
        ),
        [(0, 2 * math.pi)],
    ),
    "between walls": (
        at_the_start(
            [{"name": "x", "min": 0, "max": 1}],
            [0],
            0.5,
            "1 + 0.8*cos(pi*x)*exp(-pi^2*t/8)",
            end=0.3,
            boundary=WALLS,
        ),
        [(0, 1)],
    ),
    "steady, in two unequal wells": (
        fokker_planck([X], ["2*x - 2*x^3 + 0.2"], 1, exact=f"{WELL}/{WELL_MASS}"),
        [(-3, 3)],
    ),
}


@pytest.mark.parametrize("name", BY_PATHS)
def test_paths_carry_other_densities(name):
    document, ranges = BY_PATHS[name]
    check(document, lattice(*ranges), 0.03, "paths")


def test_a_cloud_with_no_noise_bends():
    document = at_the_start([X, Y], [0, "5*x^2"], 0, "exp(-(x^2 + (y - 5*t*x^2)^2)/2)")
    check(document, lattice((-4, 4), (-4, 84)), 3e-3, "stages")


SPLITTING = fokker_planck([X], ["x - x^3"], 0.5, "exp(-x^2/0.2)", end=1.5)


@pytest.fixture(scope="module")
def splitting():
    return list(solved(SPLITTING)[1])


def test_the_tails_decay_everywhere(splitting):
    last, far = splitting[-1], np.array([[-1e300], [-1e6], [-30], [-8], [8], [30], [1e6], [1e300]])
    values = values_of(parse_problem(SPLITTING), last, far)
    assert last.converged
    assert ((values >= 0) & (values < 1e-6)).all()


def test_a_seed_repeats_a_solve_and_a_resumed_one_is_the_same(splitting):
    assert len(splitting) > 2
    first = list(itertools.islice(solved(SPLITTING)[1], 2))
    again = [*first, *solved(SPLITTING, resume=first)[1]]
    assert [step.network for step in again] == [step.network for step in splitting]
    assert again[-1].snapshot == splitting[-1].snapshot


def without_a_peak(density):
    envelope = density.envelope
    kept = envelope.log_shares.where(envelope.means[..., -1] > 0, -50.0)
    return replace(density, envelope=replace(envelope, log_shares=kept.log_softmax(dim=1)))


def with_another_peak(density):
    """A tenth of the mass more, where no particle is."""
    row = torch.tensor([[3.0, 10.0, math.log(0.08 * 10 / math.sqrt(2 * math.pi))]]).double()
    frame = replace(Polynomial.zero([{}], 1, 3, row), coefficients=row)
    peak = Density(density.chart, density.start, density.stop, frame, density.radial_spreads)
    return replace(density, others=(peak,), margin=math.inf)


@pytest.mark.parametrize(("spoil", "least"), [(without_a_peak, 0.25), (with_another_peak, 0.05)])
def test_a_missed_or_an_invented_peak_never_converges(monkeypatch, splitting, spoil, least):
    monkeypatch.setattr(fitting, "with_mass", lambda density, *_: spoil(density))
    monkeypatch.setattr("solver.methods.controller.MAX_REFITS", 0)
    (last,) = solved(SPLITTING, resume=splitting[:-1])[1]
    assert last.converged is False
    assert last.snapshot["estimated_error"]["relative"] > least


def test_heavy_tails_that_no_particle_reaches_count_as_error():
    problem, steps = solved(fokker_planck([X], ["-x"], 1, "1/(1 + x^2)", end=0.1), 0.2)
    *_, last = steps
    x = np.tan(lattice((-math.pi / 2, math.pi / 2)))
    truth = math.pi * special.voigt_profile(
        x[:, 0], ((1 - math.exp(-0.2)) / 2) ** 0.5, math.exp(-0.1)
    )
    error = (abs(values_of(problem, last, x) - truth) * (1 + x[:, 0] ** 2)).mean()
    assert last.snapshot["estimated_error"]["relative"] > error / 2
    assert "heavy tails" in last.warnings[0]


def test_particles_tell_when_the_residual_itself_misleads(monkeypatch):
    """With a wrong equation, the fit and the backward paths agree with each other."""
    true = Residual.__call__

    def tilted(self, t, points):
        local = true(self, t, points)
        return local._replace(residual=local.residual + (points[:, 0] - 1).tanh())

    monkeypatch.setattr(Residual, "__call__", tilted)
    monkeypatch.setattr("solver.methods.controller.MAX_REFITS", 0)
    *_, last = solved(BY_PATHS["skewed"][0], 0.05)[1]
    assert last.converged is False
    assert last.snapshot["estimated_error"]["method"] == "particle counts"


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        (fokker_planck([open_axis("x", min=0)], [0], 1, "exp(-(x - 0.5)^2*8)"), "the face 'x-'"),
        (fokker_planck([X], ["x"], 1), "no steady density"),
        (fokker_planck([X], ["x^3"], 0.1, "exp(-x^2)", end=3), "run away|strides as short"),
    ],
)
def test_a_problem_with_no_answer_fails_with_the_reason(document, reason):
    with pytest.raises(SolveError, match=reason):
        list(solved(document, 0.1)[1])
