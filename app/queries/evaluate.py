"""Answering `evaluate`: from the request's bytes to the answer's."""

import numpy as np
import torch

from app.documents import refusal
from app.queries.checks import rows_by_time
from app.queries.context import QueryContext
from app.queries.formats.npy import as_npy
from app.queries.formats.size import most_points
from app.queries.formats.writing import as_csv, as_json, value_name
from app.queries.points import PointsRequest, read_request
from app.queries.results import Json
from app.queries.schemas import EvaluationChoice
from app.queries.stored import JobResults
from app.queries.verify import monte_carlo
from solver.solution.evaluation import Array
from solver.solution.quantities import seen_by

MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "npy": "application/x-npy"}
# The columns that `verify` adds to a table.
VERIFIED = {"values": "monte_carlo", "errors": "monte_carlo_error", "bias": "monte_carlo_bias"}


def evaluate_job(
    context: QueryContext, body: bytes, *, job_id: str, wanted: EvaluationChoice
) -> tuple[bytes, str]:
    """The answer and its media type. Its format is the request's unless another is asked for."""
    job = JobResults(context.database, job_id)
    problem = job.problem
    request = read_request(body, wanted, problem, context.settings)
    kind, fields = wanted.format or request.format, len(request.quantities)
    most = most_points(context.settings.max_points, request.points.shape[1]) // fields
    if kind == "csv" and len(request.points) > most:
        detail = f"A table of all {fields} fields may have {most} points."
        raise refusal("/points", f"{detail} Send fewer, or name one field as `quantity`.")
    time, values, gradients = _evaluated(job, request, request.quantities[0])

    checked: Json = {}
    if request.verify:
        times = (time or 0.0) if request.times is None else request.times
        pointer = "/query/verify" if wanted.verify else "/verify"
        seconds = context.settings.max_verify_seconds
        checked = monte_carlo(problem, request.points, times, seconds, pointer)
    further = {title: checked[name] for name, title in VERIFIED.items() if checked}

    if kind == "npy":
        parts = [values, *([] if gradients is None else [gradients]), *further.values()]
        content = as_npy(np.column_stack(parts) if parts[1:] else values)
    elif kind == "csv":
        names = seen_by(problem, request.quantities[0]).domain.names
        others = [_evaluated(job, request, quantity)[1:] for quantity in request.quantities[1:]]
        content = _as_table(names, request, time, [(values, gradients), *others], further)
    else:
        slopes = {} if gradients is None else {"gradients": gradients.tolist()}
        listed = checked | {name: checked[name].tolist() for name in VERIFIED if checked}
        means = {"monte_carlo": listed} if checked else {}
        content = as_json({"time": time, "values": values.tolist(), **slopes, **means})
    return content, MEDIA_TYPES[kind]


def _evaluated(
    job: JobResults, request: PointsRequest, quantity: str
) -> tuple[float | None, Array, Array | None]:
    """The time if all points share one, the values, and the gradients if they are asked for."""
    values = np.empty(len(request.points))
    gradients = np.empty(request.points.shape) if request.gradient else None
    time = None
    for asked, rows in rows_by_time(request.time if request.times is None else request.times):
        solution, points = job.at(asked, quantity), torch.from_numpy(request.points[rows])
        values[rows] = solution(points).numpy()
        if gradients is not None:
            gradients[rows] = solution.gradients(points).numpy()
        time = solution.time if request.times is None else None
    return time, values, gradients


def _as_table(
    names: tuple[str, ...],
    request: PointsRequest,
    time: float | None,
    fields: list[tuple[Array, Array | None]],
    further: dict[str, Array],
) -> bytes:
    times = np.full(len(request.points), time) if request.times is None else request.times
    columns = {**dict(zip(names, request.points.T, strict=True)), "t": times}
    for quantity, (values, gradients) in zip(request.quantities, fields, strict=True):
        columns[u := value_name(names, quantity)] = values
        if gradients is not None:
            columns |= {f"d{u}/d{name}": row for name, row in zip(names, gradients.T, strict=True)}
    columns |= {value_name(columns, title): column for title, column in further.items()}
    return as_csv(list(columns), list(columns.values()))
