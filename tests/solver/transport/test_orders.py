"""Orders in time against manufactured solutions, with a polynomial in the network's place."""

import itertools
import math

import numpy as np
import pytest
import sympy
import torch

from solver.problem import parse_problem
from solver.transport.rules import diffusion_rule
from solver.transport.step import Transport
from tests.support.solving import axes

t, x, y = sympy.symbols("t x y")


def manufactured(u, velocity, diffusion, kind, decay=0, form="advective", disk=False):
    """Return the problem on [-1, 1]^d, or on the unit disk, whose solution is u."""
    space = [x, y][: len(velocity)]
    a, d = sympy.Matrix(velocity), sympy.Matrix(diffusion)
    gradient = sympy.Matrix([u.diff(s) for s in space])
    flux = a * u - d * gradient
    source = u.diff(t) + sum(flux[i].diff(s) for i, s in enumerate(space)) + decay * u
    if form == "advective":
        source -= u * sum(a[i].diff(s) for i, s in enumerate(space))
    normals = {"wall": sympy.Matrix(space)}
    if not disk:
        sides = itertools.product(enumerate(space), [("-", -1), ("+", 1)])
        normals = {f"{s}{n}": sign * sympy.eye(len(space))[:, i] for (i, s), (n, sign) in sides}
    values = {
        "dirichlet": lambda n: {"value": str(u)},
        "neumann": lambda n: {"value": str(gradient.dot(n))},
        "robin": lambda n: {"value": str(gradient.dot(n) + (2 + t) * u), "coefficient": "2 + t"},
        "no-flux": lambda n: {},
    }[kind]
    entries = [[str(entry) for entry in row] for row in d.tolist()]
    return {
        "domain": axes(**{str(s): (-1, 1) for s in space})
        | ({"inside": "1 - x^2 - y^2"} if disk else {}),
        "equation": {
            "form": form,
            "velocity": [str(component) for component in a],
            "diffusion": entries
            if not d.is_diagonal()
            else [row[i] for i, row in enumerate(entries)],
            "decay": str(decay),
            "source": str(source),
        },
        "initial": str(u),
        "exact": str(u),
        "boundary": {name: {"type": kind, **values(n)} for name, n in normals.items()},
        "time": {"end": 0.5},
        "solver": {"tolerance": 1e-4},
    }


def error(document, steps, degree=12):
    problem = parse_problem(document)
    transport, dimension = Transport(problem), problem.domain.dimension
    points = problem.domain.sample(256 * dimension, seed=1)
    powers = [p for p in itertools.product(range(degree + 1), repeat=dimension) if sum(p) <= degree]

    def basis(at):
        waves = torch.cos(at.clamp(-1, 1).acos()[..., None] * torch.arange(degree + 1))
        return math.prod(waves[:, i, list(p)] for i, p in enumerate(zip(*powers, strict=True)))

    projection = torch.linalg.pinv(basis(points))
    field = transport.initial
    for start, stop in itertools.pairwise(np.linspace(0, problem.end, steps + 1).tolist()):
        weights = projection @ transport.step(field, start, stop)(points)
        field = lambda at, weights=weights: basis(at) @ weights  # noqa: E731
    return float((field(points) - problem.exact(problem.end, points)).square().mean().sqrt())


def order(document, steps=6, **options):
    coarse, fine = error(document, steps, **options), error(document, 2 * steps, **options)
    return math.log2(coarse / fine), fine


LINE = sympy.sin(2 * x + 3 * t) + x * t
PLANE = sympy.sin(x + y / 2 + 2 * t) + x * y * t
TENTH = sympy.Rational(1, 10)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("speed", [0, 0.5])
def test_each_condition_with_values_that_vary_in_time(kind, speed):
    measured, fine = order(manufactured(LINE, [speed], [[TENTH]], kind))
    assert measured > 1.4
    assert fine < 3e-3


@pytest.mark.parametrize(
    "terms",
    [
        {"velocity": [(1 - x**2) * sympy.cos(t)], "diffusion": [[TENTH]]},
        {"velocity": [1 - x**2], "diffusion": [[TENTH]], "form": "conservative"},
        {"velocity": [0], "diffusion": [[TENTH]], "decay": 1 + x + t},
        {"velocity": [0], "diffusion": [[TENTH * (2 + x) * (1 + t)]]},
    ],
    ids=["velocity", "conservative", "decay", "diffusion"],
)
def test_each_term_that_varies(terms):
    measured, fine = order(manufactured(LINE, kind="dirichlet", **terms))
    assert measured > 1.6
    assert fine < 3e-3


