"""Nonlinear equations and coupled fields: orders, what is conserved, and how a solve ends."""

import math
import re
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import nsl
from solver import work
from solver.errors import BreakdownError, SolveError
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.cells import Cells
from solver.grids.volumes.mesh import Mesh
from solver.grids.volumes.nonlinear.system import CoupledSystem
from solver.grids.volumes.solving import solve as solve_once
from solver.grids.volumes.survey import Survey
from solver.methods import solve
from solver.problem import compile_problem, parse_problem
from solver.problem.coupling import equations, transport_of
from solver.solution import Solution
from solver.transport.invariants import field_bounds
from solver.transport.reactions import Reactions
from solver.transport.splitting import Splitting, Together
from solver.transport.step import Transport
from tests.support.solving import Solved, axes

LINE, RING = axes(x=(0, 1)), axes(periodic=True, x=(0, "2*pi"))
TORUS = axes(periodic=True, x=(0, "2*pi"), y=(0, "2*pi"))
FOUR_AXES = {"axes": [{"name": "x", "size": 4, "min": 0, "max": "2*pi", "periodic": True}]}
CLOSED = {"default": {"type": "no-flux"}}
NO_DRAWS = np.empty((1, 0))


def held(value):
    return {"type": "dirichlet", "value": value}


def single(equation, initial, end=1, boundary=CLOSED, domain=LINE, **more):
    start = {"initial": initial, "time": {"end": end}} if end else {"time": {"steady": True}}
    return {"domain": domain, "equation": equation, "boundary": boundary, **start, **more}


def manufactured_pair(domain, first, second):
    """Two waves along these coordinates, which react as a*b but for sources that make up for it."""
    waves = {"A": f"1 + exp(-t)*sin({first} - t)/2", "B": f"1 + cos({second})/2"}
    a = {"velocity": [1, 0][: len(domain["axes"])], "diffusion": 0.1}
    sources = {"a": "A*B - a*b - 0.9*(A - 1)", "b": "a*b - A*B + 0.2*(B - 1)"}
    return {
        "domain": domain,
        "definitions": waves,
        "fields": {
            "a": {"equation": a | {"source": sources["a"]}, "initial": "A", "exact": "A"},
            "b": {
                "equation": {"diffusion": 0.2, "source": sources["b"]},
                "initial": "B",
                "exact": "B",
            },
        },
        "time": {"end": 0.5},
    }


def on_even_cells(document, *shape, tolerance=1e-5):
    """Return the problem, and one solve of each field."""
    problem = compile_problem(document)
    survey, domain = Survey(problem, field_bounds(problem)), problem.domain
    mesh = Mesh.even(domain.low, domain.high, shape)
    resolution = Resolution(mesh, survey.timing, tolerance, bounds=survey.bounds)
    return problem, solve_once(problem, resolution, NO_DRAWS)


def error_on(document, *shape):
    problem, fields = on_even_cells(document, *shape)
    points = problem.domain.sample(2000, 0)
    errors = (
        solved.at(problem.end, points.numpy())[0] - each.exact(problem.end, points).numpy()
        for each, solved in zip(equations(problem), fields, strict=True)
    )
    return max(np.sqrt(np.mean(error**2)) for error in errors)


def orders(errors):
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


