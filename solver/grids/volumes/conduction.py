"""Diffusion over the short ways from the cells' centroids to their faces and walls."""

from functools import lru_cache

import numpy as np

from solver.grids.volumes.coefficients import Averaged
from solver.grids.volumes.mesh import Array
from solver.problem import Formula, Problem
from solver.problem.formulas import graph

# Stands for a diffusivity of 0, so that the same formulas hold with and without diffusion.
LEAST_DIFFUSIVITY = 1e-150


def resistivity(problem: Problem, axis: int, start: Array, stop: Array, draws: Array) -> Averaged:
    """Average 1/D along an axis over ways (N, d). Layers in series add their resistances."""
    return Averaged(_inverse(problem.diffusivity(axis, axis).node), start, stop, draws, True)


def conducts(resistivities: Array) -> Array:
    """Return 1 where there is any diffusion, and 0 elsewhere."""
    return (resistivities * LEAST_DIFFUSIVITY < 1e-9).astype(np.float64)


@lru_cache(maxsize=64)
def _inverse(entry: graph.Node) -> Formula:
    positive = graph.apply("max", entry, graph.constant(LEAST_DIFFUSIVITY))
    return Formula(graph.apply("div", graph.ONE, positive))
