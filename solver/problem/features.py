"""The features of a problem that only the finite-volume grid can solve."""

from collections.abc import Iterator
from typing import NamedTuple

from solver.problem.document import Path
from solver.problem.domain import face_keys
from solver.problem.jumps import diffusion_jump
from solver.problem.model import Problem

MAX_FINITE_VOLUME_AXES = 3


class Feature(NamedTuple):
    """Where a problem asks for something, what that is, and how else it could be written."""

    path: Path
    name: str
    otherwise: str


def finite_volume_features(problem: Problem) -> list[Feature]:
    """List what `method: grid` and `targets: grid` can do here, and no other scheme can."""
    return [*_fields(problem), *_conditions(problem), *_jumps(problem)]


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


def _fields(problem: Problem) -> Iterator[Feature]:
    system = problem.domain.coordinates
    if problem.steady:
        yield Feature(("time", "steady"), "a steady state", "solve to a late 'end'")
    if system != "cartesian":
        yield Feature(("domain", "coordinates"), f"{system} coordinates", "use Cartesian axes")
    if problem.domain.interest:
        yield Feature(("domain", "interest"), "a region of interest", "leave 'interest' out")
    if problem.capacity is not None:
        otherwise = "divide the other terms by a capacity that is the same everywhere"
        yield Feature(("equation", "capacity"), "a capacity", otherwise)
    if problem.point_sources:
        otherwise = "write each as a narrow Gaussian in 'source'"
        yield Feature(("equation", "point_sources"), "point sources", otherwise)


def _conditions(problem: Problem) -> Iterator[Feature]:
    parts = [(face_keys(problem.domain, face), c) for face, c in problem.faces.items()]
    specs = [problem.spec, *getattr(problem.spec, "fields", {}).values()]
    given = [key for spec in specs for key in getattr(spec, "boundary", {})]
    kinds = {
        next((key for key in keys if key in given), "default"): condition.kind
        for keys, condition in [*parts, (["wall"], problem.wall)]
        if condition is not None and condition.kind in ("flux", "transfer")
    }
    for key, kind in kinds.items():
        otherwise = "divide it by D and write it as 'neumann' or 'robin'"
        yield Feature(("boundary", key, "type"), f"a '{kind}' condition", otherwise)


def _jumps(problem: Problem) -> Iterator[Feature]:
    if (jump := diffusion_jump(problem)) is not None:
        name = f"diffusion that jumps, as this does at {jump.place}"
        yield Feature(("equation", "diffusion"), name, jump.mend)
