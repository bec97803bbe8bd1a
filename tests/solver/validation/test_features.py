"""Materials, shapes, sources and steady states: what is accepted, and what is refused."""

import math

import pytest
import torch

from solver.problem import compile_problem, parse_problem
from solver.problem.features import finite_volume_features
from solver.problem.symmetry import idle_columns

WAVES = " + ".join(f"sin({k}*x)^2" for k in range(1, 100))
FIXED = {"x-": {"type": "dirichlet", "value": 1}}
STEADY = {"time": {"steady": True}, "initial": None}
K = [{"name": "k", "min": 0, "max": 2}]


def axes(**ranges):
    return [{"name": name, "min": low, "max": high} for name, (low, high) in ranges.items()]


def source(*at, rate=1):
    return {"equation": {"diffusion": 1, "point_sources": [{"at": list(at), "rate": rate}]}}


def face(kind, **fields):
    return {"boundary": {"x+": {"type": kind, "value": 1, **fields}}}


def curved(system, **ranges):
    return {"domain": {"coordinates": system, "axes": axes(**ranges)}, "initial": 1}


FEATURES = {
    "/equation/capacity": {"equation__capacity": "1 + x"},
    "/equation/diffusion": {"equation__diffusion": "where(x < 0.3, 1, 2)"},
    "/equation/point_sources": source(0.5, 0.5),
    "/domain/coordinates": {"domain__coordinates": "cylindrical"},
    "/domain/interest": {"domain__interest": {"x": [0.2, "1/2"]}},
    "/boundary/x+/type": face("flux"),
    "/boundary/default/type": {
        "boundary": {"default": {"type": "transfer", "coefficient": 2, "value": 1}}
    },
    "/time/steady": STEADY | {"boundary": FIXED},
}


@pytest.fixture
def diffusing(document):
    return lambda changes, **more: document(**{"equation": {"diffusion": 1}} | changes | more)


@pytest.mark.parametrize("pointer", FEATURES)
def test_a_feature_needs_finite_volumes_and_other_schemes_refuse_it(diffusing, faults, pointer):
    changes = FEATURES[pointer]
    (feature,) = finite_volume_features(parse_problem(diffusing(changes)))
    assert "/" + "/".join(feature.path) == pointer
    others = [{"method": "pinn"}, {"method": "neural-galerkin"}, {"targets": "previous"}]
    for solver in [*others, {"diffusion_order": 2}, {"direction": "backward"}]:
        found = faults(**diffusing(changes, solver=solver))
        assert list(found) == [pointer]
        assert "'grid'" in found[pointer]
    assert "level_set" in faults(**diffusing(changes, level_set=True))[pointer]


def test_features_are_refused_in_four_axes_and_in_a_plasma(faults):
    four = {"domain": {"axes": axes(x=(0, 1), y=(0, 1), z=(0, 1), w=(0, 1))}}
    found = faults(**four, equation={"capacity": 2}, solver={"targets": "grid"})
    assert found.keys() == {"/equation/capacity", "/solver/targets"}
    assert "3 axes" in found["/equation/capacity"]
    assert (
        "vlasov" in faults(equation={"form": "vlasov-poisson", "capacity": 2})["/equation/capacity"]
    )


