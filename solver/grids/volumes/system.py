"""A problem on cells as ordinary differential equations, M du/dt = A u + b.

The values of several draws of the parameters are one vector (D * N,), a draw after another.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from solver import work
from solver.errors import SolveError
from solver.grids.volumes.boundary import Side
from solver.grids.volumes.cells import Cells, Patches
from solver.grids.volumes.coefficients import Averaged, Sampled, evaluated, paired
from solver.grids.volumes.fluxes import Advection, Diffusion, Flux
from solver.grids.volumes.mesh import Array, Indices
from solver.grids.volumes.stencils import gather, gradients, tiled
from solver.problem import Formula, Problem
from solver.problem.formulas import graph
from solver.problem.model import PointSource


class System:
    """The assembly. A u is a sum of fluxes, so what leaves one cell enters another exactly."""

    def __init__(
        self,
        problem: Problem,
        cells: Cells,
        draws: Array,
        sides: Sequence[Patches] | None = None,
        flows: bool = True,
    ) -> None:
        """A nonlinear system takes only some `sides` from this, and no `flows` between cells."""
        self.problem, self.cells, self.draws = problem, cells, draws
        self._shape = (len(draws), cells.count)
        self._capacity, self._decay, self._source = (
            None if term is None else self._integrals(term)
            for term in (problem.capacity, problem.decay, problem.source)
        )
        sides = cells.patches if sides is None else sides
        self._sides = [Side(problem, cells, patches, draws) for patches in sides]
        self._points = [_spread(source, cells, draws) for source in problem.point_sources]
        axes = range(cells.dimension)
        moving = [axis for axis in axes if flows and problem.velocity[axis].constant != 0]
        self._flows = [Advection(problem, cells, axis, draws) for axis in moving]
        slopes = cache(partial(gradients, cells))
        self._fluxes: list[Flux] = [flux for flow in self._flows for flux in flow.fluxes(slopes)]
        for axis in axes:
            if problem.diffusivity(axis, axis).constant != 0:
                self._fluxes += Diffusion(problem, cells, axis, draws).fluxes(slopes)

        everyone = gather([np.arange(cells.count)], [1.0], cells.count)
        reads, writes = [everyone], [everyone]
        for flux in self._fluxes:
            reads.append(flux.stencil)
            writes.append(gather([flux.lower, flux.upper], [-1.0, 1.0], cells.count))
        for side in self._sides:
            for slope in slopes() if side.uses_slopes else ():
                reads.append(slope[side.patches.cells])
                writes.append(gather([side.patches.cells], [1.0], cells.count))
        self._read = tiled(sparse.vstack(reads, format="csr"), len(draws))
        self._write = tiled(sparse.vstack(writes, format="csr"), len(draws)).T

        self._entries = int(self._read.nnz + self._write.nnz)
        work.count("assembly", self._entries)

        conditions = [side.condition for side in self._sides]
        inner = [problem.capacity, problem.decay, problem.velocity, problem.diffusion]
        terms = [*inner, *(condition.coefficient for condition in conditions)]
        self.varies = any(term is not None and term.uses_time for term in terms)
        """Whether M or A changes in time."""
        loads = [problem.source, *(c.value for c in conditions)]
        loads += [source.rate for source in problem.point_sources]
        self._driven = self.varies or any(f is not None and f.uses_time for f in loads)
        self._operator = lru_cache(maxsize=1)(self._operator_at)
        self._load = lru_cache(maxsize=1)(self._load_at)

    def mass(self, t: float) -> Array:
        """Return the diagonal of M: each cell's volume times its capacity."""
        return self._operator(t if self.varies else 0.0)[0]

    def rate(self, t: float, u: Array) -> Array:
        """Return A u + b."""
        work.count("fluxes", self._entries)
        weights = self._operator(t if self.varies else 0.0)[1]
        rates: Array = self._write @ (weights * (self._read @ u))
        rates += self._load(t if self._driven else 0.0)
        return rates

    def jacobian(self, t: float) -> csr_array:
        """Return A."""
        work.count("weights", 3 * self._entries)
        read, weights = self._read, self._operator(t if self.varies else 0.0)[1]
        data = read.data * weights.repeat(np.diff(read.indptr))
        return self._write.tocsr() @ csr_array((data, read.indices, read.indptr), shape=read.shape)

    def initial(self) -> Array:
        """Return the cells' means of the initial condition, which hold all of its mass."""
        capacity = self.problem.capacity
        held = self._integrals(_times(self.problem.initial, capacity))(0.0) * self.cells.extents
        return _finite(held.ravel() / self.mass(0.0), "initial")

    def _integrals(self, formula: Formula) -> Averaged:
        """Return what a formula's integrals over the cells are, divided by their extents."""
        return self.cells.means(_times(formula, self.problem.domain.jacobian), self.draws)

    def _operator_at(self, t: float) -> tuple[Array, Array, list[Array]]:
        """Return M, the weights of all stencils, and each side's factor on its value."""
        work.count("weights", self._entries)
        cells, own = self.cells, np.zeros(self._shape)
        mass = cells.volumes if self._capacity is None else self._capacity(t) * cells.extents
        if self._decay is not None:
            own -= self._decay(t) * cells.extents
        laws = [side.law(t) for side in self._sides]
        advective = not self.problem.conservative
        for side, law in zip(self._sides, laws, strict=True):
            own[:, side.patches.cells] += law.own + advective * law.outflow
        # a.grad(u) is div(a u) less u div(a), with the same flows in both.
        for advection in self._flows if advective else ():
            flow = advection.flow(t)
            own[:, advection.faces.lower] += flow
            own[:, advection.faces.upper] -= flow
        weights = [own, *(flux.weights(t) for flux in self._fluxes)]
        weights += [slope for law in laws for slope in law.slopes]
        return (
            _finite(np.broadcast_to(mass, self._shape).ravel(), "equation.capacity"),
            _finite(np.concatenate(weights, axis=1).ravel(), "equation"),
            [law.given for law in laws],
        )

    def _load_at(self, t: float) -> Array:
        load = np.zeros(self._shape)
        work.count("load", load.size)
        if self._source is not None:
            load += self._source(t) * self.cells.extents
        factors = self._operator(t if self.varies else 0.0)[2]
        for side, factor in zip(self._sides, factors, strict=True):
            if side.condition.value.constant != 0:
                load[:, side.patches.cells] += factor * side.value(t)
        for rate, cells, shares in self._points:
            np.add.at(load, (np.arange(len(load))[:, None], cells), rate(t) * shares)
        return _finite(load.ravel(), "equation.source' and 'boundary")


