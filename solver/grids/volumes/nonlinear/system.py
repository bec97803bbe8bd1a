"""Coupled fields on cells as ordinary differential equations, M du/dt = f(t, u).

What does not depend on the state is assembled as for a linear problem, one field at a time.
"""

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from solver.grids.volumes.cells import Cells
from solver.grids.volumes.linear import Solver, coupled_solver
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.nonlinear.expressions import mean
from solver.grids.volumes.nonlinear.faces import FaceFluxes
from solver.grids.volumes.nonlinear.failures import Guards
from solver.grids.volumes.nonlinear.laws import Laws, State
from solver.grids.volumes.nonlinear.sharpening import (
    diffusion_correction,
    is_sharpened,
    states_in_cells,
)
from solver.grids.volumes.nonlinear.storage import storage_of
from solver.grids.volumes.nonlinear.terms import Term
from solver.grids.volumes.nonlinear.walls import WallFluxes, is_linear
from solver.grids.volumes.stencils import Slopes, gradients
from solver.grids.volumes.system import System
from solver.problem import Formula, FormulaList, Problem
from solver.problem.coupling import (
    depends,
    equations,
    gradient_nodes,
    is_curved,
    reaction,
    transport_of,
    uses_state,
)


class CoupledSystem:
    """The assembly. Its unknowns (D * N * F,) go by draws, then cells, then fields.

    They are the fields' `values`, but for a field with a `Storage`, where they are what is stored.
    """

    def __init__(
        self,
        problem: Problem,
        cells: Cells,
        draws: Array,
        bounds: Sequence[tuple[float, float]],
        accuracy: float,
    ) -> None:
        """The fields keep within `bounds`. An iteration leaves the relative residual `accuracy`."""
        self.problem, self.cells, self.draws, self._accuracy = problem, cells, draws, accuracy
        laws, slopes = Laws(problem, bounds), cache(partial(gradients, cells))
        self.fields, self.dear = len(laws.equations), cells.dimension > 1
        self.positive = np.array([column in laws.positive for column in laws.columns])
        self.linear = [
            System(
                _linear_part(problem, field),
                cells,
                draws,
                [patches for patches in cells.patches if is_linear(equation, patches)],
                flows=False,
            )
            for field, equation in enumerate(laws.equations)
        ]
        self.varies = any(system.varies for system in self.linear)
        terms = [
            _reactions(laws, cells, draws, slopes),
            *(FaceFluxes(laws, cells, a, draws, slopes).term for a in range(cells.dimension)),
            *(WallFluxes(laws, cells, patches, draws, slopes).term for patches in cells.patches),
        ]
        storages = {field: storage_of(laws, field, cells, draws) for field in range(self.fields)}
        self._storages = {field: storage for field, storage in storages.items() if storage}
        self._terms = list(filter(None, terms))
        self._capacities = _capacities(laws, cells, draws, self._storages)
        axes = range(cells.dimension if is_sharpened(problem) else 0)
        corrections = (diffusion_correction(laws, cells, axis, draws) for axis in axes)
        # These are small, and would make the factors of the Jacobian four times as large.
        self._corrections = list(filter(None, corrections))
        self.guards = Guards(laws, cells, draws, self.values)

    def initial(self) -> Array:
        """Return the cells' means of the initial conditions."""
        return interleaved([system.initial() for system in self.linear])

    def unknowns(self, u: Array) -> Array:
        """Return the unknowns for which the fields have some values."""
        found = u.copy()
        for field, storage in self._storages.items():
            found[field :: self.fields] = storage.stored(u[field :: self.fields])
        return found

    def values(self, unknowns: Array) -> Array:
        """Return the fields' values."""
        return self._values(unknowns)[0] if self._storages else unknowns

    def mass(self, t: float) -> Array:
        """Return the diagonal of M. It has no capacity that depends on the state."""
        return self._mass_at(t) if self.varies else self._mass

    def rate(self, t: float, unknowns: Array) -> Array:
        """Return f."""
        u = self.values(unknowns)
        rates = self._gains(t, u)
        return rates / self._capacities.rate(t, u) if self._capacities else rates

    def jacobian(self, t: float, unknowns: Array) -> csr_array:
        """Return the derivative of f, but for the corrections to fourth order of diffusion."""
        if not self._storages:
            return self._by_values(t, unknowns)
        u, capacities = self._values(unknowns)
        matrix = self._by_values(t, u)
        data = matrix.data / capacities[matrix.indices]
        return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)

    def _values(self, unknowns: Array) -> tuple[Array, Array]:
        u, capacities = unknowns.copy(), np.ones(len(unknowns))
        for field, storage in self._storages.items():
            own = slice(field, None, self.fields)
            u[own], capacities[own] = storage.values(unknowns[own])
        return u, capacities

    def _by_values(self, t: float, u: Array) -> csr_array:
        matrix = self._matrix_at(t) if self.varies else self._matrix
        for term in self._terms:
            matrix = matrix + term.jacobian(t, u)
        if not self._capacities:
            return matrix
        inverse = 1 / self._capacities.rate(t, u)
        stored = sparse.diags_array(inverse * self._gains(t, u)) @ self._capacities.jacobian(t, u)
        return csr_array(sparse.diags_array(inverse) @ (matrix - stored))

    def solver(self, jacobian: csr_array, shift: Array) -> Solver:
        """Return the solver for diag(shift) - df/du."""
        sizes = self.cells.dimension, self.cells.count, self.fields
        return coupled_solver(jacobian, shift, *sizes, self._accuracy)

    def _gains(self, t: float, u: Array) -> Array:
        rates = np.empty_like(u)
        for field, system in enumerate(self.linear):
            rates[field :: self.fields] = system.rate(t, u[field :: self.fields])
        for term in (*self._terms, *self._corrections):
            rates += term.rate(t, u)
        return rates

    @cached_property
    def _mass(self) -> Array:
        return self._mass_at(0.0)

    @cached_property
    def _matrix(self) -> csr_array:
        return self._matrix_at(0.0)

    def _mass_at(self, t: float) -> Array:
        return interleaved([system.mass(t) for system in self.linear])

    def _matrix_at(self, t: float) -> csr_array:
        blocks = sparse.block_diag([system.jacobian(t) for system in self.linear], format="csr")
        order = np.arange(blocks.shape[0]).reshape(self.fields, -1).T.ravel()
        return csr_array(blocks[order][:, order])


