"""The flux into the domain through patches of the boundary, where it depends on the state.

In a boundary formula a field stands for its value on the boundary. That is its Dirichlet value if
it has a fixed one, and is otherwise extrapolated from the cells.
"""

from functools import partial, reduce

import numpy as np
from scipy.sparse import csr_array, diags_array

from solver.grids.volumes.boundary import condition_on, flow_normals
from solver.grids.volumes.cells import Cells, Patches
from solver.grids.volumes.coefficients import INSET
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.nonlinear.expressions import NOTHING, Expression, call, greatest, mean
from solver.grids.volumes.nonlinear.laws import TINY, Laws, State, between, on_the_way
from solver.grids.volumes.nonlinear.terms import Term
from solver.grids.volumes.stencils import Slopes, extended, gather
from solver.problem import Problem
from solver.problem.coupling import condition_formulas, uses_state

# Godunov's flux is the extreme one between two states. It is looked for at these shares of the way.
SHARES = (0.25, 0.5, 0.75)


def is_linear(equation: Problem, patches: Patches) -> bool:
    """Tell whether the flux through some patches is that of a linear problem."""
    formulas = condition_formulas(condition_on(equation, patches))
    return not uses_state(equation, equation.velocity, equation.diffusion, *formulas)


class WallFluxes:
    """Builds the `term` of one side of the boundary."""

    def __init__(
        self, laws: Laws, cells: Cells, patches: Patches, draws: Array, slopes: Slopes
    ) -> None:
        self._laws, self._cells, self._patches, self._slopes = laws, cells, patches, slopes
        term = self.term = Term(laws.problem, draws, cells.count, len(patches.cells))
        fields = [f for f, each in enumerate(laws.equations) if not is_linear(each, patches)]
        if not fields:
            return
        ways = patches.places - cells.centroids[patches.cells]
        self._here = term.at_places(patches.places)
        self._near = term.at_places(patches.places - INSET * ways)
        self._distance = term.given(patches.distances)
        self._normal, self._flow_normal = (
            [term.given(row) if row.any() else NOTHING for row in normals.T]
            for normals in (patches.normals, flow_normals(cells, patches))
        )
        own = gather([patches.cells], [1.0], cells.count)
        outward = extended(own, patches.cells, ways, slopes())
        self._inner: State = {}
        self._outer: State = {}
        for field, column in enumerate(laws.columns):
            condition = condition_on(laws.equations[field], patches)
            fixed = condition.kind == "dirichlet" and not uses_state(laws.problem, condition.value)
            self._inner[column] = term.read(own, field)
            self._outer[column] = (
                term.of(condition.value.node, {}, self._here)
                if fixed
                else term.read(outward, field)
            )
        for field in fields:
            term.add(self._inflow(field), field, [patches.cells], patches.areas)

    def _inflow(self, field: int) -> Expression:
        laws, term, column = self._laws, self.term, self._laws.columns[field]
        equation, inner, outer = laws.equations[field], self._inner, self._outer
        condition, u = condition_on(equation, self._patches), inner[column]
        value = term.of(laws.source(condition.value.node), outer, self._here)
        if condition.kind == "dirichlet":
            held = outer | {column: value}
            spread = mean([self._spread(field, state) for state in on_the_way(inner, held)])
            diffused = spread * (value - u) / self._distance + self._sheared(field, held)
            return diffused - self._carried_against(field, inner | {column: value})
        if condition.kind in ("flux", "no-flux"):
            speed = self._speed(field, inner)
            if self._spread(field, inner) == NOTHING:  # what flows out cannot be held back
                value = call("where", call("lt", 0.0, speed), -speed * u, value)
            return value if equation.conservative else value + speed * u
        weight = NOTHING
        if condition.coefficient is not None:
            weight = term.of(laws.coefficient(condition.coefficient), outer, self._here)
        spread = self._spread(field, between(inner, outer, 0.5))
        if condition.kind == "transfer":
            slope = weight * (value - u) / (spread + weight * self._distance + TINY)
            diffused = spread * slope
        else:
            slope = (value - weight * u) / (1.0 + weight * self._distance)
            diffused = self._spread(field, outer) * slope + self._sheared(field, outer)
        gain = self._distance * slope
        speed = self._speed(field, outer | {column: u + gain})
        return diffused - speed * (u + gain if equation.conservative else gain)

    def _speed(self, field: int, state: State) -> Expression:
        """Return the outward part of the velocity."""
        parts = (
            normal * self.term.of(self._laws.velocity(field, axis), state, self._near)
            for axis, normal in enumerate(self._flow_normal)
        )
        return sum(parts, NOTHING)

    def _conormal(self, field: int, state: State) -> list[Expression]:
        """Return D n."""
        at = partial(self.term.of, state=state, where=self._near)
        return [
            sum(
                (n * at(self._laws.diffusivity(field, i, j)) for i, n in enumerate(self._normal)),
                NOTHING,
            )
            for j in range(len(self._normal))
        ]

    def _spread(self, field: int, state: State) -> Expression:
        """Return n . D n."""
        pairs = zip(self._conormal(field, state), self._normal, strict=True)
        return sum((part * normal for part, normal in pairs), NOTHING)

    def _sheared(self, field: int, state: State) -> Expression:
        """Return what D makes of the gradient along the patches."""
        if self._laws.equations[field].diffusion_shape == "scalar":
            return NOTHING
        patches, spread, total = self._patches, self._spread(field, state), NOTHING
        scales = self._cells.scales(patches.places)
        for axis, part in enumerate(self._conormal(field, state)):
            slope = (
                diags_array(np.reciprocal(scales[:, axis])) @ self._slopes()[axis][patches.cells]
            )
            total += (part - spread * self._normal[axis]) * self.term.read(csr_array(slope), field)
        return total

    def _carried_against(self, field: int, held: State) -> Expression:
        """Return what the flow takes out at a Dirichlet value, which acts only where it enters."""
        inner, column = self._inner, self._laws.columns[field]
        if not self._laws.equations[field].conservative:
            speeds = [self._speed(field, state) for state in on_the_way(inner, held)]
            return call("min", mean(speeds), 0.0) * (held[column] - inner[column])
        states = [inner, held, *(between(inner, held, share) for share in SHARES)]
        fluxes = [self._speed(field, state) * state[column] for state in states]
        least = reduce(partial(call, "min"), fluxes)
        return call("where", call("lt", inner[column], held[column]), least, greatest(fluxes))
