"""`nsl.solve`: a problem solved in the calling process."""

import json
import warnings
from dataclasses import replace
from typing import Any

import torch

from app.documents import MAX_JSON_DEPTH, parse_json, refusal, straightened, to_utf8
from app.encoding import encoded
from app.problem_size import check_size
from app.problems import ProblemLike, problem_bytes
from app.queries.archive import Archive
from app.queries.results import metrics_of
from nsl.held import HeldResults
from nsl.progress import shown_progress
from nsl.solution import Solution
from nsl.torch_state import torch_defaults
from nsl.warning import warn
from solver import methods
from solver.devices import gpu_fault
from solver.errors import BreakdownError
from solver.problem import Limits, Problem, parse_problem
from solver.problem.limits import UNLIMITED
from solver.steps import Step

# The user's own machine has no other users to keep time for.
LIMITS = replace(
    Limits(), max_seconds=UNLIMITED.max_seconds, steps=UNLIMITED.steps, points=UNLIMITED.points
)


def solve(problem: ProblemLike, *, progress: bool = True, **settings: Any) -> Solution:
    """Solve a problem: a dict, the path of a JSON file, or an example's name.

    Keywords such as `tolerance`, `max_seconds` and `seed` replace those in the problem's `solver`.
    A faulty problem raises `InvalidInputError`, and a solve with no usable answer `SolveError`.
    One that misses its tolerance is returned with an `AccuracyWarning`. One that blows up
    raises `BreakdownError`, whose `solution` has the earlier times.
    """
    with torch_defaults(), shown_progress(progress) as show:
        parsed = parse_problem(_document(problem, settings), LIMITS)
        solving = methods.solve(parsed, device=_device(parsed), on_progress=show)
        steps: list[Step] = []
        try:
            # Values come from anchors alone, so the other networks need not stay in memory.
            steps.extend(step if step.anchor else replace(step, network=b"") for step in solving)
        except BreakdownError as failure:
            failure.solution = _solution(parsed, steps) if steps else None
            raise
    return _solution(parsed, steps)


def _solution(problem: Problem, steps: list[Step]) -> Solution:
    archive = Archive(
        problem,
        networks={step.time: step.network for step in steps if step.anchor},
        saved_times=[step.time for step in steps if step.snapshot is not None],
        complete=True,
        metrics=metrics_of(steps),
        warnings=steps[-1].warnings,
    )
    for warning in archive.warnings:
        warn(warning)
    return Solution(HeldResults(archive))


def _document(problem: ProblemLike, settings: dict[str, Any]) -> Any:
    """Decode a problem as the service does, and put the settings in."""
    check_size(text := problem_bytes(problem), LIMITS, MAX_JSON_DEPTH)
    document = parse_json(straightened(to_utf8(text)), MAX_JSON_DEPTH)
    if settings and isinstance(document, dict):
        given = document.get("solver", {})
        if isinstance(given, dict):  # anything else is refused with the other faults
            document["solver"] = given | json.loads(encoded(settings))
    return document


def _device(problem: Problem) -> str:
    """Like a worker, use a GPU if there is one and the problem does not say otherwise."""
    wanted = problem.settings.device
    if wanted == "cpu":
        return "cpu"
    seen = torch.cuda.is_available()
    if (fault := gpu_fault() if seen else "it sees none") is None:
        return "cuda"
    cause = f"torch can use no GPU here ({fault})."
    if wanted == "cuda":
        raise refusal("/solver/device", f"{cause} Give 'cpu', or leave this out.")
    if seen:
        warnings.warn(f"{cause} The solve runs on the CPU.", RuntimeWarning, stacklevel=3)
    return "cpu"
