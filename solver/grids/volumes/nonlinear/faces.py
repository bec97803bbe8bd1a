"""The fluxes through the faces between cells, where they depend on the state.

The flow takes Rusanov's flux (Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics,
chapter 10) between values that are limited wherever diffusion is too weak to keep them monotone.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from solver.grids.volumes.cells import Cells
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.nonlinear.expressions import NOTHING, Expression, call, greatest, mean
from solver.grids.volumes.nonlinear.laws import TINY, Laws, State, between, on_the_way
from solver.grids.volumes.nonlinear.terms import Term
from solver.grids.volumes.stencils import Slopes, gather, slope_between, upwind
from solver.problem.coupling import depends, uses_state

# Up to this Peclet number of a cell, diffusion keeps the unlimited values from ringing.
SMOOTH_PECLET = 2.0


class FaceFluxes:
    """Builds the `term` of the faces across one axis."""

    def __init__(self, laws: Laws, cells: Cells, axis: int, draws: Array, slopes: Slopes) -> None:
        self._laws, self._cells, self._axis, self._slopes = laws, cells, axis, slopes
        faces = self._faces = cells.faces[axis]
        term = self.term = Term(laws.problem, draws, cells.count, len(faces.lower))
        self._here, self._scales = term.at_places(faces.places), cells.scales(faces.places)
        ways = (faces.from_lower, faces.from_upper)
        self._halves = [np.abs(way[:, axis]) * self._scales[:, axis] for way in ways]
        self._lower, self._upper = (
            {column: term.cell(side, field) for field, column in enumerate(laws.columns)}
            for side in (faces.lower, faces.upper)
        )
        moving = [f for f in range(len(laws.columns)) if laws.velocity(f, axis).constant != 0]
        carriers = [laws.velocity(field, axis) for field in moving]
        self._left, self._right = dict(self._lower), dict(self._upper)
        for field, column in enumerate(laws.columns):
            if field in moving or any(depends(velocity, [column]) for velocity in carriers):
                self._left[column] += self._increment(field, forward=True)
                self._right[column] += self._increment(field, forward=False)
        for field, equation in enumerate(laws.equations):
            if field in moving:
                self._add_flow(field)
            if uses_state(laws.problem, equation.diffusion):
                self._pass(field, self._diffused(field))

    def _pass(self, field: int, flux: Expression) -> None:
        faces = self._faces
        self.term.add(flux, field, [faces.lower, faces.upper], -faces.areas, faces.areas)

    def _increment(self, field: int, forward: bool) -> Expression:
        """Return what a field gains from the centre of the cell upstream to the face.

        The limiter is smooth where u is monotone, and is 1 to second order where the two slopes
        agree. So it keeps the third order of the stencil, and Newton's method can follow it.
        """
        cells, faces, term, axis = self._cells, self._faces, self.term, self._axis
        near, ahead = (faces.lower, faces.upper) if forward else (faces.upper, faces.lower)
        far = cells.neighbours(axis, -1 if forward else 1)[near]
        stencil = upwind(cells, axis, forward, self._slopes) - gather([near], [1.0], cells.count)
        first = term.read(slope_between(cells, axis, np.where(far >= 0, far, near), near), field)
        second = term.read(slope_between(cells, axis, near, ahead), field)
        both, squares = first * second, first * first + second * second
        limiter = 3 * call("max", both, 0.0) / (2 * squares - both + TINY)
        middle, laws = between(self._lower, self._upper, 0.5), self._laws
        spread = term.of(laws.diffusivity(field, axis, axis), middle, self._here)
        if spread != NOTHING:
            speed = term.of(laws.speed(field, axis), middle, self._here)
            carried = speed * term.given(self._halves[0] + self._halves[1])
            smooth = SMOOTH_PECLET * spread / (greatest([carried, SMOOTH_PECLET * spread]) + TINY)
            limiter = greatest([limiter, smooth])
        return limiter * term.read(csr_array(stencil), field)

    def _add_flow(self, field: int) -> None:
        laws, faces, term, column = self._laws, self._faces, self.term, self._laws.columns[field]
        left, right, bound = self._left, self._right, laws.speed(field, self._axis)
        # A flux that is not convex is steepest between the two states.
        states = (left, between(left, right, 0.5), right)
        speed = greatest([term.of(bound, state, self._here) for state in states])

        def velocity(*states: State) -> Expression:
            return mean([term.of(laws.velocity(field, self._axis), s, self._here) for s in states])

        if laws.equations[field].conservative:
            onward, back = 0.5 * (velocity(left) + speed), 0.5 * (velocity(right) - speed)
            self._pass(field, onward * left[column] + back * right[column])
            return

        def change(start: State, stop: State) -> Expression:
            return velocity(*on_the_way(start, stop)) * (stop[column] - start[column])

        # a du is integrated from each centre to the face, and its jump there goes downstream.
        across, jump = velocity(*on_the_way(left, right)), right[column] - left[column]
        below = change(self._lower, left) + 0.5 * (across - speed) * jump
        above = change(right, self._upper) + 0.5 * (across + speed) * jump
        term.add(below, field, [faces.lower], -faces.areas)
        term.add(above, field, [faces.upper], -faces.areas)

    def _diffused(self, field: int) -> Expression:
        """Average D over the values between the two cells, so that it may vanish in one of them."""
        laws, faces, term, axis = self._laws, self._faces, self.term, self._axis
        entry, states = laws.diffusivity(field, axis, axis), on_the_way(self._lower, self._upper)
        if entry.columns % (1 << self._cells.dimension):
            sides = (faces.lower, faces.from_lower), (faces.upper, faces.from_upper)
            halves = [term.at_places(self._cells.centroids[own] + way / 2) for own, way in sides]
            first, second = (mean([term.of(entry, s, half) for s in states]) for half in halves)
            below, above = map(term.given, self._halves)
            conductance = first * second / (below * second + above * first + TINY)
        else:
            spread = mean([term.of(entry, state, self._here) for state in states])
            conductance = spread * term.given(1 / (self._halves[0] + self._halves[1]))
        difference = gather([faces.lower, faces.upper], [1.0, -1.0], self._cells.count)
        turned = NOTHING
        for other in set(range(self._cells.dimension)) - {axis}:
            shear = laws.diffusivity(field, axis, other)
            if shear.constant == 0 and not self._cells.cut.any():
                continue
            lower, upper = (self._slopes()[other][own] for own in (faces.lower, faces.upper))
            # A cut face is off to one side of the centroids.
            difference = difference + diags_array(faces.from_lower[:, other]) @ lower
            difference = difference - diags_array(faces.from_upper[:, other]) @ upper
            slope = csr_array(diags_array(0.5 / self._scales[:, other]) @ (lower + upper))
            sheared = mean([term.of(shear, state, self._here) for state in states])
            turned += sheared * term.read(slope, field)
        return conductance * term.read(csr_array(difference), field) - turned
