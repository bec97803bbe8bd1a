"""Stored graded grids: making them from a solve, and taking them on to later times."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from solver.cores import one_thread
from solver.grids.graded import GradedGrid
from solver.grids.volumes.mesh import Array, Mesh, product
from solver.grids.volumes.refinement import first_step_tolerance, rough_scales
from solver.grids.volumes.solving import Resolution, Solved, solve
from solver.grids.volumes.timing import Timing
from solver.problem import Problem
from solver.problem.box import Box

# The steps out of a stored grid aim at this share of the tolerance.
GOAL = 0.2


def as_grid(
    solved: Solved,
    t: float,
    parameters: Sequence[Array],
    box: Box,
    dtype: torch.dtype,
    bounds: tuple[float, float],
) -> GradedGrid:
    """Return a solve at one time, whose draws are all combinations of the parameters' nodes."""
    rows = [*map(solved.mesh.nodes, range(box.dimension)), *parameters]
    values = np.moveaxis(solved.values[t], 0, -1).reshape([len(row) for row in rows])
    nodes = tuple(torch.from_numpy(row).to(box.low.device) for row in rows)
    return GradedGrid.holding(
        box, torch.from_numpy(values).to(nodes[0]), dtype, bounds, nodes=nodes
    )


def mesh_of(grid: GradedGrid) -> Mesh:
    """Return the cells whose nodes a grid has."""
    return Mesh.of_nodes([row.cpu().numpy() for row in grid.nodes[: grid.box.dimension]])


@one_thread()
def continued(
    problem: Problem, grid: GradedGrid, start: float, times: Sequence[float]
) -> list[GradedGrid]:
    """Solve from a grid's time to later ones, on its own mesh. At 0 the formula takes its place."""
    mesh = mesh_of(grid)
    parameters = [row.cpu().numpy() for row in grid.nodes[grid.box.dimension :]]
    draws, values = product(parameters), grid.at_nodes().cpu().numpy()
    values = np.moveaxis(values.reshape(*grid.shape[: len(mesh.edges)], -1), -1, 0)
    known = Solved(mesh, {start: values}) if start else None
    tolerance = first_step_tolerance(problem, GOAL * problem.settings.tolerance)
    resolution = Resolution(mesh, Timing(problem), tolerance)
    (scale,) = rough_scales(
        problem, resolution.coarsened(), draws, times[-1:], start=known
    ).values()
    # A solution that has all but decayed need not be followed to its last digits.
    resolution = replace(resolution, scales={math.inf: max(scale, tolerance * float(values.std()))})
    solved = solve(problem, resolution, draws, times, start=known)
    return [as_grid(solved, t, parameters, grid.box, torch.float64, grid.bounds) for t in times]
