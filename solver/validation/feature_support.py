"""Refuses what only the finite-volume grid can do, wherever something else would solve it."""

from collections.abc import Iterator

from solver.errors import Fault
from solver.problem.document import pointer
from solver.problem.features import MAX_FINITE_VOLUME_AXES, Feature, finite_volume_features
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


def finite_volume_obstacle(problem: Problem) -> tuple[str, str] | None:
    """Name what keeps a problem from the finite-volume grid, if anything does, and its mend."""
    settings = problem.settings
    if problem.kinetic:
        return "The form 'vlasov-poisson' does not take", "Give another 'form'"
    if problem.domain.dimension > MAX_FINITE_VOLUME_AXES:
        reason = f"With more than {MAX_FINITE_VOLUME_AXES} axes, no method takes"
        return reason, "Use fewer axes, with the method 'nsl' or 'grid'"
    if settings.method not in ("nsl", "grid"):
        return f"The method '{settings.method}' does not take", "Give the method 'nsl' or 'grid'"
    if settings.targets not in (None, "grid"):
        reason = f"The targets '{settings.targets}' do not take"
        return reason, "Leave 'solver.targets' out, so that it can be 'grid'"
    given = {
        "solver.diffusion_order": settings.diffusion_order,
        "solver.direction": settings.direction,
        "equation.foot": problem.foot,
        "solver.sampling": settings.sampling == "zero-set" or None,
        "level_set": problem.level_set or None,
    }
    for name, value in given.items():
        if value is not None:
            reason = f"'{name}' is for the scheme of characteristics, which does not take"
            return reason, f"Leave '{name}' out, so that 'nsl' or 'grid' can use finite volumes"
    return None
