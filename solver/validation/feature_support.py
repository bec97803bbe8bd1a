"""Refuses what only the finite-volume grid can do, wherever something else would solve it."""

from collections.abc import Iterator

from solver.errors import Fault
from solver.problem.document import pointer
from solver.problem.features import Feature, finite_volume_features, finite_volume_obstacle
from solver.problem.model import Problem

_GRID_TARGETS = Feature(("solver", "targets"), "the targets 'grid'", "leave 'targets' out")


def feature_faults(problem: Problem) -> Iterator[Fault]:
    """List the features that the problem's form, size or settings rule out."""
    if (obstacle := finite_volume_obstacle(problem)) is None:
        return
    reason, mend = obstacle
    asked = [_GRID_TARGETS] * (problem.settings.targets == "grid")
    for path, name, otherwise in (*finite_volume_features(problem), *asked):
        yield Fault(pointer(path), f"{reason} {name}. {mend}, or {otherwise}.")