def test_defaults_that_are_spelled_out_are_no_features(diffusing):
    spelled = {"domain__coordinates": "cartesian", "domain__interest": {"x": [0, 1]}}
    problem = parse_problem(diffusing(spelled, equation__capacity=1, time__steady=False))
    assert finite_volume_features(problem) == []
    assert problem.velocity.constant == (0, 0)


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"equation__capacity": 0}, "/equation/capacity", "positive"),
        ({"equation__capacity": "x - 0.5"}, "/equation/capacity", "at x = "),
        ({"equation__capacity": "1/x"}, "/equation/capacity", "not finite"),
        (source(0.5), "/equation/point_sources/0/at", "2 axes"),
        (source(0.5, 1.5), "/equation/point_sources/0/at", "y = 1.5"),
        (source("k", 0.5) | {"parameters": K}, "/equation/point_sources/0/at", "k = "),
        (source("t", 0.5), "/equation/point_sources/0/at/0", "depends on t"),
        (source(0.5, 0.5, rate="x"), "/equation/point_sources/0/rate", "depends on x"),
        (source(0.5, 0.5, rate="log(t)"), "/equation/point_sources/0/rate", "not finite"),
        (source(0, 0.5) | {"boundary": FIXED}, "/equation/point_sources/0/at", "no effect"),
        (
            source(0.9, 0.9) | {"domain__inside": "x < 0.5"},
            "/equation/point_sources/0/at",
            "outside",
        ),
        (source(0.5, 0.5) | {"equation__diffusion": 0}, "/equation/point_sources", "diffusion"),
        ({"equation__point_sources": [{"at": [0, 0]}]}, "/equation/point_sources/0/rate", "Add"),
        (face("transfer"), "/boundary/x+/coefficient", "needs"),
        (face("transfer", coefficient="y - 0.5"), "/boundary/x+/coefficient", "0 or more"),
        (face("flux", coefficient=1), "/boundary/x+/coefficient", "Remove"),
        (face("flux") | {"equation": {"diffusion": [0, 1]}}, "/boundary/x+/type", "no effect"),
        ({"domain__coordinates": "spherical"}, "/domain/coordinates", "r alone"),
        ({"domain__coordinates": "polar"}, "/domain/coordinates", "'cylindrical'"),
        (curved("spherical", r=(-1, 1)), "/domain/axes/0/min", "radius"),
        (curved("cylindrical", z=(0, 1), r=(0, 1)), "/domain/axes", "order"),
        (curved("spherical", x=(0, 1)) | {"boundary": FIXED}, "/boundary/x-", "no condition"),
        (curved("geographic", lon=(0, 1)), "/domain/coordinates", "latitude"),
        (curved("geographic", lat=(50, 60), lon=(0, 9)), "/domain/axes", "order"),
        (curved("geographic", x=(0, 9), y=(0, 100)), "/domain/axes/1/max", "-90 to 90"),
        (curved("geographic", x=(0, 5000), y=(0, 9)), "/domain/axes/0/max", "degrees"),
        ({"domain__interest": {"z": [0, 1]}}, "/domain/interest/z", "x, y"),
        ({"domain__interest": {"k": [0, 1]}, "parameters": K}, "/domain/interest/k", "own range"),
        ({"domain__interest": {"x": [0.5]}}, "/domain/interest/x", "two entries"),
        ({"domain__interest": {"x": [0.5, 2]}}, "/domain/interest/x", "within 0 to 1"),
        ({"domain__interest": {"x": [0.5, 0.2]}}, "/domain/interest/x", "rising"),
        ({"domain__interest": {"x": [0, "y"]}}, "/domain/interest/x/1", "constant"),
        (
            {"domain__interest": {"x": [0, 0.2]}, "domain__inside": "x > 0.5"},
            "/domain/interest",
            "Move",
        ),
        ({"time": {}}, "/time/end", "steady"),
        ({"initial": None}, "/initial", "steady"),
        ({"time": {"steady": True}, "boundary": FIXED}, "/initial", "Remove"),
        (STEADY | {"time__end": 1, "boundary": FIXED}, "/time/end", "Remove"),
        (STEADY | {"solver__steps": 4, "boundary": FIXED}, "/solver/steps", "Remove"),
        (STEADY | {"equation__source": "t", "boundary": FIXED}, "/equation/source", "no time"),
        (STEADY | face("dirichlet", value="t"), "/boundary/x+/value", "no time"),
        (STEADY, "/time/steady", "many"),
        (STEADY | face("flux"), "/time/steady", "many"),
        (STEADY | face("transfer", coefficient=0), "/time/steady", "many"),
        (STEADY | {"equation__velocity": [1, "x"]}, "/time/steady", "many"),
        (
            STEADY | {"equation": {"velocity": ["0.5 - y", "x - 0.5"]}, "boundary": FIXED},
            "/time/steady",
            "streamline",
        ),
        (
            STEADY
            | {"equation": {"velocity": [f"(0.5 - y) * ({WAVES})", "x - 0.5"]}, "boundary": FIXED},
            "/time/steady",
            "too long to check",
        ),
        (STEADY | {"equation__decay": "k", "parameters": K}, "/time/steady", "at k = 0"),
        (
            STEADY
            | {"equation": {"form": "conservative", "velocity": ["x", 0], "diffusion": 1}}
            | {"boundary": {"default": {"type": "no-flux"}}},
            "/time/steady",
            "many",
        ),
    ],
)
def test_a_fault_has_its_pointer_and_a_mend(diffusing, faults, changes, pointer, words):
    found = faults(**diffusing(changes))
    assert list(found) == [pointer]
    assert words in found[pointer]


@pytest.mark.parametrize(
    "changes",
    [
        {"equation__decay": 1},
        {"equation": {"velocity": ["y*(1 - y)", 0]}, "boundary": FIXED},
        face("transfer", coefficient=2),
        # What the flow brings in at one end, it takes out at the other.
        {"equation__velocity": [1, 0], "boundary": {"x-": {"type": "flux", "value": 1}}},
    ],
)
def test_a_steady_state_that_is_fixed_has_one_time(diffusing, changes):
    assert parse_problem(diffusing(STEADY | changes)).saved_times == (0,)


@pytest.mark.parametrize(
    ("changes", "volume"),
    [
        (curved("spherical", r=(0, 2)), 4 / 3 * math.pi * 8),
        (curved("cylindrical", r=(1, 2), z=(0, 3)), 9 * math.pi),
        (curved("geographic", lon=(0, 360), lat=(-90, 90)), 4 * math.pi * 6371e3**2),
    ],
)
def test_the_jacobian_gives_the_true_volume(diffusing, changes, volume):
    domain = compile_problem(diffusing(changes)).domain
    mean = domain.jacobian(0.0, domain.sample(4096, 0)).mean()
    assert domain.volume * float(mean) == pytest.approx(volume, rel=1e-4)


def test_a_degree_of_longitude_shrinks_towards_the_pole(diffusing):
    domain = compile_problem(diffusing(curved("geographic", lon=(0, 9), lat=(0, 90)))).domain
    lengths = domain.scale_factors(0.0, torch.tensor([[1.0, 60.0]], dtype=torch.float64))
    assert lengths[0].tolist() == pytest.approx([55597.46, 111194.93])


def test_the_default_condition_leaves_out_the_centre(diffusing):
    boundary = {"default": {"type": "dirichlet", "value": "1/r"}}
    problem = parse_problem(diffusing(curved("spherical", r=(0, 1)), boundary=boundary))
    assert problem.faces[0, 0] is None
    assert problem.faces[0, 1].kind == "dirichlet"


def test_columns_that_only_the_new_fields_use_are_not_idle(diffusing):
    unused = {"parameters": [*K, {"name": "c", "min": 1, "max": 2}], "initial": 0}
    problem = compile_problem(diffusing(source(0.5, 0.5, rate="k") | unused))
    assert idle_columns(problem) == [3]
    assert idle_columns(compile_problem(diffusing(unused, equation__capacity="c"))) == [0, 1, 2]
