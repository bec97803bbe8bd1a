"""Vectors in the forms that are solved on a box, against the same problems written out."""

import numpy as np
import pytest
from torch.testing import assert_close

from solver.problem import compile_problem, parse_problem
from solver.problem.formulas import graph

SQUARE = [{"name": "x", "size": 2, "min": 0, "max": 1}]
RING = [{"name": "x", "size": 2, "min": 0, "max": 1, "periodic": True}]
PHASE = [
    {"name": "q", "size": 2, "min": 0, "max": 12, "periodic": True},
    {"name": "v", "size": 2, "min": -6, "max": 6},
]
WAVE = {"coordinates": [[0, 0.25, 0.5, 0.75]], "values": [0, 1, 0, -1]}
FIXED = {"type": "dirichlet", "value": 0}
# Each part of a problem, with vectors and written out.
TWINS = {
    "advective": (
        RING,
        {
            "equation": (
                {"velocity": ["w"], "foot": ["x - dt*w"]},
                {"velocity": [1, 2], "foot": ["x1 - dt", "x2 - dt*2"]},
            ),
            "initial": ("sum(wave(x))", "wave(x1) + wave(x2)"),
            "exact": ("sum(wave(x - t*w))", "wave(x1 - t) + wave(x2 - t*2)"),
            "tables": ({"wave": WAVE},) * 2,
        },
    ),
    "conservative": (
        SQUARE,
        {
            "equation": (
                {"form": "conservative", "velocity": ["-(D @ x)"], "diffusion": "D"},
                {
                    "form": "conservative",
                    "velocity": ["-(2*x1 + x2)", "-(x1 + 3*x2)"],
                    "diffusion": [[2, 1], [1, 3]],
                },
            ),
            "initial": ("prod(sin(pi*x))", "sin(pi*x1)*sin(pi*x2)"),
            "boundary": ({"x-": FIXED, "x[2]+": FIXED}, {"x1-": FIXED, "x2-": FIXED, "x2+": FIXED}),
        },
    ),
    "finite volumes": (
        SQUARE,
        {
            "equation": (
                {
                    "diffusion": ["where(x < 0.5, w, 3)"],
                    "point_sources": [{"at": ["w/4"], "rate": 1}],
                },
                {
                    "diffusion": ["where(x1 < 0.5, 1, 3)", "where(x2 < 0.5, 2, 3)"],
                    "point_sources": [{"at": [0.25, 0.5], "rate": 1}],
                },
            ),
            "inside": ("norm(x) < 1", "sqrt(x1^2 + x2^2) < 1"),
        },
    ),
    "vlasov-poisson": (
        PHASE,
        {
            "equation": ({"form": "vlasov-poisson"},) * 2,
            "initial": ("exp(-v @ v/2)*(2 + cos(q[1]))", "exp((-v1*v1 + -v2*v2)/2)*(2 + cos(q1))"),
        },
    ),
}


def twin(name, written_out):
    axes, parts = TWINS[name]
    if written_out:
        axes = [
            axis | {"name": f"{axis['name']}{i}", "size": None} for axis in axes for i in (1, 2)
        ]
    own = {key: pair[written_out] for key, pair in parts.items()}
    domain = {"axes": axes, "inside": own.pop("inside", None)}
    definitions = {"w": [1, 2], "D": [[2, 1], [1, 3]]}
    return {"domain": domain, "definitions": definitions, "initial": 0, "time": {"end": 0.1}} | own


def formulas(problem):
    lists = [
        problem.velocity,
        problem.diffusion,
        problem.foot,
        *(s.at for s in problem.point_sources),
    ]
    single = [problem.initial, problem.exact, problem.domain.inside]
    return [f for f in (*single, *(f for each in lists for f in each or ())) if f is not None]


@pytest.mark.parametrize("name", TWINS)
def test_a_solver_is_given_the_same_graphs_as_for_the_problem_written_out(name):
    short, long = (parse_problem(twin(name, written_out)) for written_out in (False, True))
    at = long.domain.sample(20, 0)
    for ours, theirs in zip(formulas(short), formulas(long), strict=True):
        assert ours.node is theirs.node or ours.node.uses_tables
        assert ours(0.3, at, dt=0.1).equal(theirs(0.3, at, dt=0.1))
    assert [c and c.kind for c in short.faces.values()] == [
        c and c.kind for c in long.faces.values()
    ]


def test_many_columns_are_computed_as_arrays(document):
    matrix = np.random.default_rng(0).normal(size=(24, 24))
    axes = [{"name": "x", "size": 24, "min": 0, "max": 1}]
    changes = {"definitions": {"A": matrix.tolist()}, "equation": {"velocity": ["A @ x"]}}
    problem = compile_problem(document(domain={"axes": axes}, initial="x @ x", **changes))
    at = problem.domain.sample(5, 0)
    assert len(graph.ordered(formula.computed for formula in problem.velocity)) < 30
    assert_close(problem.velocity(0.0, at).numpy(), at.numpy() @ matrix.T)
    assert problem.velocity[3].derivative(5).constant == matrix[3, 5]


MIXED = [{"name": "x", "size": 2, "min": 0, "max": 1}, {"name": "y", "min": 0, "max": 1}]
REFUSED = [
    ({"equation": {"velocity": ["1/x", 0]}}, "/equation/velocity/0", "not finite"),
    ({"equation": {"velocity": [0, "1/y"]}}, "/equation/velocity/1", "not finite"),
    ({"equation": {"velocity": [0, "x"]}}, "/equation/velocity/1", "'y' is a scalar"),
    ({"equation": {"diffusion": ["x - 0.5", 1]}}, "/equation/diffusion/0", "negative"),
    ({"equation": {"diffusion": "M"}}, "/equation/diffusion", "entry [0][1] differs"),
    ({"equation": {"diffusion": [[1, 0], [0, 1], [0, 0]]}}, "/equation/diffusion/0", "2 entries"),
    ({"equation": {"velocity": [1, 1], "foot": ["x - dt", "y"]}}, "/equation/foot/1", "disagrees"),
    ({"equation": {"noise": 1}}, "/equation/noise", "'diffusion'"),
    ({"boundary": {"x-": FIXED | {"value": "1/x[2]"}}}, "/boundary/x-/value", "not finite"),
    ({"domain": {"axes": [MIXED[0] | {"size": 33}]}}, "/domain/axes", "at most 32"),
    ({"domain": {"axes": [MIXED[0] | {"max": "inf"}]}}, "/domain/axes/0/max", "open axis"),
]


@pytest.mark.parametrize(("changes", "pointer", "words"), REFUSED)
def test_a_fault_points_at_what_was_written(faults, changes, pointer, words):
    plain = {"domain": {"axes": MIXED}, "equation": {}, "initial": 0}
    found = faults(**plain | {"definitions": {"M": np.tri(3).tolist()}} | changes)
    assert words in found[pointer]