def interleaved(fields: Sequence[Array]) -> Array:
    """Join the vectors (D * N,) of the fields."""
    return np.stack(fields, axis=1).ravel()


def _linear_part(problem: Problem, field: int) -> Problem:
    equation, linear = equations(problem)[field], transport_of(problem, field)
    still = FormulaList([Formula.of(0.0)] * problem.domain.dimension)
    return replace(
        linear,
        velocity=still if uses_state(problem, equation.velocity) else linear.velocity,
        diffusion=None if uses_state(problem, equation.diffusion) else linear.diffusion,
        capacity=None if uses_state(problem, equation.capacity) else linear.capacity,
    )


def _in_cells(laws: Laws, cells: Cells, draws: Array) -> tuple[Term, State]:
    term, every = Term(laws.problem, draws, cells.count, cells.count), np.arange(cells.count)
    return term, {column: term.cell(every, field) for field, column in enumerate(laws.columns)}


def _reactions(laws: Laws, cells: Cells, draws: Array, slopes: Slopes) -> Term:
    (term, state), means = _in_cells(laws, cells, draws), partial(cells.means, draws=draws)
    sources = [reaction(laws.problem, field) for field in range(len(laws.columns))]
    for field, columns in enumerate(gradient_nodes(laws.problem)):
        for axis, column in enumerate(columns):
            if any(depends(source, [column]) for source in sources):
                lengths = sparse.diags_array(1 / cells.scales(cells.centroids)[:, axis])
                state[column] = term.read(csr_array(lengths @ slopes()[axis]), field)
    states = states_in_cells(laws, cells, term, state) if is_sharpened(laws.problem) else [state]
    for field, source in enumerate(map(laws.source, sources)):
        chosen = states if is_curved(source, laws.columns) else [state]
        value = mean([term.of(source, each, means) for each in chosen])
        term.add(value, field, [np.arange(cells.count)], cells.volumes)
    return term


def _capacities(laws: Laws, cells: Cells, draws: Array, stored: Container[int]) -> Term:
    """Return the term whose rate divides f: a capacity that is neither in M nor `stored`, or 1."""
    (term, state), means = _in_cells(laws, cells, draws), partial(cells.means, draws=draws)
    given = [
        each.capacity if uses_state(laws.problem, each.capacity) and field not in stored else None
        for field, each in enumerate(laws.equations)
    ]
    for field, capacity in enumerate(given if any(given) else ()):
        value = term.of(laws.coefficient(capacity or Formula.of(1.0)), state, means)
        term.add(value, field, [np.arange(cells.count)], np.ones(cells.count))
    return term
