"""What can be asked of a solve: u, each of its fields, or a plasma's density and electric field."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from solver.plasma.history import FieldHistory
from solver.problem import Formula, FormulaList, Problem
from solver.problem.coupling import is_coupled, transport_of
from solver.tensors import Field, chunked

# Complex numbers in the waves of one chunk of points.
CHUNK_NUMBERS = 1 << 19


def quantities(problem: Problem) -> list[str]:
    """Name what can be asked of a problem. E has a component for each position."""
    if problem.form == "fokker-planck":
        return ["u", "log"]
    if not problem.kinetic:
        return [unknown.name for unknown in problem.unknowns]
    positions = problem.domain.names[: problem.domain.dimension // 2]
    return ["u", "density", *(f"E_{name}" for name in positions)]


def seen_by(problem: Problem, quantity: str) -> Problem:
    """Return a quantity's own linear problem. Of a plasma's, only u has the velocities."""
    if is_coupled(problem):
        return transport_of(problem, quantities(problem).index(quantity))
    if quantity == "u" or not problem.kinetic:
        return problem
    domain, d = problem.domain, problem.domain.dimension // 2
    return replace(
        problem,
        domain=domain.restricted([*range(d), *range(2 * d, len(domain.names))]),
        velocity=FormulaList([Formula.of(0.0)] * d),
        initial=Formula.of(0.0),
        exact=None,
        faces={},
        kinetic=False,
    )


def series(history: FieldHistory, quantity: str, t: float) -> Field:
    """Return the density or a component of E, as a function of the positions and parameters."""
    coefficients, modes = history.at(t), history.modes
    if quantity != "density":
        axis = modes.box.domain.names.index(quantity.removeprefix("E_"))
        coefficients = coefficients * modes.to_field[axis]
    rows = max(CHUNK_NUMBERS // max(coefficients.shape), 1)
    return partial(chunked, partial(_summed, history, coefficients), rows=rows)


def _summed(history: FieldHistory, coefficients: Tensor, points: Tensor) -> Tensor:
    d = history.modes.dimension
    # The polynomials take whole points, but never look at the velocities.
    whole = points[:, [*range(d), *range(points.shape[1])]]
    each = (coefficients @ history.modes.at(points[:, :d]).T).real
    return (each * history.polynomials.at(whole)).sum(dim=0)