@lru_cache(maxsize=64)
def _times(formula: Formula, factor: Formula | None) -> Formula:
    if factor is None or factor.constant == 1:
        return formula
    return Formula(graph.apply("mul", formula.node, factor.node))


def _finite(values: Array, field: str) -> Array:
    if not np.isfinite(values).all():
        raise SolveError(f"A formula is not finite in a cell of the grid. Check '{field}'.")
    return values


def _spread(source: PointSource, cells: Cells, draws: Array) -> tuple[Sampled, Indices, Array]:
    """Share a point source among the cells around it (D, 2^d), so that its centre is right."""
    origin, domain = np.zeros((1, cells.dimension)), cells.domain
    at = np.stack([evaluated(formula, 0.0, paired(origin, draws)) for formula in source.at], axis=1)
    choices = []
    for axis, places in enumerate(at.T):
        centres, count = cells.mesh.centres(axis), cells.mesh.shape[axis]
        position = np.interp(places, centres, np.arange(count))
        if domain.periodic[axis]:
            period = domain.high[axis] - domain.low[axis]
            around = np.concatenate([centres[-1:] - period, centres, centres[:1] + period])
            wrapped = domain.low[axis] + (places - domain.low[axis]) % period
            position = np.interp(wrapped, around, np.arange(-1, count + 1))
        first = np.floor(position).astype(np.intp)
        beyond = position - first
        choices.append([(first % count, 1 - beyond), ((first + 1) % count, beyond)])
    corners = list(product(*choices))
    numbers = np.stack([cells.numbers[tuple(index for index, _ in c)] for c in corners], axis=1)
    shares = np.stack([np.prod([share for _, share in c], axis=0) for c in corners], axis=1)
    shares *= numbers >= 0
    for draw in np.flatnonzero(shares.sum(axis=1) == 0):
        gaps = np.square((cells.centroids - at[draw]) / cells.size).sum(axis=1)
        numbers[draw, 0], shares[draw, 0] = gaps.argmin(), 1.0
    return Sampled(source.rate, origin, draws), numbers, shares / shares.sum(axis=1, keepdims=True)
