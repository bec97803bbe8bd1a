"""A solved job's problem and networks, out of the database."""

import json
import math
from collections.abc import Iterable
from functools import lru_cache

from app.documents import refusal
from app.offload import Bench
from solver.problem import Problem, compile_problem
from solver.solution import bundle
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


def network_file(bench: Bench, _: bytes, *, job_id: str, time: float | None) -> bytes:
    """The safetensors file of one saved time, or of all."""
    saved = results.anchors(bench.database, job_id, saved_only=True)
    if time is not None and (time := snap(time, saved)) not in saved:
        raise refusal(
            "/query/time",
            f"No network is saved at {time!r}. The saved times are "
            f"{', '.join(map(repr, saved))}; list others in the problem's time.save.",
        )
    indices = list(saved.values()) if time is None else [saved[time]]
    problem = stored_problem(bench.database, job_id)
    return bundle(problem, results.networks(bench.database, job_id, indices))
