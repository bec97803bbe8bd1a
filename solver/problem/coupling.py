"""Where a problem's formulas depend on its own solution, and the linear problems within it.

The *state* is the value and the gradient of every field. Formulas read it as further columns,
after the parameters.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from solver.problem.formulas import graph
from solver.problem.formulas.derivatives import differentiate
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.model import Condition, Problem

# The points at which the data of a steady problem's boundary are averaged.
LEVEL_POINTS = 64


def equations(problem: Problem) -> tuple[Problem, ...]:
    """Return the equation of each field. A problem without `fields` has one."""
    return problem.fields or (problem,)


def inner_formulas(equation: Problem) -> list[Formula]:
    """List the coefficients and the sources of one field."""
    terms = [*equation.velocity, *(equation.diffusion or ()), equation.capacity, equation.decay]
    terms += [equation.source, *(source.rate for source in equation.point_sources)]
    return list(filter(None, terms))


def formulas_of(equation: Problem) -> list[Formula]:
    """List those, and its boundary formulas."""
    at_walls = [f for condition in equation.conditions for f in condition_formulas(condition)]
    return [*inner_formulas(equation), *at_walls]


def condition_formulas(condition: Condition | None) -> list[Formula]:
    """List the formulas of a boundary condition."""
    return list(filter(None, (condition.value, condition.coefficient))) if condition else []


def uses_state(problem: Problem, *formulas: Formula | FormulaList | None) -> bool:
    """Tell whether any of some formulas depends on a field or on its gradient."""
    first = len(problem.domain.names)
    return any(max(f.columns, default=-1) >= first for f in formulas if f is not None)


def is_coupled(problem: Problem) -> bool:
    """Tell whether a problem of transport has several fields, or depends on its solution."""
    transport = problem.dynamics is None and not problem.kinetic
    return transport and (bool(problem.fields) or uses_state(problem, *formulas_of(problem)))


def value_nodes(problem: Problem) -> list[Node]:
    """Return the column of each field."""
    return [graph.column(unknown.column) for unknown in problem.unknowns]


def gradient_nodes(problem: Problem) -> list[list[Node]]:
    """Return the columns of each field's gradient."""
    return [list(map(graph.column, unknown.gradient)) for unknown in problem.unknowns]


def depends(node: Node, leaves: Iterable[Node]) -> bool:
    """Tell whether a node depends on any of some columns."""
    return any(node.columns & leaf.columns for leaf in leaves)


def data_parts(problem: Problem, nodes: Iterable[Node]) -> list[Node]:
    """List the largest parts of some nodes that do not depend on the state, but for constants."""
    roots, first = list(nodes), len(problem.domain.names)
    inner = [a for node in graph.ordered(roots) if node.columns >> first for a in node.arguments]
    parts = (node for node in [*roots, *inner] if not node.columns >> first)
    return [node for node in dict.fromkeys(parts) if node.constant is None]


def reaction(problem: Problem, field: int) -> Node:
    """Return those of a field's source and decay that depend on the state, as one source."""
    equation, total = equations(problem)[field], graph.ZERO
    if equation.source and uses_state(problem, equation.source):
        total = equation.source.node
    if equation.decay and uses_state(problem, equation.decay):
        lost = graph.apply("mul", equation.decay.node, value_nodes(problem)[field])
        total = graph.apply("sub", total, lost)
    return total


def transport_of(problem: Problem, field: int) -> Problem:
    """Return a field's linear problem: without its `reaction`, and otherwise as at the start."""
    equation, linear = equations(problem)[field], frozen(problem, field)
    return replace(
        linear,
        source=None if uses_state(problem, equation.source) else linear.source,
        decay=None if uses_state(problem, equation.decay) else linear.decay,
    )


def frozen(problem: Problem, field: int) -> Problem:
    """Return a field's equation with the state held at its start. A linear problem is its own."""
    if not is_coupled(problem):
        return problem
    starts = [start_of(equation) for equation in equations(problem)]
    state = dict(zip(value_nodes(problem), (start.node for start in starts), strict=True))
    for start, columns in zip(starts, gradient_nodes(problem), strict=True):
        state |= {column: start.derivative(axis).node for axis, column in enumerate(columns)}
    return with_state(problem, field, state)


def all_frozen(problem: Problem) -> list[Problem]:
    """Return the `frozen` equation of each field."""
    return [frozen(problem, field) for field in range(len(equations(problem)))]


