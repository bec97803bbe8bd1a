"""Checking a posted problem."""

import hashlib
import json
from typing import Any

from app.documents import parse_json, straightened, to_utf8
from app.offload import Bench
from app.schemas import ValidProblem
from solver.problem import Problem, parse_problem
from solver.validation.grid_advice import advice
from worker.store.jobs import Submission


def check_problem(bench: Bench, body: bytes) -> Submission:
    """Validate in full, or raise `InvalidInputError`."""
    text, document, problem = _parsed(bench, body)
    return Submission(
        text=text,
        # Of the content, so that a retry may differ in spacing and in the order of keys.
        digest=hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest(),
        columns=len(problem.domain.names),
        name=problem.name,
        device=problem.settings.device,
        max_seconds=problem.settings.max_seconds,
    )


def review_problem(bench: Bench, body: bytes) -> ValidProblem:
    """Validate as `check_problem` does, and describe the problem."""
    _, document, problem = _parsed(bench, body)
    return ValidProblem(
        name=problem.name,
        columns=list(problem.domain.names),
        saved_times=list(problem.saved_times),
        advice=advice(document, problem),
    )


def _parsed(bench: Bench, body: bytes) -> tuple[bytes, Any, Problem]:
    text = straightened(to_utf8(body))
    document = parse_json(text, bench.settings.max_json_depth)
    return text, document, parse_problem(document, bench.settings.problem)
