"""Checking a posted problem."""

import hashlib
import json

from app.documents import parse_json, straightened, to_utf8
from app.offload import Bench
from app.schemas import ValidProblem
from solver.problem import parse_problem
from worker.store.jobs import Submission


def check_problem(bench: Bench, body: bytes) -> tuple[Submission, ValidProblem]:
    """Validate in full, or raise `InvalidInputError`."""
    text = straightened(to_utf8(body))
    document = parse_json(text, bench.settings.max_json_depth)
    problem = parse_problem(document, bench.settings.problem)
    submission = Submission(
        text=text,
        # Of the content, so that a retry may differ in spacing and in the order of keys.
        digest=hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest(),
        columns=len(problem.domain.names),
        name=problem.name,
        device=problem.settings.device,
        max_seconds=problem.settings.max_seconds,
    )
    summary = ValidProblem(
        name=problem.name, columns=list(problem.domain.names), saved_times=list(problem.saved_times)
    )
    return submission, summary
