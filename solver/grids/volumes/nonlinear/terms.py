"""A term of the equations: a formula at some sites, such as the cells or the faces between them.

It reads sparse combinations R u of the unknowns, and its results g are added to cells by W. So
the rate is W g(R u), and the exact Jacobian is W diag(g') R, with the formula's own derivatives.
The unknowns are one vector (D * N * F,): by draws, then cells, then fields.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from solver import work
from solver.grids.volumes.coefficients import Sampled
from solver.grids.volumes.mesh import Array, Indices
from solver.grids.volumes.nonlinear.expressions import Expression, Kernel, call
from solver.grids.volumes.stencils import gather, tiled
from solver.problem import Formula, Problem
from solver.problem.formulas import graph
from solver.problem.formulas.derivatives import differentiate
from solver.problem.formulas.graph import Node


class Data(Protocol):
    """Values (D, sites) that do not depend on the state."""

    uses_time: bool

    def __call__(self, t: float) -> Array:
        """Return them at a time."""


Where = Callable[[Formula], Data]
"""Says how a formula of the columns is taken at the sites: at some places, or as a mean."""


class Term:
    """Collects what a term reads, what it is given, and where its results go."""

    def __init__(self, problem: Problem, draws: Array, cells: int, sites: int) -> None:
        self._draws, self._cells, self._shape = draws, cells, (len(draws), sites)
        self._fields, self._state = len(problem.unknowns), len(problem.domain.names)
        self._given: dict[int, Data | Array] = {}
        self._parts: dict[tuple[Node, Where], Expression] = {}
        self._reads: dict[int, tuple[csr_array, int]] = {}
        self._results: list[tuple[Node, csr_array, int]] = []
        self._varies = False
        self._times: dict[Kernel, float] = {}

    def at_places(self, places: Array) -> Where:
        """Take formulas at a place (sites, d) for each site."""
        return partial(Sampled, places=places, draws=self._draws)

    def given(self, values: Data | Array) -> Expression:
        """Name some values, one for each site."""
        self._given[column := len(self._given) + len(self._reads)] = values
        self._varies |= not isinstance(values, np.ndarray) and values.uses_time
        return Expression(graph.column(column))

    def read(self, matrix: csr_array, field: int) -> Expression:
        """Name a combination (sites, N) of a field's values."""
        self._reads[column := len(self._given) + len(self._reads)] = matrix, field
        return Expression(graph.column(column))

    def cell(self, cells: Indices, field: int) -> Expression:
        """Name a field's value in one cell for each site."""
        return self.read(gather([cells], [1.0], self._cells), field)

    def add(self, value: Expression, field: int, cells: Sequence[Indices], *weights: Array) -> None:
        """Add a result to a field's rate in some cells for each site, with a weight for each."""
        if value.node.constant != 0:
            self._results.append((value.node, gather(cells, weights, self._cells), field))

    def of(self, root: Node, state: Mapping[Node, Expression], where: Where) -> Expression:
        """Return one of the problem's formulas at the sites, for some state."""
        new: dict[Node, Expression] = {}

        def known(node: Node) -> Expression:
            return new[node] if node.columns >> self._state else self._part(node, where)

        for node in graph.ordered([root]):
            if not node.columns >> self._state:
                continue
            arguments = list(map(known, node.arguments))
            if not arguments:
                new[node] = state[node]
            elif node.operation == "where" and not node.arguments[0].columns >> self._state:
                new[node] = _blended(*arguments)
            else:
                new[node] = Expression(graph.rebuilt(node, (each.node for each in arguments)))
        return known(root)

    def _part(self, node: Node, where: Where) -> Expression:
        if node.constant is not None:
            return Expression(node)
        if (node, where) not in self._parts:
            self._parts[node, where] = self.given(where(_formula(node)))
        return self._parts[node, where]

    def __bool__(self) -> bool:
        return bool(self._results)

    def evaluator(self, values: Sequence[Expression]) -> Callable[[float, Array], Array]:
        """Return the function of a time and the unknowns that gives some values (k, D, sites)."""
        roots = [graph.as_number(value.node) for value in values]
        columns = [c for c in self._reads if any(root.columns >> c & 1 for root in roots)]
        kernel = Kernel(roots, sum(1 << column for column in self._given))
        return partial(self._evaluated, kernel, columns, self._stacked(columns))

    def rate(self, t: float, u: Array) -> Array:
        """Return the term's part of the rate."""
        values, write = self._rate
        work.count("fluxes", 2 * write.nnz)
        rates: Array = write @ values(t, u).ravel()
        return rates

    def jacobian(self, t: float, u: Array) -> csr_array:
        """Return the derivative of that. A slope that is not finite, as a root's at 0, is 0."""
        values, write, read = self._jacobian
        work.count("weights", read.nnz + write.nnz)
        slopes = np.nan_to_num(values(t, u).ravel(), posinf=0.0, neginf=0.0)
        data = read.data * slopes.repeat(np.diff(read.indptr))
        return write @ csr_array((data, read.indices, read.indptr), shape=read.shape)

    @cached_property
    def _rate(self) -> tuple[Callable[[float, Array], Array], csr_array]:
        values = self.evaluator([Expression(node) for node, _, _ in self._results])
        return values, self._written(range(len(self._results)))

    @cached_property
    def _jacobian(self) -> tuple[Callable[[float, Array], Array], csr_array, csr_array]:
        slopes = {
            (result, column): Expression(_slope(node, column))
            for result, (node, _, _) in enumerate(self._results)
            for column in self._reads
            if node.columns >> column & 1
        }
        write = self._written([result for result, _ in slopes])
        read = self._stacked([column for _, column in slopes])
        return self.evaluator(list(slopes.values())), write, read

    def _evaluated(
        self, kernel: Kernel, columns: list[int], read: csr_array, t: float, u: Array
    ) -> Array:
        if kernel not in self._times or (self._varies and self._times[kernel] != t):
            given = self._given.items()
            kernel.fix({c: v if isinstance(v, np.ndarray) else v(t) for c, v in given})
            self._times[kernel] = t
        rows = (read @ u).reshape(len(columns), *self._shape)
        results = kernel(dict(zip(columns, rows, strict=True)))
        values = np.empty((len(results), *self._shape))
        for row, result in zip(values, results, strict=True):
            row[...] = result
        return values

    def _stacked(self, columns: Sequence[int]) -> csr_array:
        return self._joined([self._reads[column] for column in columns])

    def _written(self, results: Sequence[int]) -> csr_array:
        return self._joined([self._results[result][1:] for result in results]).T.tocsr()

    def _joined(self, parts: Sequence[tuple[csr_array, int]]) -> csr_array:
        """Stack matrices on one field's cells as one on all the unknowns."""
        count, width = len(self._draws), self._cells * self._fields
        blocks = [
            tiled(
                csr_array((m.data, m.indices * self._fields + f, m.indptr), (m.shape[0], width)),
                count,
            )
            for m, f in parts
        ]
        matrix = sparse.vstack(blocks, format="csr") if blocks else csr_array((0, count * width))
        work.count("term", matrix.nnz, len(blocks))
        return matrix


def _blended(share: Expression, first: Expression, second: Expression) -> Expression:
    """Choose by a condition on the place, which may hold in a share of a cell."""
    mixed = second + share * (first - second)
    partly = call("where", call("le", share, 0.0), second, mixed)
    return call("where", call("lt", share, 1.0), partly, first)


@lru_cache(maxsize=256)
def _formula(node: Node) -> Formula:
    return Formula(node)


@lru_cache(maxsize=1024)
def _slope(node: Node, column: int) -> Node:
    return differentiate(node, graph.column(column))
