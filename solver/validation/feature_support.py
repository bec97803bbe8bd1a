"""Refuses what only the finite-volume grid can do, wherever something else would solve it."""

from collections.abc import Iterator

from solver.errors import Fault
from solver.problem.document import pointer
from solver.problem.features import MAX_FINITE_VOLUME_AXES, finite_volume_features
from solver.problem.model import Problem


def feature_faults(problem: Problem) -> Iterator[Fault]:
    """List the features that the problem's size or settings rule out."""
    if problem.kinetic:  # refused with that form's own checks
        return
    too_many = problem.domain.dimension > MAX_FINITE_VOLUME_AXES
    obstacle = _obstacle(problem)
    if too_many and problem.settings.targets == "grid":
        yield Fault(
            "/solver/targets",
            f"'grid' takes up to {MAX_FINITE_VOLUME_AXES} axes. Leave 'targets' out.",
        )
    for feature in finite_volume_features(problem) if too_many or obstacle else ():
        if too_many:
            reason = f"In more than {MAX_FINITE_VOLUME_AXES} axes no method solves"
            mend = "Use fewer axes"
        else:
            reason, mend = obstacle or ("", "")
        yield Fault(
            pointer(feature.path), f"{reason} {feature.name}. {mend}, or {feature.otherwise}."
        )


def _obstacle(problem: Problem) -> tuple[str, str] | None:
    """Name the setting that keeps a problem from the finite-volume grid, and its mend."""
    settings = problem.settings
    if settings.method not in ("nsl", "grid"):
        return f"The method '{settings.method}' cannot do", "Give the method 'nsl' or 'grid'"
    if settings.targets not in (None, "grid"):
        return f"The targets '{settings.targets}' cannot do", "Leave 'solver.targets' out"
    for name in ("diffusion_order", "direction"):
        if getattr(settings, name) is not None:
            reason = f"'solver.{name}' asks for characteristics, which cannot do"
            return reason, f"Leave '{name}' out"
    return None
