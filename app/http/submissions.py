"""Checking a posted problem."""

import hashlib
import json
from typing import Any

from app.documents import parse_json, straightened, to_utf8
from app.http.schemas import ValidProblem
from app.queries.context import QueryContext
from solver.errors import InvalidInputError
from solver.problem import Problem, parse_problem
from solver.validation.grid_advice import advice
from solver.validation.parse import check_without_tables
from worker.store.jobs import Submission


def check_problem(context: QueryContext, body: bytes) -> Submission:
    """Validate in full, or raise `InvalidInputError`."""
    text, document, problem = _parsed(context, body)
    return Submission(
        text=text,
        # Of the content, so that a retry may differ in spacing and in the order of keys.
        digest=hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest(),
        columns=len(problem.domain.names),
        name=problem.name,
        device=problem.settings.device,
        max_seconds=problem.settings.max_seconds,
    )


def review_problem(context: QueryContext, body: bytes) -> ValidProblem:
    """Validate as `check_problem` does, and describe the problem."""
    _, document, problem = _parsed(context, body)
    return ValidProblem(
        name=problem.name,
        columns=list(problem.domain.names),
        saved_times=list(problem.saved_times),
        advice=advice(document, problem),
    )


def check_without_data(context: QueryContext, outline: bytes) -> None:
    """Raise for the faults that show in a problem whose tables have been emptied."""
    try:
        document = parse_json(straightened(to_utf8(outline)), context.settings.max_json_depth)
    except InvalidInputError:
        return  # only the whole text has the line of such a fault
    check_without_tables(document, context.settings.problem)


def _parsed(context: QueryContext, body: bytes) -> tuple[bytes, Any, Problem]:
    text = straightened(to_utf8(body))
    document = parse_json(text, context.settings.max_json_depth)
    return text, document, parse_problem(document, context.settings.problem)