def start_of(equation: Problem) -> Formula:
    """Return a field's initial condition. A steady one starts from its boundary's mean value."""
    if not equation.steady:
        return equation.initial
    points = equation.domain.sample(LEVEL_POINTS, 0)
    held = [c.value for c in equation.conditions if c.kind in ("dirichlet", "transfer")]
    levels = [float(f(0.0, points).nanmedian()) for f in held if not uses_state(equation, f)]
    return Formula.of(sum(levels) / len(levels) if levels else 1.0)


def with_state(problem: Problem, field: int, state: Mapping[Node, Node]) -> Problem:
    """Return a field's equation with formulas of the columns in place of the state."""
    equation = equations(problem)[field]

    def put(formula: Formula) -> Formula:
        stays = not uses_state(problem, formula)
        return formula if stays else Formula(graph.substitute(formula.node, state))

    def term(formula: Formula | None, default: float) -> Formula | None:
        return None if formula is None or (found := put(formula)).constant == default else found

    diffusion = FormulaList(map(put, equation.diffusion or ()))
    return replace(
        equation,
        fields=(),
        velocity=FormulaList(map(put, equation.velocity)),
        diffusion=diffusion if any(entry.constant != 0 for entry in diffusion) else None,
        capacity=term(equation.capacity, 1),
        decay=term(equation.decay, 0),
        source=term(equation.source, 0),
        point_sources=tuple(replace(s, rate=put(s.rate)) for s in equation.point_sources),
        faces=MappingProxyType({face: _changed(c, put) for face, c in equation.faces.items()}),
        wall=_changed(equation.wall, put),
    )


def _changed(condition: Condition | None, put: Callable[[Formula], Formula]) -> Condition | None:
    if condition is None:
        return None
    coefficient = condition.coefficient and put(condition.coefficient)
    return Condition(condition.kind, put(condition.value), coefficient)


def place_in_words(
    problem: Problem, t: float, point: Sequence[float], values: Sequence[float]
) -> str:
    """Return "at t = 1, x = 0.5, where u = 2"."""
    columns = [("t", t)] * (not problem.steady) + [*zip(problem.domain.names, point, strict=True)]
    fields = zip((unknown.name for unknown in problem.unknowns), values, strict=True)
    place, state = (", ".join(f"{n} = {v:.6g}" for n, v in pairs) for pairs in (columns, fields))
    return f"at {place}, where {state}"


def root_bases(problem: Problem, nodes: Iterable[Node]) -> dict[Node, Node]:
    """Return each root of something that depends on the state, with what it is the root of."""
    return {node: node.arguments[0] for node in graph.ordered(nodes) if _root(problem, node)}


def with_safe_roots(problem: Problem, root: Node) -> Node:
    """Take the root of 0 in place of that of a negative number, which rounding alone can make."""
    new: dict[Node, Node] = {}
    for node in graph.ordered([root]):
        arguments = [new[argument] for argument in node.arguments]
        if _root(problem, node):
            arguments[0] = graph.apply("max", arguments[0], graph.ZERO)
        new[node] = graph.rebuilt(node, arguments)
    return new[root]


def _root(problem: Problem, node: Node) -> bool:
    if node.operation not in ("sqrt", "pow"):
        return False
    exponent = node.arguments[1].constant if node.operation == "pow" else 0.5
    whole = exponent is not None and exponent.is_integer()
    return not whole and bool(node.arguments[0].columns >> len(problem.domain.names))


def is_curved(node: Node, columns: Sequence[Node]) -> bool:
    """Tell whether a formula's slopes along some columns depend on any of them."""
    return any(depends(differentiate(node, column), columns) for column in columns)


def continued_below_zero(node: Node, positive: Sequence[Node]) -> Node:
    """Continue a formula along its tangent where some columns, which are never negative, are.

    An iteration may pass through such values. There a*b would have a second root and u/(K + u) a
    pole. Sums that the formulas conserve are still conserved.
    """
    used = [column for column in positive if depends(node, [column])]
    if not is_curved(node, used):
        return node
    slopes = {column: differentiate(node, column) for column in used}
    clipped = {column: graph.apply("max", column, graph.ZERO) for column in used}
    total = graph.substitute(node, clipped)
    for column, slope in slopes.items():
        below = graph.apply("sub", column, clipped[column])
        total = graph.apply(
            "add", total, graph.apply("mul", graph.substitute(slope, clipped), below)
        )
    return total
