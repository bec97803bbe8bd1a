"""A job's results, out of the database."""

import json
from collections.abc import Sequence
from functools import lru_cache

from app.queries.archive import Archive
from app.queries.checks import snap
from app.queries.results import AnySolution, Json, Results, metrics_of
from solver.errors import NslError
from solver.problem import Problem, compile_problem
from solver.solution import Solution
from solver.solution.densities.solution import DensitySolution, is_density
from worker.store import results
from worker.store.database import Database
from worker.store.jobs import NoSuchJobError
from worker.store.models import StoredStep


class NotReachedError(NslError):
    """The solve has stored nothing as late as the time that was asked for."""


class JobResults(Results):
    """What a job has stored so far."""

    def __init__(self, database: Database, job_id: str) -> None:
        self._database, self._id = database, job_id
        self.problem = _stored_problem(database, job_id)

    def at(self, time: float | None, quantity: str = "u") -> AnySolution:
        anchors, end = results.anchors(self._database, self._id), self.problem.end
        time = snap(self.problem.default_time if time is None else time, [*anchors, end])
        if time > (reached := max(anchors)):
            raise NotReachedError(f"Times up to {reached!r} can be queried.")
        if is_density(self.problem):  # whose steps hold the time before them
            index = min(index for stored, index in anchors.items() if stored >= time)
            [(_, network)] = results.networks(self._database, self._id, [index])
            return DensitySolution.of(self.problem, network, time, quantity)
        index = max(index for stored, index in anchors.items() if stored <= time)
        [(network_time, network)] = results.networks(self._database, self._id, [index])
        return Solution.of(self.problem, network, network_time, time, quantity)

    def reached(self) -> list[float]:
        """The first and the last time that can be queried, or nothing before the first step."""
        try:
            times = results.anchors(self._database, self._id)
        except NoSuchJobError:
            return []
        return [min(times), max(times)]

    def metrics(self) -> Json:
        return metrics_of(stored_steps(self._database, self._id))

    def archive(self, time: float | None, *, between: bool) -> Archive:
        """One saved time, or else all of them, with or without the anchors `between` them."""
        steps = stored_steps(self._database, self._id)
        saved = [step for step in steps if step.snapshot is not None and time in (None, step.time)]
        anchors = [step for step in steps if step.anchor]
        held = anchors if between and time is None else saved
        return Archive(
            self.problem,
            networks=dict(results.networks(self._database, self._id, [s.index for s in held])),
            saved_times=[step.time for step in saved],
            complete=len(held) == len(anchors),
            metrics=metrics_of(steps),
            warnings=steps[-1].warnings,
        )


def stored_steps(database: Database, job_id: str) -> Sequence[StoredStep]:
    """Every step without its network. A job that has none has just been deleted."""
    if not (steps := results.outline(database, job_id)):
        raise NoSuchJobError(job_id)
    return steps


@lru_cache(maxsize=4)  # few, as one with tables may take tens of megabytes
def _stored_problem(database: Database, job_id: str) -> Problem:
    return compile_problem(json.loads(results.problem_text(database, job_id)))
