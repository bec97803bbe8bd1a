"""Answering `evaluate`: from the request's bytes to the answer's."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain, islice
from typing import Any

import numpy as np
import pydantic_core
from numpy.typing import NDArray
from pydantic import ValidationError

from app.documents import MAX_FAULTS, parse_json, pointer_to, refusal, to_utf8
from app.offload import Bench
from app.schemas import Evaluation
from app.solutions import snap, stored_problem
from solver.errors import Fault, InvalidInputError
from solver.problem import Problem
from solver.solution import evaluate
from worker.store import results


def evaluate_job(bench: Bench, body: bytes, *, job_id: str) -> bytes:
    """The JSON of `schemas.Values` for a job that has succeeded."""
    document = parse_json(to_utf8(body), bench.settings.max_json_depth)
    problem = stored_problem(bench.database, job_id)
    request, points = _read(document, problem)

    anchors = results.anchors(bench.database, job_id)
    time = snap(problem.end if request.time is None else request.time, anchors)
    index = max(index for stored, index in anchors.items() if stored <= time)
    [(network_time, network)] = results.networks(bench.database, job_id, [index])
    values, gradients = evaluate(problem, network, network_time, time, points, request.gradient)

    answer = {"time": time, "values": values.tolist()}
    if gradients is not None:
        answer["gradients"] = gradients.tolist()
    return pydantic_core.to_json(answer, inf_nan_mode="null")


def _read(document: Any, problem: Problem) -> tuple[Evaluation, NDArray[np.float64]]:
    """The request, and its points as [N, columns]. Raises with every fault at once."""
    if not isinstance(document, dict):
        raise refusal("", 'Send an object, such as {"time": 0.5, "points": [[0.1], [0.2]]}.')
    faults: list[Fault] = []
    try:
        request = Evaluation.model_validate(document)
    except ValidationError as error:
        faults += map(_field_fault, error.errors()[:MAX_FAULTS])
        # Go on with the fields that are sound, to find their faults too.
        spoilt = {e["loc"][0] for e in error.errors() if e["loc"]}
        sound = {k: document[k] for k in Evaluation.model_fields.keys() & document.keys() - spoilt}
        request = Evaluation.model_construct(**{"points": [], **sound})

    if request.time is not None and not 0 <= snap(request.time, [problem.end]) <= problem.end:
        faults.append(Fault("/time", f"Give a time from 0 to {problem.end!r}, the solve's end."))
    names = list(problem.domain.names)
    given, fixed = names, list[str]()
    if document.get("parameters") is not None:
        given, fixed = names[: problem.domain.dimension], names[problem.domain.dimension :]
    if request.parameters is not None:
        faults += islice(_parameter_faults(request.parameters, problem), MAX_FAULTS)
    try:
        points = _to_array(request.points, given)
    except InvalidInputError as error:
        faults += error.faults
    if faults:
        raise InvalidInputError(faults)
    if request.parameters:
        row = [request.parameters[name] for name in fixed]
        points = np.hstack([points, np.broadcast_to(row, (len(points), len(row)))])
    return request, points


def _field_fault(error: pydantic_core.ErrorDetails) -> Fault:
    pointer = pointer_to(error["loc"])
    if error["type"] == "extra_forbidden":
        return Fault(pointer, _unknown("field", str(error["loc"][0]), [*Evaluation.model_fields]))
    if error["type"] == "missing":
        return Fault(pointer, "Give the points, one row each: [[0.1], [0.2]].")
    return Fault(pointer, f"{error['msg']}.")


def _unknown(kind: str, name: str, known: list[str]) -> str:
    if nearest := get_close_matches(name[:100], known, n=1):
        return f"There is no such {kind}. Did you mean '{nearest[0]}'?"
    return f"There is no such {kind}. " + (f"Use {', '.join(known)}." if known else "Remove it.")


def _parameter_faults(values: dict[str, float], problem: Problem) -> Iterator[Fault]:
    domain = problem.domain
    columns = range(domain.dimension, len(domain.names))
    ranges = {domain.names[c]: (domain.low[c], domain.high[c]) for c in columns}
    if missing := [name for name in ranges if name not in values]:
        yield Fault("/parameters", f"Give a value for {', '.join(missing)} too.")
    for name, value in values.items():
        pointer = pointer_to(["parameters", name])
        if name not in ranges:
            yield Fault(pointer, _unknown("parameter", name, list(ranges)))
            continue
        low, high = ranges[name]
        if not low <= snap(value, (low, high)) <= high:
            yield Fault(pointer, f"The solve covers {name} from {low!r} to {high!r}. Keep to that.")


def _to_array(rows: Any, names: list[str]) -> NDArray[np.float64]:
    if not isinstance(rows, list):
        raise refusal("/points", f"Give a list of rows, each [{', '.join(names)}].")
    # These passes run in C. Only a request that fails one is walked row by row.
    if (
        set(map(type, rows)) <= {list}
        and set(map(len, rows)) <= {len(names)}
        and set(map(type, chain.from_iterable(rows))) <= {int, float}
    ):
        with suppress(OverflowError):
            flat = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * len(names))
            if np.isfinite(flat).all():
                return flat.reshape(len(rows), len(names))
    raise InvalidInputError(islice(_row_faults(rows, names), MAX_FAULTS))


def _row_faults(rows: list[Any], names: list[str]) -> Iterator[Fault]:
    for number, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(names):
            yield Fault(f"/points/{number}", f"Write each point as a list [{', '.join(names)}].")
            continue
        for column, value in enumerate(row):
            if type(value) not in (int, float) or abs(value) > sys.float_info.max:
                detail = f"Give {names[column]} as a finite number, without quotes."
                yield Fault(f"/points/{number}/{column}", detail)
