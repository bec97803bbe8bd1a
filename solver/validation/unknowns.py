"""Where formulas may use the solution itself, and which methods take several fields."""

from collections.abc import Iterator
from dataclasses import replace

from solver.errors import Fault
from solver.problem.coupling import (
    condition_formulas,
    depends,
    equations,
    formulas_of,
    gradient_nodes,
    start_of,
    uses_state,
    value_nodes,
    with_state,
)
from solver.problem.document import Document, Path, pointer
from solver.problem.features import finite_volume_obstacle
from solver.problem.fields import field_names
from solver.problem.formulas import graph
from solver.problem.model import Problem
from solver.problem.wording import quote

TRANSPORT_FORMS = ("advective", "conservative")
_TERMS = ("velocity", "capacity", "diffusion", "decay", "source")
_REACTIONS = ("decay", "source")
_ELSEWHERE = {
    "initial": "It is not known yet at the start. Give a formula of the axes and the parameters.",
    "exact": "Give a formula of the axes, the parameters and t.",
    "foot": "Remove 'foot': such characteristics are not known beforehand.",
    "point_sources": "A field may be infinite at a point source. Spread it out in 'source'.",
}
TYPICAL_POINTS = 64


def check_unknowns(document: Document, problem: Problem) -> None:
    """Refuse `u` and `grad(u)` wherever no solver takes them, and stop: no point gives them."""
    count = len(document.faults)
    for name, equation in zip(field_names(document), problem.fields, strict=True):
        if equation.form not in TRANSPORT_FORMS:
            detail = f"A field cannot have the form {quote(equation.form)}."
            mend = "Give 'advective' or 'conservative'."
            document.reject(("fields", name, "equation", "form"), f"{detail} {mend}")
    refused = [(path, why) for path in problem.nonlinear if (why := _misplaced(problem, path))]
    for path, detail in refused:
        if document.sound(*path):
            document.reject(path, detail)
    if refused or len(document.faults) > count:
        document.raise_faults()


def _misplaced(problem: Problem, path: Path) -> str | None:
    own = path[2:] if path[0] == "fields" else path
    if problem.form not in TRANSPORT_FORMS and not problem.fields:
        if problem.form == "backward" and own == ("equation", "source"):
            return None
        where = "in 'source' only" if problem.form == "backward" else "nowhere"
        return (
            f"This uses the solution 'u', which the form {quote(problem.form)} takes {where}. "
            "Remove it, or define a 'u' of your own."
        )
    section = str(own[1] if own[0] == "equation" else own[0])
    if section in (*_TERMS, "boundary"):
        return None
    return f"This uses the solution. {_ELSEWHERE.get(section, 'Remove it from here.')}"


def check_coupling(document: Document, problem: Problem, field: int) -> None:
    """Refuse what no method does with one field's equation."""
    equation, settings = equations(problem)[field], problem.settings
    if problem.level_set or settings.sampling == "zero-set":
        path: Path = ("level_set",) if problem.level_set else ("solver", "sampling")
        document.report(path, "A level set is for one field and a linear equation. Remove this.")
    for path, detail in (*_gradients(problem, field), *_unsolved(problem, equation)):
        if document.sound(*path):
            document.report(path, detail)
    at_walls = [f for condition in equation.conditions for f in condition_formulas(condition)]
    if settings.boundary_enforcement == "strong" and uses_state(
        problem, equation.velocity, equation.diffusion, *at_walls
    ):
        document.report(
            ("solver", "boundary_enforcement"),
            "Boundary values cannot be built in where they, the flow or the diffusion depend on "
            "the solution. Leave this out.",
        )


def _gradients(problem: Problem, field: int) -> Iterator[tuple[Path, str]]:
    equation, gradients = equations(problem)[field], gradient_nodes(problem)
    every = [column for columns in gradients for column in columns]
    others = replace(equation, source=None)
    if any(depends(formula.node, every) for formula in formulas_of(others)):
        yield ("equation",), "grad(...) may stand in 'source' only. Remove it from other formulas."
    for axis, column in enumerate(gradients[field] if equation.source else ()):
        assert equation.source is not None
        still = equation.diffusivity(axis, axis).constant == 0
        if still and depends(equation.source.node, [column]):
            detail = f"Without diffusion along {problem.domain.names[axis]}, a field's own slope"
            mend = "Write this term with 'velocity', or add 'diffusion'."
            yield ("equation", "source"), f"{detail} in its source makes the grid ring. {mend}"
            return


def _unsolved(problem: Problem, equation: Problem) -> Iterator[tuple[Path, str]]:
    """Away from the finite volumes, only reactions can be split around the step."""
    settings = problem.settings
    if (obstacle := finite_volume_obstacle(problem)) is None:
        return
    reason, mend = obstacle
    if settings.method != "nsl":
        detail = f"Here the method '{settings.method}' takes neither 'fields' nor u in a formula."
        yield ("solver", "method"), f"{detail} Give the method 'nsl'."
        return
    for name, choice in (("targets", "traced"), ("direction", "forward")):
        if getattr(settings, name) == choice:
            yield ("solver", name), f"'{choice}' is not supported with reactions. Leave it out."
    otherwise = (
        f"that depends on the solution. {mend}, or keep the solution to 'source' and 'decay'."
    )
    for term in _TERMS:
        if term not in _REACTIONS and uses_state(problem, getattr(equation, term)):
            yield ("equation", term), f"{reason} a {term} {otherwise}"
    if any(uses_state(problem, *condition_formulas(c)) for c in equation.conditions):
        yield ("boundary",), f"{reason} a boundary condition {otherwise}"
    every = [column for columns in gradient_nodes(problem) for column in columns]
    if equation.source and depends(equation.source.node, every):
        yield ("equation", "source"), f"{reason} grad(...) in a source. {mend}, or use 'velocity'."


def with_state_named(fault: Fault, problem: Problem) -> Fault:
    """Add to a fault in a formula of the fields which values of theirs were tried."""
    if fault.pointer not in map(pointer, problem.nonlinear):
        return fault
    tried = "its initial value"
    if problem.steady:
        tried = "the mean of its 'dirichlet' and 'transfer' values, or else 1"
    return Fault(fault.pointer, f"{fault.detail} Here each field has {tried}.")


def at_the_start(problem: Problem, field: int) -> Problem:
    """Return the linear problem that is checked in place of one field's equation."""
    starts, points = (
        [start_of(e) for e in equations(problem)],
        problem.domain.sample_box(TYPICAL_POINTS, 0),
    )
    # A term that vanishes at the start is still there, so this 0 is one that does not cancel.
    zero = graph.apply("min", graph.apply("abs", graph.column(0)), graph.ZERO)
    state = {column: zero for columns in gradient_nodes(problem) for column in columns}
    typical = dict(state)
    for column, start in zip(value_nodes(problem), starts, strict=True):
        state[column] = graph.apply("add", start.node, zero)
        level = graph.constant(float(start(0.0, points).nan_to_num(0.0, 0.0, 0.0).median()))
        typical[column] = graph.apply("add", level, zero)
    settings = problem.settings
    if finite_volume_obstacle(problem) is None:
        settings = settings.model_copy(update={"targets": "grid"})
    # The flow may jump where the solution does.
    velocity = with_state(problem, field, typical).velocity
    return replace(with_state(problem, field, state), velocity=velocity, settings=settings)
