"""Jobs of the other forms: Schemathesis past the first checks, and the limits on work."""

from functools import cache

import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from solver.methods import solve
from solver.problem import Limits, compile_problem
from tests.support.answers import faults
from tests.support.densities import drifting, drifting_densities, steps_of
from tests.support.forms import FORMS

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
QUANTITIES = {
    "density": ["u", "log"],
    "vectors": ["u"],
    "backward": ["u"],
    "coupled fields": ["a", "b"],
}


def suitable(problem, quantities):
    """Values for the options that would nearly always be refused if they were drawn blindly."""
    domain = problem.domain.of_interest
    ends, first, last = np.clip([domain.low, domain.high], -3, 3), domain.names[0], domain.names[-1]
    rows = np.random.default_rng(0).uniform(*ends, (4, len(domain.names))).tolist() + ends.tolist()
    lowest = dict(zip(domain.names, rows[-2], strict=True))
    return {
        "points": [rows, rows[:1], []],
        "time": [0, 1e-300, problem.end / 3, problem.end],
        "quantity": quantities,
        "parameters": [{name: lowest[name] for name in domain.names[domain.dimension :]}, {}],
        "of": [{"a": f"{first}^2", "b": 1e308}, {"": f"log({last})*t"}, {"a": f"1/{first}"}],
        "marginals": [[], ["x"], [first, first]],
        "samples": [1024],
        "level": [0],
        "background": [0],
        "gradient": [True, False],
        "verify": [problem.form == "backward"],
        "count": [1, 100],
        "axes": ["x", first, f"{first},{last}"],
        "resolution": ["2", "9"],
        "range": [[], [], [f"{first}:{ends[0, 0]}:{rows[0][0]}"], [f"{first}:0:1e-300"]],
        "at": [[], [f"{last}:{rows[0][-1]}"]],
    }


def narrowed(api, job, route, values):
    """One route of one job, whose options take those values, or else any that the schema allows."""
    [(method, operation)] = api["paths"][f"/v1/jobs/{{id}}/{route}"].items()
    if body := operation.get("requestBody"):
        schema = body["content"]["application/json"]["schema"]
        schema = api["components"]["schemas"]["Evaluation"] if "$ref" in schema else schema
        body["content"], operation["parameters"] = {"application/json": {"schema": schema}}, []
        options = schema["properties"]
        schema["required"] = [
            name for name in ("points", "gradient", "of", "verify") if name in options
        ]
    else:
        operation["parameters"] = [p for p in operation["parameters"] if p["in"] == "query"]
        options = {parameter["name"]: parameter["schema"] for parameter in operation["parameters"]}
    for name in options.keys() & values.keys():
        options[name].clear()
        options[name]["enum"] = values[name]
    operation.pop("security")
    path = f"{job}/{route}"
    alone = schemathesis.openapi.from_dict(api | {"paths": {path: {method: operation}}})
    return alone[path][method]


def checked_answers(client, operation):
    answers = []

    @settings(
        max_examples=16,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(operation.as_strategy())
    def ask(case):
        body = case.body if isinstance(case.body, dict) else None
        answers.append(client.request(case.method, case.path, params=case.query, json=body))
        case.validate_response(answers[-1], checks=CHECKS)

    ask()
    return [answer.content for answer in answers if answer.is_success]


@cache
def solved(form):
    """The problem of a form, and its steps."""
    if form == "density":
        return drifting(), steps_of(drifting(), drifting_densities())
    return FORMS[form], list(solve(compile_problem(FORMS[form])))


@pytest.mark.parametrize("form", QUANTITIES)
def test_no_answer_is_a_server_error_or_undocumented(make_client, post_solved, form):
    document, steps = solved(form)
    problem, client = compile_problem(document), make_client(max_points=4096)
    job, api = post_solved(client, document, steps), client.get("/openapi.json").json()
    values = suitable(problem, QUANTITIES[form])
    wanted = {"evaluate": "monte_carlo" if form == "backward" else "gradients"}
    wanted |= {"integrate": "expectations", "field": "values"}
    wanted |= {"sample": "points"} if form == "density" else {}
    for route, member in wanted.items():
        answers = checked_answers(client, narrowed(api, job, route, values))
        assert any(f'"{member}"'.encode() in answer for answer in answers), route


@pytest.mark.parametrize(
    ("form", "route", "body"),
    [
        ("density", "sample", {"count": 400_000}),
        ("density", "integrate", {"samples": 2_000_000}),
        ("density", "field?axes=x1", None),
        ("density", "plot?view=corner", None),
        ("vectors", "integrate", {"of": {"a": "norm(x)"}, "samples": 2_000_000}),
        ("vectors", "field?axes=x&resolution=2000000", None),
        ("backward", "evaluate", {"points": [[0, 0]] * 256, "verify": True}),
        ("coupled fields", "field?time=0.03&resolution=1000000&format=csv", None),
    ],
)
def test_each_option_stops_at_the_limit_on_work(make_client, post_solved, form, route, body):
    client = make_client(max_query_seconds=0.005)
    job = post_solved(client, *solved(form))
    answer = client.request("POST" if body else "GET", f"{job}/{route}", json=body)
    assert "0.005 s of work" in faults(answer)[""]


def test_a_table_counts_a_point_once_for_each_field(make_client, post_solved):
    client = make_client(max_points=10)
    route = f"{post_solved(client, *solved('coupled fields'))}/evaluate"
    assert "may have 5 points" in faults(client.post(route, content="0.5\n" * 6))["/points"]
    assert client.post(route, content="0.5\n" * 5).is_success
    assert client.post(f"{route}?quantity=b", content="0.5\n" * 10).is_success


def test_the_limits_on_formulas_hold_for_those_of_a_query(make_client, post_solved):
    client = make_client(problem=Limits(formula_length=60))
    route = f"{post_solved(client, *solved('density'))}/integrate"
    assert "/of/a" in faults(client.post(route, json={"of": {"a": "x[1]" + " + 1" * 20}}))
    assert "/of" in faults(client.post(route, json={"of": dict.fromkeys(range(257), 1)}))