FRONT = "0.5 - 0.5*tanh((x - 0.3 - t/2)/0.2)"
WARMING = "sqrt(1 + t + x^2/2 + x)"
LOGARITHM = "log(2 + exp(-t/10)*sin(x))"
SMOOTH = {
    "conservative flux": single(
        {"form": "conservative", "velocity": ["u/2"], "diffusion": 0.05},
        *(FRONT, 0.5, {"default": held(FRONT)}),
        exact=FRONT,
    ),
    "advective flow": single(
        {"velocity": ["u"], "diffusion": 0.05}, FRONT, 0.5, {"default": held(FRONT)}, exact=FRONT
    ),
    "conductivity, capacity and a wall": single(
        {"diffusion": "u", "capacity": "u"},
        *(WARMING, 1, {"x-": held(WARMING), "x+": {"type": "flux", "value": "3.5 + t - u^2"}}),
        exact=WARMING,
    ),
    "gradient": single(
        {"diffusion": 0.1, "source": "sum(grad(u)^2)/10"}, LOGARITHM, 1, {}, RING, exact=LOGARITHM
    ),
    "two fields": manufactured_pair(RING, "x", "x"),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_grid_is_of_second_order(name):
    assert orders([error_on(SMOOTH[name], cells) for cells in (96, 192)])[0] > 1.75


def test_reaction_and_diffusion_in_two_axes_are_of_higher_order():
    front = "(1 + exp(x - 5*t))^-2"
    document = single({"diffusion": 1, "source": "6*u*(1 - u)"}, front, 0.5, exact=front)
    document["domain"] = axes(x=(-14, 10), y=(0, 1))
    assert orders([error_on(document, cells, 4) for cells in (48, 96)])[0] > 3.3


def test_the_jacobian_is_the_derivative_of_the_rate():
    a = {"form": "conservative", "velocity": ["a*b"], "diffusion": "0.01*(1 + b^2)"}
    walls = {"x-": held("b/2"), "x+": {"type": "transfer", "coefficient": "1 + a^2", "value": 1}}
    fields = {
        "a": {"equation": a | {"capacity": "1 + b", "decay": "b"}, "initial": 1, "boundary": walls},
        "b": {"equation": {"capacity": "1 + b", "source": "sin(a) + grad(a)[1]"}, "initial": 1},
    }
    problem = compile_problem({"domain": LINE, "fields": fields, "time": {"end": 1}})
    cells, rng = Cells(problem.domain, Mesh.even([0], [1], [12])), np.random.default_rng(0)
    system = CoupledSystem(problem, cells, NO_DRAWS, [(-math.inf, math.inf)] * 2, 1e-8)
    u, way = system.unknowns(rng.uniform(0.5, 1.5, 24)), rng.normal(size=24)
    difference = (system.rate(0, u + 1e-8 * way) - system.rate(0, u - 1e-8 * way)) / 2e-8
    assert system.jacobian(0, u) @ way == pytest.approx(difference, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("velocity", "height", "speed"),
    [("u/2", 1, 0.5), ("u/(u^2 + (1 - u)^2)", 0.5**0.5, (1 + 2**0.5) / 2)],
    ids=["Burgers", "Buckley-Leverett"],
)
def test_a_shock_has_the_right_speed_and_does_not_ring(velocity, height, speed):
    document = single({"form": "conservative", "velocity": [velocity]}, 0, 0.5, {"x-": held(1)})
    _, [solved] = on_even_cells(document, 100, tolerance=1e-3)
    u, x = solved.values[0.5][0], solved.mesh.nodes(0)
    assert np.interp(-height / 2, -u, x) == pytest.approx(speed / 2, abs=0.01)
    assert -0.03 < u.min() < u.max() < 1.03
    assert solved.masses[0.5] == pytest.approx([0.5 * (0.5 if height == 1 else 1)], rel=0.02)


def test_a_reaction_keeps_the_total_mass_and_no_field_turns_negative():
    def field(diffusion, source, initial):
        equation = {"diffusion": diffusion, "source": source}
        return {"equation": equation, "initial": initial, "boundary": CLOSED}

    fields = {
        "a": field(0.1, "-1e4*a*b", "x < 0.5"),
        "b": field(0.02, "-1e4*a*b", "2*(x > 0.5)"),
        "p": {"equation": {"source": "1e4*a*b"}, "initial": 0},
    }
    _, solved = on_even_cells({"domain": LINE, "fields": fields, "time": {"end": 1}}, 64)
    a, b, p = (each.masses[1.0][0] for each in solved)
    assert p > 0.2
    assert (a + p, b + p) == pytest.approx((0.5, 1), rel=1e-8)
    assert min(each.values[1.0].min() for each in solved[:2]) > -1e-3


def test_a_capacity_with_a_steep_isotherm_stores_all_that_enters():
    equation = {"velocity": [1], "diffusion": 0.01, "capacity": "1 + 0.5/sqrt(u + 1e-12)"}
    inlet = {"x-": {"type": "flux", "value": 1}, "x+": {"type": "neumann", "value": 0}}
    _, [solved] = on_even_cells(single(equation, 0, 1, inlet), 100, tolerance=1e-3)
    u = solved.values[1.0][0, 1:-1].clip(0)
    assert np.mean(u + np.sqrt(u)) == pytest.approx(1, abs=3e-3)


def test_a_narrow_peak_of_the_capacity_is_not_stepped_over():
    """Melting takes 5 of the 10 that are put in."""
    equation = {"source": 10, "capacity": "1 + where(abs(u - 273.15) < 1e-3, 2500, 0)"}
    _, [solved] = on_even_cells(single(equation, 270, 1, {}), 8)
    assert solved.values[1.0] == pytest.approx(275, abs=1e-4)


def logistic(start, time):
    return f"1/(1 + exp(-{time})/({start}))"


FLASH = "1e6*(t > 0.3)*(t < 0.300001)"
HEATED = {"x-": {"type": "flux", "value": FLASH}}
SPREAD = "(t > 0.31)*exp(-x^2/0.04)/sqrt(0.01*pi)"
TRAFFIC = {"form": "conservative", "velocity": ["u*(1 - u)/u"], "diffusion": 0.05}
JAM = "max(1/(1 + exp((0.5 - x)/0.05)) - 1e-4, 0)"
SEED = "1e-8*(1 + 9*x)"
KNOWN = {
    "a small seed": (single({"source": "u*(1 - u)"}, SEED, 17), logistic(SEED, "t")),
    "a seed from a source": (
        single({"source": f"(u + {SEED})*(1 - u)"}, 0, 17),
        logistic(SEED, "t"),
    ),
    "a brief reaction": (single({"source": f"{FLASH}*u^2/4"}, "1 + x"), "1/(1/(1 + x) - t/4)"),
    "a brief inflow": (single({"diffusion": "0.05 + 1e-9*u"}, 0, 0.5, HEATED), SPREAD),
    "a brief linear inflow": (single({"diffusion": 0.05}, 0, 0.5, HEATED), SPREAD),
    "a flux over u": (single(TRAFFIC, JAM, 0.2), JAM),
    "Freundlich's isotherm": (
        single({"capacity": "0.5*u^-0.5", "source": "1 + x"}, 0),
        "(t*(1 + x))^2",
    ),
    "a dead core": (
        single({"diffusion": 1, "source": "-48*sqrt(u)"}, None, 0, {"x-": held(1)}),
        "max(1 - 2*x, 0)^4",
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_grid_meets_its_tolerance_on(name):
    document, exact = KNOWN[name]
    last = Solved(document | {"exact": exact}, method="grid", tolerance=0.02).last
    assert last.converged
    assert last.snapshot["exact_error"]["relative"] < 0.02


ROBERTSON = {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}


def robertson(domain, start):
    fields = {
        name: {"equation": {"source": source}, "initial": start if name == "a" else 0}
        for name, source in ROBERTSON.items()
    }
    return {"domain": domain, "fields": fields, "time": {"end": 100}}


def robertson_from(start):
    def rates(_, u):
        back, onward, paired = 1e4 * u[1] * u[2], 0.04 * u[0], 3e7 * u[1] ** 2
        return back - onward, onward - back - paired, paired

    return solve_ivp(rates, (0, 100), [start, 0, 0], "Radau", rtol=1e-8, atol=1e-14).y[:, -1]


def test_the_grid_follows_rates_that_differ_by_1e9():
    solution = nsl.solve(robertson(LINE, "1 + x"), progress=False, method="grid", max_seconds=600)
    assert solution.converged
    found = [solution([[0.5]], quantity=name)[0] for name in ROBERTSON]
    assert found == pytest.approx(robertson_from(1.5), rel=2e-4)


def split_step(document):
    """Return the problem, the step of all its fields, and their initial conditions."""
    problem = compile_problem(document)
    transports = [Transport(transport_of(problem, f)) for f in range(len(problem.fields))]
    start = Together.of([transport.initial for transport in transports])
    return problem, Splitting(problem, transports, field_bounds(problem)).step, start


def test_the_split_step_follows_rates_that_differ_by_1e9():
    _, step, start = split_step(robertson(FOUR_AXES, 1.5) | {"solver": {"tolerance": 0.05}})
    found = step(start, 0, 100).every(torch.ones(1, 4, dtype=torch.float64))[0]
    assert found.tolist() == pytest.approx(robertson_from(1.5), rel=5e-3)


def reacting_pair(first, second):
    fields = {
        "a": {"equation": {"source": first}, "initial": "1 + sin(x[1])/2"},
        "b": {"equation": {"source": second}, "initial": 1},
    }
    return {"domain": FOUR_AXES, "fields": fields, "time": {"end": 1}}


def reacted(first, second, values):
    """Return the values after a time of 0.1, and the work for them."""
    reactions = Reactions(compile_problem(reacting_pair(first, second)), [(0, math.inf)] * 2)
    values = torch.tensor(values, dtype=torch.float64)
    with work.counting(work.Meter()) as meter:
        return reactions(values.new_zeros(len(values), 4), values, 0, 0.1).numpy(), meter.total


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e9])
def test_a_fast_exchange_is_exact_and_costs_a_few_slow_steps(rate):
    start = np.random.default_rng(0).uniform(0, 1, (4096, 2))
    found, cost = reacted(f"{rate}*(b - a) - a", f"{rate}*(a - b) - b", start)
    assert found == pytest.approx(math.exp(-0.1) * start @ np.full((2, 2), 0.5), abs=1e-6)
    assert cost < 12 * reacted("(b - a)/100", "(a - b)/100", start)[1]


@pytest.mark.parametrize(
    ("first", "second", "start", "end"),
    [
        ("1e9*(b - a^2)", "1e9*(a^2 - b)", [2, 0], [1, 1]),
        ("-1e6*a*b - 1e6*a", "-1e6*a*b", [1 + math.log(2), 2], [0, 1]),
        ("1e6*a*(1 - a)*(a - 0.6)", "a - b", [0.61, 1], [1, 1]),
        ("-1e6*a*b", "1e6*a*b", [1, 1e-6], [0, 1]),
    ],
    ids=["dimers", "competing", "bistable", "autocatalytic"],
)
def test_fast_reactions_reach_the_right_equilibrium(first, second, start, end):
    assert reacted(first, second, [start])[0][0] == pytest.approx(end, abs=1e-3)


def test_stiff_reactions_make_the_estimate_assume_first_order():
    for rate, order in ((1, 2), (1e6, 1)):
        problem = compile_problem(reacting_pair(f"{rate}*(b - a)", f"{rate}*(a - b)"))
        transports = [Transport(transport_of(problem, field)) for field in range(2)]
        assert Splitting(problem, transports, field_bounds(problem)).order == order


def test_reactions_that_the_budget_cannot_follow_end_the_solve():
    document = reacting_pair("3000*(1 + a^2*b - 4*a)", "3000*(3*a - a^2*b)")
    with pytest.raises(SolveError, match="budget ran out, because the reactions"):
        nsl.solve(document, progress=False, max_seconds=1)


def test_the_split_step_follows_a_long_growth():
    document = robertson(FOUR_AXES, 1e-8) | {"solver": {"tolerance": 0.01}}
    document["fields"] = {"a": {"equation": {"source": "a*(1 - a)"}, "initial": 1e-8}}
    _, step, start = split_step(document)
    found = step(start, 0, 18).every(torch.ones(1, 4, dtype=torch.float64))
    assert float(found) == pytest.approx(1 / (1 + 1e8 * math.exp(-18)), rel=2e-3)


def test_the_split_step_is_of_second_order():
    """The error of one step goes with the third power of its length."""
    document = manufactured_pair(TORUS, "x", "y") | {"solver": {"tolerance": 1e-6}}
    problem, step, start = split_step(document)
    points = problem.domain.sample(64, 0)

    def error(dt):
        true = torch.stack([each.exact(dt, points) for each in problem.fields], dim=1)
        return float((step(start, 0, dt).every(points) - true).abs().max())

    assert min(orders([error(dt) for dt in (0.2, 0.1, 0.05)])) > 2.7


def check_fields(solved):
    assert solved.last.converged, solved.last.warnings
    for name, own in solved.last.snapshot["fields"].items():
        true, estimated = own["exact_error"]["relative"], own["estimated_error"]["relative"]
        assert true / 2 <= estimated <= solved.problem.settings.tolerance, name


def test_a_pair_in_four_axes_is_solved_and_resumes():
    document = manufactured_pair(FOUR_AXES, "x[1]", "x[2]")
    document["fields"]["a"]["equation"]["velocity"] = [1]
    solved = Solved(document, tolerance=0.02)
    check_fields(solved)
    assert solved.last.settings["reactions"] == "split"
    *_, last = solve(solved.problem, resume=solved.steps[:-1])
    assert last.converged
    assert last.snapshot["exact_error"]["relative"] < 0.02
    points, anchor = solved.problem.domain.sample(256, 0), solved.steps[0]
    between = Solution.of(solved.problem, anchor.network, 0.0, 0.05, "b")(points)
    assert (between - solved.problem.fields[1].exact(0.05, points)).abs().max() < 0.03


@pytest.mark.parametrize("method", ["grid", "nsl"])
def test_a_pair_on_a_line_is_solved_and_resumes(method):
    solved = Solved(manufactured_pair(RING, "x", "x"), method=method, tolerance=0.01)
    check_fields(solved)
    [last] = solve(solved.problem, resume=solved.steps[:-1])
    assert last.converged
    assert last.snapshot["exact_error"]["relative"] < 0.01


def test_a_steady_state_with_a_parameter_knows_its_error():
    document = single({"diffusion": "exp(k*u)"}, None, 0, {"x-": held(0), "x+": held(1)})
    document["parameters"] = [{"name": "k", "min": 0.5, "max": 2}]
    Solved(document | {"exact": "log(1 + x*(exp(k) - 1))/k"}, method="grid", tolerance=3e-3).check()


def breakdown(document, **settings):
    with pytest.raises(BreakdownError) as caught:
        nsl.solve(document, progress=False, tolerance=0.02, max_seconds=600, **settings)
    return caught.value


@pytest.mark.parametrize(
    ("equation", "cause", "time"),
    [
        ({"source": "u^2"}, "blows up", 0.5),
        ({"diffusion": "1e-4*(3 - u)", "source": 2}, "diffusion of u turns negative", 0.5),
        ({"source": "where(u > 2.5, -1, 1)"}, "stalls", 0.5),
        ({"capacity": "3 - u", "source": 1}, "capacity of u falls to 0", 0.5),
    ],
)
def test_a_breakdown_has_a_time_a_place_and_a_cause(equation, cause, time):
    failure = breakdown(single(equation, "1 + x"), method="grid")
    assert cause in str(failure)
    assert failure.time == pytest.approx(time, abs=0.03)
    assert float(re.search(r"x = ([\d.]+)", str(failure))[1]) > 0.9
    assert 0.4 < failure.solution.saved_times[-1] < time
    assert failure.solution([[0.5]], 0) == pytest.approx([1.5], abs=1e-3)


@pytest.mark.parametrize(
    ("source", "boundary", "cause"),
    [
        ("5*exp(u)", {"default": held(0)}, "No steady state"),
        ("u*(1 - u)*(u - 0.4)", CLOSED, "more than one steady state"),
    ],
)
def test_no_steady_state_or_many_is_a_failure(source, boundary, cause):
    assert cause in str(breakdown(single({"diffusion": 1, "source": source}, None, 0, boundary)))


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"initial": "u"}, "/initial", "not known yet"),
        ({"initial": 0, "equation__source": "u*log(u)"}, "/equation/source", "its initial value"),
        ({"equation__velocity": ["grad(u)[1]", 0]}, "/equation", "'source' only"),
        ({"equation__source": "u^2", "solver__method": "pinn"}, "/solver/method", "method 'nsl'"),
        ({"equation__source": "u^2", "level_set": True}, "/level_set", "linear"),
        ({"fields": {"a": {}}, "equation__form": "backward"}, "/equation", "takes the place"),
        ({"fields": {"a": {"equation": {"form": "backward"}}}}, "/fields/a/equation/form", "form"),
        (
            {"domain": FOUR_AXES, "initial": 1, "equation": {"diffusion": "u"}},
            *("/equation/diffusion", "more than 3 axes"),
        ),
    ],
)
def test_what_is_not_built_is_refused_with_the_reason(faults, changes, pointer, words):
    assert words in faults(**changes)[pointer]


def test_a_fault_in_a_field_points_into_that_field():
    document = robertson(LINE, 1)
    document["fields"]["b"]["equation"]["diffusion"] = -1
    with pytest.raises(nsl.InvalidInputError) as caught:
        parse_problem(document)
    assert [fault.pointer for fault in caught.value.faults] == ["/fields/b/equation/diffusion"]
