"""What queries ask of a solve, whether it lies in the service's database or in memory."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from app.queries.formats.writing import as_json
from solver.problem import Problem
from solver.solution import Solution
from solver.solution.densities.solution import DensitySolution
from solver.steps import Step

if TYPE_CHECKING:
    from worker.store.models import StoredStep

Json = dict[str, Any]
AnySolution = Solution | DensitySolution


class Results(ABC):
    """A problem, and what its solve has given."""

    problem: Problem

    @abstractmethod
    def at(self, time: float | None, quantity: str = "u") -> AnySolution:
        """The solution at a time from 0 to the end, or at the problem's default time."""

    @abstractmethod
    def metrics(self) -> Json | None:
        """As `metrics_of` gives them, or None for a file that has none."""


def metrics_of(steps: Sequence["Step | StoredStep"]) -> Json:
    """The settings used, each step's fit, and the errors at each saved time, as plain JSON."""
    metrics = {
        "converged": steps[-1].converged if steps else None,
        "solve_seconds": steps[-1].seconds if steps else 0.0,
        "settings": steps[-1].settings if steps else {},
        "steps": [{"index": step.index, "time": step.time, **step.metrics} for step in steps],
        "snapshots": [step.snapshot for step in steps if step.snapshot is not None],
    }
    return dict(json.loads(as_json(metrics)))
