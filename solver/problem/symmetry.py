"""Symmetries that can be read off a problem's formulas. They save work and change no result."""

from solver.problem.model import Problem


def idle_columns(problem: Problem) -> list[int]:
    """List the axes and parameters along which u cannot vary."""
    if problem.fields:
        idle = [set(idle_columns(each)) for each in problem.fields]
        return sorted(set.intersection(*idle))
    formulas = [problem.initial, problem.velocity, problem.diffusion, problem.domain.inside]
    formulas += [problem.decay, problem.source, problem.capacity]
    formulas += [
        formula for source in problem.point_sources for formula in (source.at, source.rate)
    ]
    formulas += [formula for c in problem.conditions for formula in (c.value, c.coefficient)]
    used = {column for formula in formulas if formula is not None for column in formula.columns}
    # A point source sets every axis apart, and so does a volume that varies along it.
    used |= set(range(problem.domain.dimension if problem.point_sources else 0))
    used |= problem.domain.jacobian.columns
    unused = [column for column in range(len(problem.domain.names)) if column not in used]
    return [c for c in unused if all(_passive(problem, (c, side)) for side in (0, 1))]


def _passive(problem: Problem, face: tuple[int, int]) -> bool:
    """Tell whether a face is satisfied by any u that is constant across it."""
    condition = problem.faces.get(face)
    if condition is None or condition.kind == "neumann":
        return condition is None or condition.value.constant == 0
    still = problem.velocity[face[0]].constant == 0 and problem.diffusion_shape != "matrix"
    return condition.kind == "no-flux" and still


def mirrors_exactly(problem: Problem, face: tuple[int, int]) -> bool:
    """Tell whether the problem is symmetric about a face, so that its images need no correction."""
    assert problem.diffusion is not None
    axis, condition = face[0], problem.faces[face]
    terms = [problem.velocity, problem.diffusion, problem.decay, problem.source]
    if any(term is not None and axis in term.columns for term in terms):
        return False
    if problem.velocity[axis].constant != 0 or problem.diffusion_shape == "matrix":
        return False
    if condition is None or condition.kind in ("neumann", "no-flux"):
        return condition is None or condition.value.constant == 0
    value = condition.value.constant
    steady = value == 0 or (
        value is not None and problem.decay is None and not problem.conservative
    )
    return condition.kind == "dirichlet" and steady and problem.source is None
