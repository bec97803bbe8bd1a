"""What makes reaction and diffusion of fourth order where u is smooth.

Patterns grow from small differences, and at second order need more cells than two or three axes
can afford. Cells' means stand for point values only to second order, so both terms are corrected:
McCorquodale and Colella, Communications in Applied Mathematics and Computational Science 6 (2011).
"""

import math

import numpy as np

from solver.grids.volumes.cells import Cells
from solver.grids.volumes.mesh import Array, Indices
from solver.grids.volumes.nonlinear.expressions import call
from solver.grids.volumes.nonlinear.laws import TINY, Laws, State
from solver.grids.volumes.nonlinear.terms import Term
from solver.grids.volumes.stencils import gather, slope_between
from solver.problem import Problem
from solver.problem.coupling import equations, inner_formulas, is_coupled, uses_state


def is_sharpened(problem: Problem) -> bool:
    """Tell whether the corrections apply. One axis affords the cells, and keeps u monotone."""
    domain = problem.domain
    plain = domain.inside is None and domain.coordinates == "cartesian" and not problem.steady
    return is_coupled(problem) and plain and domain.dimension > 1


def is_of_fourth_order(problem: Problem) -> bool:
    """Tell whether they leave no term of second order: a flow, an open wall or uneven data."""
    axes, fields = set(range(problem.domain.dimension)), equations(problem)
    slopes = {column for unknown in problem.unknowns for column in unknown.gradient}
    return is_sharpened(problem) and not any(
        any(speed.constant != 0 for speed in each.velocity)
        or any(condition.kind != "no-flux" for condition in each.conditions)
        or any(formula.columns & (axes | slopes) for formula in inner_formulas(each))
        or uses_state(problem, each.diffusion, each.capacity)
        or each.diffusion_shape == "matrix"
        or each.point_sources
        for each in fields
    )


def states_in_cells(laws: Laws, cells: Cells, term: Term, centre: State) -> list[State]:
    """Return states whose mean has a cell's variance. They keep within the neighbours' values."""
    own, states = np.arange(cells.count), []
    for axis in range(cells.dimension):
        before, after = (cells.neighbours(axis, offset) for offset in (-1, 1))
        reach = term.given(cells.size[:, axis] * math.sqrt(cells.dimension / 12))
        below = slope_between(cells, axis, np.where(before >= 0, before, own), own)
        above = slope_between(cells, axis, own, np.where(after >= 0, after, own))
        moves = {}
        for field, column in enumerate(laws.columns):
            first, second = term.read(below, field), term.read(above, field)
            agreement = call("max", first * second, 0.0) / (first * first + second * second + TINY)
            # This is the mean slope to fourth order, and at most twice the lesser one.
            moves[column] = 2 * reach * (agreement - agreement * agreement) * (first + second)
        states += [
            centre | {c: centre[c] + sign * move for c, move in moves.items()} for sign in (-1, 1)
        ]
    return states


def diffusion_correction(laws: Laws, cells: Cells, axis: int, draws: Array) -> Term:
    """Return the flux that the cubic through four cells adds, where D is the same everywhere."""
    faces = cells.faces[axis]
    rows = [cells.neighbours(axis, -1)[faces.lower], faces.lower, faces.upper]
    rows.append(cells.neighbours(axis, 1)[faces.upper])
    pieces = np.searchsorted(cells.mesh.breaks[axis], cells.centroids[:, axis])
    smooth = np.all([(row >= 0) & (pieces[row] == pieces[faces.lower]) for row in rows], axis=0)
    rows, areas = [row[smooth] for row in rows], faces.areas[smooth]
    term, stencil = Term(laws.problem, draws, cells.count, len(areas)), None
    parameters = range(cells.dimension, len(laws.problem.domain.names))
    for field, equation in enumerate(laws.equations):
        entry = equation.diffusivity(axis, axis)
        if entry.constant != 0 and entry.columns <= set(parameters) and len(areas):
            if stencil is None:
                stencil = gather(rows, _cubic_slopes(cells, axis, rows), cells.count)
                stencil = stencil - slope_between(cells, axis, rows[1], rows[2])
            spread = term.of(entry.node, {}, term.at_places(faces.places[smooth]))
            term.add(spread * term.read(stencil, field), field, rows[1:3], areas, -areas)
    return term


def _cubic_slopes(cells: Cells, axis: int, rows: list[Indices]) -> list[Array]:
    """Return the weights of four cells' means in the slope on the face in their middle."""
    sizes = cells.size[np.stack(rows, axis=1), axis]
    shapes, which = np.unique(sizes, axis=0, return_inverse=True)
    widths = shapes / shapes[:, 1:2]
    edges = np.pad(widths.cumsum(axis=1), ((0, 0), (1, 0))) - widths[:, :2].sum(axis=1)[:, None]
    powers = np.arange(1, 5)[:, None]
    means = np.diff(edges[:, None] ** powers / powers, axis=2) / widths[:, None]
    weights = np.linalg.solve(means, np.array([0.0, 1.0, 0.0, 0.0])) / shapes[:, 1:2]
    return list(weights[which.ravel()].T)
