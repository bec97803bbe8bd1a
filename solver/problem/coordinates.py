"""Systems of coordinates: how long a step along each axis is, and how much volume a cell has."""

import math
from functools import partial, reduce

from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import ONE, Node, apply, column, constant
from solver.problem.spec import CoordinateSystem

EARTH_RADIUS = 6_371_000.0  # metres
POLE, FULL_CIRCLE = 90.0, 360.0  # degrees
RADIAL = ("cylindrical", "spherical")


def scale_factors(system: CoordinateSystem, dimension: int) -> FormulaList:
    """Return, for each axis, the length of a step of 1 along it."""
    factors = [ONE] * dimension
    if system == "geographic":
        degree = constant(math.radians(EARTH_RADIUS))
        narrowing = apply("cos", _product(column(1), constant(math.radians(1))))
        factors[:2] = _product(narrowing, degree), degree
    return FormulaList(map(Formula, factors))


def jacobian(system: CoordinateSystem, dimension: int) -> Formula:
    """Return the true volume of a unit of coordinate volume, with the angles left out summed."""
    radius = column(0)
    if system == "cylindrical":
        return Formula(_product(radius, constant(2 * math.pi)))
    if system == "spherical":
        return Formula(_product(radius, radius, constant(4 * math.pi)))
    return Formula(_product(*(factor.node for factor in scale_factors(system, dimension))))


def _product(*factors: Node) -> Node:
    return reduce(partial(apply, "mul"), factors, ONE)
