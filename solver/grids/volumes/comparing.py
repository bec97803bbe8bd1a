"""Measuring solves: how far two are apart, and how much one bends along each axis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from solver.grids.volumes.coefficients import evaluated
from solver.grids.volumes.grading import Bending
from solver.grids.volumes.mesh import Array, Mesh, along, product
from solver.grids.volumes.reading import applied, interpolation
from solver.grids.volumes.solving import Solved
from solver.grids.volumes.stencils import gather
from solver.problem import Problem

# Points to a cell along each axis, for one, two and three axes.
POINTS = (4, 2, 1)
GOLDEN = (math.sqrt(5) - 1) / 2
# The way to a saved time counts this much beside that time itself, in the grading of the mesh.
ON_THE_WAY = 1.0


class Probe:
    """Points in every cell of a mesh, with weights that are even over the region of interest."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        region, count = problem.domain.of_interest, POINTS[len(mesh.edges) - 1]
        self.rows: list[Array] = []
        weights: Array = np.ones(())
        for axis, all_edges in enumerate(mesh.edges):
            edges = np.unique(all_edges.clip(region.low[axis], region.high[axis]))
            widths = np.diff(edges).repeat(count) / count
            parts = np.arange(len(widths))
            # An even offset would always meet the same phase of the error within a cell.
            offsets = parts % count + (0.5 + GOLDEN * parts) % 1
            self.rows.append(edges[:-1].repeat(count) + offsets * widths)
            weights = np.multiply.outer(weights, widths)
        weights = weights.ravel()
        if region.inside is not None:
            weights *= evaluated(region.inside, 0.0, product(self.rows)) > 0
        self.weights: Array = weights / weights.sum()
        self._readers: dict[Mesh, list[csr_array]] = {}

    def __call__(self, solved: Solved, t: float) -> Array:
        """Return u (D, N) at the points."""
        return self.read(solved.mesh, solved.values[t])

    def read(self, mesh: Mesh, values: Array) -> Array:
        """Return u (D, N) at the points, from its values (D, nodes...) on a mesh."""
        if mesh not in self._readers:
            rows = enumerate(self.rows)
            self._readers[mesh] = [interpolation(mesh.nodes(axis), row) for axis, row in rows]
        for axis, matrix in enumerate(self._readers[mesh]):
            values = applied(matrix, values, axis)
        return values.reshape(len(values), -1)

    def rms(self, values: Array) -> float:
        """Return the root mean square of values (D, N)."""
        return math.sqrt(np.mean(np.square(values) @ self.weights))

    def largest(self, values: Array) -> float:
        """Return the largest size of values (D, N) in the domain."""
        return float(np.abs(values).max(initial=0.0, where=self.weights > 0))

    def deviation(self, values: Array) -> float:
        """Return the standard deviation of values (D, N)."""
        return self.rms(values - np.mean(values @ self.weights))


class Monitor:
    """Watches a solve's steps, and adds up how much u bends in each row of cells."""

    def __init__(self, problem: Problem, mesh: Mesh, start: bool) -> None:
        self._mesh, self._start, self._saved = mesh, start, np.array(problem.saved_times)
        self._seen: list[tuple[float, float, float, list[Array]]] = []
        self._second, self._centres = [], []
        for axis in range(len(mesh.edges)):
            nodes = mesh.nodes(axis)
            own = np.searchsorted(nodes, mesh.centres(axis))
            before, after = nodes[own] - nodes[own - 1], nodes[own + 1] - nodes[own]
            left, right = 2 / (before * (before + after)), 2 / (after * (before + after))
            weights = [left, -left - right, right]
            self._second.append(gather([own - 1, own, own + 1], weights, len(nodes)))
            self._centres.append(own)
        self._cells: tuple[Any, ...] = (slice(None), *np.ix_(*self._centres))

    def __call__(self, t: float, length: float, values: Array, weights: Array) -> None:
        """Note a step."""
        axes, inner = range(weights.ndim), values[self._cells]
        mean = (inner * weights).sum() / (len(inner) * weights.sum())
        variance = float((np.square(inner - mean) * weights).sum()) / len(inner)
        squares = []
        for axis in axes:
            second = applied(self._second[axis], values, axis)
            for other in set(axes) - {axis}:
                second = second.take(self._centres[other], axis=other + 1)
            widths = along(np.diff(self._mesh.edges[axis]), axis, weights.ndim)
            total = np.square(second).sum(axis=0) * weights / widths
            squares.append(total.sum(axis=tuple(set(axes) - {axis})))
        self._seen.append((t, length, variance, squares))

    def bendings(self, scales: Mapping[float, float], draws: int) -> list[Bending]:
        """Return the mean over the draws, with u in units of its scale at the next saved time."""
        totals, saved = [np.zeros(count) for count in self._mesh.shape], self._saved
        for t, length, variance, squares in self._seen:
            following = saved[min(int(np.searchsorted(saved, t)), len(saved) - 1)]
            if length:
                reached = np.count_nonzero((saved > t - length * (1 - 1e-9)) & (saved <= t))
                share = ON_THE_WAY * length / saved[-1] + reached / (len(saved) - 1)
            else:
                share = float(self._start or len(saved) == 1)
            for axis, row in enumerate(squares):
                totals[axis] += share / draws * row / max(variance, scales[following] ** 2)
        return [Bending(*pair) for pair in zip(self._mesh.edges, totals, strict=True)]
