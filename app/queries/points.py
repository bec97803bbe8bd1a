"""Reading an `evaluate` request: its points, as JSON, CSV or .npy, and its options."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from app.documents import MAX_FAULTS, parse_json, refusal, straightened, to_utf8
from app.queries.checks import (
    every_field,
    row_faults,
    sound_fields,
    time_faults,
)
from app.queries.formats.delimited import read_delimited
from app.queries.formats.npy import MAGIC, read_npy
from app.queries.formats.rows import read_rows
from app.queries.formats.size import most_points
from app.queries.formats.table import Columns, Table
from app.queries.naming import fixed_columns, parameter_values
from app.queries.schemas import Evaluation, EvaluationChoice, PointsFormat
from app.settings import Settings
from solver.errors import Fault, InvalidInputError
from solver.problem import Problem
from solver.solution.evaluation import Array
from solver.solution.quantities import seen_by

# Each time takes a step of its own, which costs as much as thousands of points.
MAX_TIMES = 1000
_JSON_START = re.compile(rb"\s*+(?:[{\[]|$)")


@dataclass(frozen=True, eq=False)
class PointsRequest:
    """`points` has every column of the quantity. `times`, if given, has an entry a point."""

    format: PointsFormat
    points: Array
    time: float | None
    times: Array | None
    gradient: bool
    quantities: list[str]
    """The one that is named, or else every field."""
    verify: bool


def read_request(
    body: bytes, wanted: EvaluationChoice, problem: Problem, settings: Settings
) -> PointsRequest:
    """The format is told from the bytes, since curl calls every file a form."""
    text = b"" if (is_npy := body.startswith(MAGIC)) else _text(body)
    is_json = not is_npy and _JSON_START.match(text)
    document = parse_json(straightened(text), settings.max_json_depth) if is_json else None
    quantities = _quantities(document, wanted, problem)
    problem = seen_by(problem, quantities[0])
    domain = problem.domain
    faults = list(time_faults(problem, wanted.time, "/query/time"))
    fixed = fixed_columns(wanted.at, domain, faults)
    required = [name for name in domain.names if name not in fixed]
    if faults or not required:
        raise InvalidInputError(faults or [Fault("/query/at", "Leave a column for the points.")])
    columns = Columns(required, domain.names, most_points(settings.max_points, len(domain.names)))
    kind: PointsFormat
    if is_npy:
        kind, table = "npy", read_npy(body, columns)
    elif is_json:
        kind, (table, wanted, fixed) = "json", _from_json(document, wanted, fixed, problem)
    else:
        kind, table = "csv", read_delimited(text.decode(), columns, wanted.decimal)
    columns.admit(len(table.values))

    given = dict(zip(table.names, table.values.T, strict=True))
    if twice := [name for name in fixed if name in given]:
        raise refusal("/query/at", f"The points have a column {twice[0]} too. Keep one.")
    if "t" in given and wanted.time is not None:
        raise refusal("/query/time", "The points have a column of times too. Keep one.")
    points = table.values
    if tuple(table.names) != domain.names:
        given |= {name: np.broadcast_to(value, len(points)) for name, value in fixed.items()}
        points = np.column_stack([given[name] for name in domain.names])
    if faults := list(islice(row_faults(table, points, problem, MAX_TIMES), MAX_FAULTS)):
        raise InvalidInputError(faults)
    times = given.get("t")
    return PointsRequest(
        kind, points, wanted.time, times, wanted.gradient, quantities, wanted.verify
    )


def _quantities(document: Any, wanted: EvaluationChoice, problem: Problem) -> list[str]:
    """They are read before the rest of a body, as they decide the columns."""
    name = document.get("quantity") if isinstance(document, dict) else None
    if not isinstance(name, str):
        return every_field(problem, wanted.quantity, "/query/quantity")
    if wanted.quantity is not None:
        raise refusal("/query/quantity", "The body has `quantity` too. Keep one.")
    return every_field(problem, name, "/quantity")


def _text(body: bytes) -> bytes:
    """An unknown code page spoils only titles and labels. A number or a name would be refused."""
    try:
        return to_utf8(body)
    except InvalidInputError:
        return body.decode(errors="replace").encode()


def _from_json(
    document: Any, wanted: EvaluationChoice, fixed: dict[str, float], problem: Problem
) -> tuple[Table, EvaluationChoice, dict[str, float]]:
    """The points, and the options of body and query together. Raises with every fault at once."""
    if not isinstance(document, dict):
        raise refusal("", 'Send an object, such as {"time": 0.5, "points": [[0.1], [0.2]]}.')
    domain = problem.domain
    faults: list[Fault] = []
    request = sound_fields(Evaluation, document, faults)
    faults += time_faults(problem, request.time, "/time")
    options = {n: getattr(request, n) for n in ("time", "gradient", "verify") if n in document}
    for field, option in (("time", "time"), ("parameters", "at")):
        if document.get(field) is not None and getattr(wanted, option) not in (None, []):
            faults.append(Fault(f"/query/{option}", f"The body has `{field}` too. Keep one."))
    by_name = document.get("parameters") is not None
    names = domain.names[: domain.dimension] if by_name else domain.names
    parameters = None
    if request.parameters is not None:
        parameters = parameter_values(domain, request.parameters, faults)
    try:
        table = read_rows(getattr(request, "points", []), [n for n in names if n not in fixed])
    except InvalidInputError as error:
        faults += error.faults
    if faults:
        raise InvalidInputError(faults)
    wanted = wanted.model_copy(update={k: v for k, v in options.items() if v is not None})
    return table, wanted, parameters or fixed
