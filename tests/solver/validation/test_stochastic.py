"""Vectors, open axes and the stochastic forms: what is accepted, and what is refused."""

import math

import numpy as np
import pytest
import torch

from solver.errors import InvalidInputError
from solver.problem import parse_problem
from tests.support.vectors import OPEN, density

STOP, REFLECT = {"type": "dirichlet", "value": 0}, {"type": "no-flux"}
STEADY = {"time": {"steady": True}, "initial": None, "terminal": None}
HALF = [{"name": "x", "size": 4, "min": 0, "max": "inf"}]
LARGE = np.random.default_rng(0).normal(size=(256, 256)).tolist()
WIDE = {
    "domain__axes": [{"name": "x", "size": 256, **OPEN}],
    "parameters": [],
    "definitions": {"Q": LARGE},
}


def backward(**changes):
    own = {"equation__form": "backward", "domain__interest": {"x": [1, 2]}, "terminal": "x @ x"}
    return density(**own | {"initial": None} | changes)


def faults(document):
    with pytest.raises(InvalidInputError) as caught:
        parse_problem(document)
    return {fault.pointer: fault.detail for fault in caught.value.faults}


def axis(**fields):
    return {"domain__axes": [{"name": "x", "size": 4, **OPEN, **fields}]}


REFUSED = [
    (
        density(initial="sum(x*v)", definitions__v=[1, 2]),
        "/initial",
        "vector of 4 meets a vector of 2",
    ),
    (density(initial="exp(-x^2)"), "/initial", "a vector of 4, not a scalar"),
    (density(initial="sum(A*x)"), "/initial", "4 x 4 matrix meets a vector of 4"),
    (density(initial="v @ A", definitions__v=[1, 2]), "/initial", "vector of 2 by a 4 x 4 matrix"),
    (density(initial="c @ x"), "/initial", "write '*'"),
    (density(initial="x[0]"), "/initial", "no entry 0 at position 2"),
    (density(initial="x[c]"), "/initial", "constant whole number"),
    (density(initial="x[1"), "/initial", "Unclosed '['"),
    (density(initial="c[1]"), "/initial", "scalar has no entries"),
    (density(initial="sum([1, 2])"), "/initial", "under 'definitions'"),
    (density(initial="sum(A)"), "/initial", "4 x 4 matrix"),
    (density(initial="sum(x, x)"), "/initial", "2 arguments"),
    (density(initial="shift(x, 0.5)[1]"), "/initial", "whole number"),
    (density(initial="x1"), "/initial", "Write x[1]"),
    (density(definitions__M=[[1, 2], [3]]), "/definitions/M/1", "1 entry, and the first has 2"),
    (density(definitions__M=[1, [3]]), "/definitions/M/1", "Give a number"),
    (density(definitions__M=["A"]), "/definitions/M/0", "4 x 4 matrix"),
    (density(definitions__M=["M[1]"]), "/definitions/M", "cycle"),
    (density(definitions__M="1/w"), "/definitions/M", "An entry of this formula comes to inf"),
    (density(equation__drift=["A"]), "/equation/drift/0", "but 'x' is a vector of 4"),
    (density(equation__drift=[1, 2]), "/equation/drift", "Give one for each of: x"),
    (density(equation__noise=[[1], [2]]), "/equation/noise", "2 rows"),
    (density(equation__noise="v", definitions__v=[1, 2]), "/equation/noise", "matrix of 4 rows"),
    (density(**axis(size=257)), "/domain/axes/0/size", "at most 256"),
    (density(**axis(size=256)), "/parameters/0", "257 columns"),
    (density(**axis(min=[0, 1])), "/domain/axes/0/min", "has the size 4"),
    (density(**axis(min=[0, 0, 2, 0], max=1)), "/domain/axes/0/max", "for x[3]"),
    (density(**axis(min=0, periodic=True)), "/domain/axes/0/max", "cannot be open"),
    (density(parameters=[{"name": "c", "min": 0, "max": "inf"}]), "/parameters/0/max", "finite"),
    (density(equation__velocity=[1]), "/equation/velocity", "'drift'"),
    (density(equation__diffusion=1), "/equation/diffusion", "sqrt(2*D)"),
    (density(equation__decay=1), "/equation/decay", "keeps its mass"),
    (density(terminal=1), "/terminal", "'initial'"),
    (density(solver={"method": "grid"}), "/solver/method", "'nsl'"),
    (density(solver={"direction": "forward"}), "/solver/direction", "Remove it"),
    (density(boundary={"x-": REFLECT}), "/boundary/x-", "open end"),
    (density(boundary={"default": REFLECT}), "/boundary/default", "open end"),
    (density(domain__axes=HALF, boundary={"x-": STOP}), "/boundary/x-/type", "'no-flux'"),
    (density(equation__correlation=-0.5), "/equation/correlation", "at least -0.3333"),
    (density(equation__correlation=2), "/equation/correlation", "between -1 and 1"),
    (density(equation__correlation="c"), "/equation/correlation", "depends on c"),
    (density(equation__correlation=[[1]]), "/equation/correlation", "4 x 4 matrix"),
    (density(equation__correlation=np.tri(4).tolist()), "/equation/correlation/0/1", "symmetric"),
    (density(equation__correlation="A"), "/equation/correlation", "diagonal"),
    (density(equation__correlation=0.5, equation__noise=0), "/equation/correlation", "no noise"),
    (density(initial=None), "/initial", "required"),
    (density(initial="exp(-x[1]^2 - x[2]^2)"), "/initial", "x[3], x[4]"),
    (density(initial="x[1]*exp(-x @ x)"), "/initial", "0 or more"),
    (density(initial="sqrt(x[1])*exp(-x @ x)"), "/initial", "nan"),
    (density(equation__drift=["sqrt(-1 - x^2)"]), "/equation/drift/0", "not finite for x[1]"),
    (density(equation__drift=["line(99*c)"]), "/tables/line/coordinates/0", "leaves"),
    (density(equation__drift=["u*x"]), "/equation/drift/0", "'u'"),
    (density(**STEADY, equation__noise=0), "/time/steady", "Without noise"),
    (density(**STEADY, equation__drift=None), "/time/steady", "for ever"),
    (density(**STEADY, equation__noise="1 + t"), "/equation/noise", "depends on t"),
    (backward(terminal=None), "/terminal", "required"),
    (backward(initial=1), "/initial", "'terminal'"),
    (backward(terminal="u"), "/terminal", "'u'"),
    (backward(terminal="log(x[1] - 1.5)"), "/terminal", "not finite"),
    (backward(equation__source="sum(grad(x[1]))"), "/equation/source", "grad(u)"),
    (backward(domain__interest={"x[1]": [0, 1]}), "/domain/interest", '"x": [min, max]'),
    (
        backward(domain__axes=HALF, domain__interest={"x": [-1, 1]}),
        "/domain/interest/x",
        "not a part",
    ),
    (backward(domain__axes=HALF, boundary={"x-": REFLECT}), "/boundary/x-/type", "'dirichlet'"),
    (
        backward(domain__axes=HALF, boundary={"x-": STOP | {"value": "1/x[2]"}}),
        "/boundary/x-/value",
        "inf",
    ),
    (backward(equation__drift=["line(5*x)"]), "/tables/line/coordinates/0", "leaves"),
    (backward(**STEADY), "/time/steady", "Nothing ends a path"),
    (backward(time={"steady": True}, equation__decay=1), "/terminal", "steady state has no"),
    (
        density(**WIDE, equation__drift=["sin(Q*x[1]) @ sin(Q*x[2])"]),
        "/equation/drift/0",
        "each point",
    ),
    (density(**WIDE, initial="sum((Q" + "*Q" * 5000 + ")[1])"), "/initial", "entries of vectors"),
    (density(definitions={f"Q{i}": LARGE for i in range(7)}), "/definitions/Q0", "numbers in all"),
]


