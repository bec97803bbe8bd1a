"""Problems with several fields, each of which is read like the one field of any other."""

from collections.abc import Callable
from dataclasses import replace

from solver.problem.document import FIELD_SECTIONS, Document
from solver.problem.formulas import graph
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.model import Problem

# Added to a field, this changes no value but 0.
NEAR_ZERO = 1e-30


def field_names(document: Document) -> tuple[str, ...]:
    """List the names in `fields`. A problem without that section has none."""
    return tuple(str(path[-1]) for path in document.children("fields"))


def with_fields(document: Document, read: Callable[[], Problem]) -> Problem:
    """Read each field's equation. The result is the first field's, with all of them as `fields`."""
    if not (names := field_names(document)):
        if document.readable("fields") and document.get("equation") is None:
            _require_equation(document)
        return _defined_at_zero(read(), 0)
    for section in FIELD_SECTIONS:
        if document.get(section) is not None:
            detail = f"'fields' takes the place of '{section}'. Move this into its field."
            document.reject((section,), detail)
    fields = []
    for field, name in enumerate(names):
        with document.within(name):
            fields.append(_defined_at_zero(read(), field))
    return replace(fields[0], fields=tuple(fields), nonlinear=fields[-1].nonlinear)


def _defined_at_zero(equation: Problem, field: int) -> Problem:
    """Let a velocity f(u)/u and a capacity u^(n - 1) start from u = 0.

    Only the flux a u and the integral of the capacity count, and those are finite there.
    """
    if equation.dynamics is not None or field >= len(equation.unknowns):
        return equation
    own = graph.column(equation.unknowns[field].column)

    def shifted(formula: Formula) -> Formula:
        if not any(_divides_by(node, own) for node in graph.ordered([formula.node])):
            return formula
        near = graph.apply("add", own, graph.constant(NEAR_ZERO))
        return Formula(graph.substitute(formula.node, {own: near}))

    if equation.conservative and any(part.node.columns & own.columns for part in equation.velocity):
        equation = replace(equation, velocity=FormulaList(map(shifted, equation.velocity)))
    return replace(equation, capacity=equation.capacity and shifted(equation.capacity))


def _divides_by(node: Node, own: Node) -> bool:
    """Tell whether a node divides by something that is 0 when a field is."""
    if node.operation == "div":
        divisor = node.arguments[1]
    elif node.operation == "pow" and (node.arguments[1].constant or -1) < 0:
        divisor = node.arguments[0]
    else:
        return False
    uses = bool(divisor.columns & own.columns)
    return uses and graph.substitute(divisor, {own: graph.ZERO}).constant == 0


def _require_equation(document: Document) -> None:
    if document.readable("equation"):
        document.reject(
            ("equation",),
            "Add the required field 'equation'. The terms of the equation. For several fields, "
            "give 'fields' in its place.",
        )
