"""A solved job's problem, out of the database."""

import json
import math
from collections.abc import Iterable
from functools import lru_cache

from solver.problem import Problem, compile_problem
from worker.store import results
from worker.store.database import Database

# A number that went through decimal text, or was summed from steps, still names a stored one.
ROUNDING = 1e-9


@lru_cache(maxsize=4)  # few, as one with tables may take tens of megabytes
def stored_problem(database: Database, job_id: str) -> Problem:
    return compile_problem(json.loads(results.problem_text(database, job_id)))


def snap(value: float, stored: Iterable[float]) -> float:
    """The stored number that `value` stands for, or `value` itself if there is none."""
    nearest = min(stored, key=lambda candidate: abs(candidate - value))
    return nearest if math.isclose(nearest, value, rel_tol=ROUNDING) else value