@pytest.mark.parametrize(
    "diffusion",
    [[[TENTH, 0], [0, 0]], [[TENTH, TENTH / 2], [TENTH / 2, TENTH]]],
    ids=["one-direction", "matrix"],
)
def test_anisotropic_diffusion(diffusion):
    document = manufactured(PLANE, [0.3, 0], diffusion, "dirichlet")
    coarse, fine = error(document, 2, degree=8), error(document, 16, degree=8)
    # Corners cost half an order.
    assert math.log2(coarse / fine) / 3 > 1.4
    assert fine < 1e-4


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
def test_a_curved_wall(kind):
    document = manufactured(PLANE, [-y, x], sympy.eye(2) * TENTH, kind, disk=True)
    measured, fine = order(document, 4, degree=8)
    assert measured > 1.3
    assert fine < 5e-3


def test_no_flux_against_a_flow():
    u = sympy.exp(2 * x) * (1 + sympy.cos(sympy.pi * x) * sympy.sin(2 * t) / 2) / 4
    document = manufactured(u, [2 * TENTH], [[TENTH]], "no-flux", form="conservative")
    measured, fine = order(document, degree=16)
    assert measured > 1.4
    assert fine < 3e-3


def test_no_flux_follows_the_conormal():
    # Away from the faces y = +-1, which the Dirichlet data hold, u has no flux across x.
    u = sympy.sin(y - x / 2 + t)
    document = manufactured(u, [0, 0], [[TENTH, TENTH / 2], [TENTH / 2, TENTH]], "dirichlet")
    document["boundary"] |= {"x-": {"type": "no-flux"}, "x+": {"type": "no-flux"}}
    assert error(document, 8, degree=8) < 1e-3


@pytest.mark.parametrize("peclet", [5, 50, 5000])
def test_a_steady_boundary_layer_stays(peclet):
    layer = f"(1 - exp({peclet}*(x - 1))) / (1 - exp(-{peclet}))"
    problem = parse_problem(
        {
            "domain": axes(x=(0, 1)),
            "equation": {"velocity": [1], "diffusion": 1 / peclet},
            "initial": layer,
            "boundary": {"default": {"type": "dirichlet", "value": "1 - x"}},
            "time": {"end": 1},
        }
    )
    transport = Transport(problem)
    points = 1 - torch.logspace(-6, 0, 200, dtype=torch.float64)[:, None]
    stepped = transport.step(transport.initial, 0.0, 0.05)(points)
    assert (stepped - transport.initial(points)).abs().max() < 1e-4


@pytest.mark.parametrize(("rule", "expected"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("dimension", [3, 8])
def test_the_order_of_each_diffusion_rule(rule, expected, dimension):
    names = [f"x{i}" for i in range(dimension)]
    transport = Transport(
        parse_problem(
            {
                "domain": axes(periodic=True, **dict.fromkeys(names, (-1, 1))),
                "equation": {"velocity": [1] * dimension, "diffusion": 0.1},
                "initial": f"cos(pi*({' + '.join(names)}))",
                "time": {"end": 1},
                "solver": {"diffusion_order": rule},
            }
        )
    )
    end = 1 / (0.1 * math.pi**2 * dimension)

    def missed(steps):
        # A plane wave keeps its shape, so one step's factor gives that of all.
        crest = torch.full((1, dimension), end / steps, dtype=torch.float64)
        return abs(transport.step(transport.initial, 0.0, end / steps)(crest) ** steps - 1 / math.e)

    assert math.log2(missed(16) / missed(32)) == pytest.approx(expected, abs=0.1)


def test_splitting_is_of_second_order_where_the_flow_and_a_matrix_vary():
    u = sympy.exp(-6 * (x - t / 4) ** 2 - 8 * y**2)
    diffusion = sympy.Matrix([[2 + y, x / 2], [x / 2, 2 + x * t]]) / 50
    problem = parse_problem(manufactured(u, [y**2, sympy.sin(2 * x)], diffusion, "dirichlet"))
    points = 0.3 * problem.domain.sample(64, seed=0)

    def local(dt):
        values = Transport(problem).step(lambda at: problem.exact(0.2, at), 0.2, 0.2 + dt)(points)
        return float((values - problem.exact(0.2 + dt, points)).abs().max())

    assert math.log2(local(0.04) / local(0.02)) == pytest.approx(3, abs=0.25)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 9, 16, 32])
def test_second_order_rules_match_gaussian_moments_to_degree_five(dimension):
    nodes, weights = diffusion_rule(dimension, 2)
    directions = np.random.default_rng(0).normal(size=(dimension, 20))
    along = nodes @ (directions / np.linalg.norm(directions, axis=0))
    assert weights.min() > 0
    for power, moment in enumerate([1, 0, 1, 0, 3, 0]):
        assert weights @ along**power == pytest.approx(np.full(20, moment), abs=1e-4)