@pytest.mark.parametrize(("document", "pointer", "words"), REFUSED, ids=[r[2] for r in REFUSED])
def test_a_fault_is_named_at_its_place_and_alone(document, pointer, words):
    found = faults(document)
    assert list(found) == [pointer]
    assert words in found[pointer]


def test_ranges_and_faces_are_given_for_a_vector_or_for_one_of_its_columns():
    problem = parse_problem(
        backward(
            **axis(min=[0, 0, "-inf", "-pi"], max="inf"),
            domain__interest={"x": ["w^2", 5], "x[3]": [-1, 1]},
            boundary={"x-": STOP, "x[2]-": STOP | {"value": 2}},
        )
    )
    domain = problem.domain
    assert domain.names == ("x[1]", "x[2]", "x[3]", "x[4]", "c")
    assert domain.low == (0, 0, -math.inf, -math.pi, 0.2)
    assert domain.of_interest.low == (0.25, 1, -1, 0, 0.2)
    paid = {face: c.value.constant for face, c in problem.faces.items() if c is not None}
    assert paid == {(0, 0): 0, (1, 0): 2, (3, 0): 0}
    rows = torch.tensor([[1, 1e9, -1e9, 0, 0.5], [-1, 1, 0, 0, 0.5]], dtype=torch.float64)
    assert domain.contains(rows, 1e-9).tolist() == [True, False]


def test_a_source_reads_the_solution_from_further_columns():
    problem = parse_problem(
        backward(definitions__pull="w @ grad(u)", equation__source="u^2 + pull")
    )
    row = torch.tensor([[0, 0, 0, 0, 0.5, 3, 1, 1, 1, 7]])
    assert problem.source(0.0, row) == 9 + 1.5
    assert problem.source.derivative(problem.unknowns[0].column)(0.0, row) == 6


def test_a_name_of_the_problem_goes_before_a_built_in_one():
    names = {"u": 2, "inf": 5, "sum": 3, "grad": 1}
    problem = parse_problem(backward(definitions=names, terminal="u*sum + grad + t"))
    assert problem.terminal.constant == 8
    assert problem.domain.high[0] == 5


@pytest.mark.parametrize(
    "document",
    [
        density(**WIDE, equation__drift=["transpose(Q) @ (Q @ x)"], equation__noise="Q"),
        backward(
            **WIDE, equation__drift=["transpose(Q) @ tanh(Q @ x)"], equation__noise="diag(x) @ Q"
        ),
        density(equation__drift=["-1/norm(x) + sqrt(x) + line(x)"], equation__correlation=1),
        density(initial="exp(x[1])*exp(-x @ x)", equation__decay=0, level_set=False),
        backward(domain__inside="9 - x @ x", boundary={"wall": STOP}, **STEADY),
    ],
)
def test_these_are_accepted(document):
    assert parse_problem(document).dynamics is not None
