"""Stored graded grids: making them from a solve, and taking them on to later times."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from solver.cores import one_thread
from solver.grids.graded import GradedGrid
from solver.grids.volumes.batch import Resolution
from solver.grids.volumes.mesh import Array, Mesh, product
from solver.grids.volumes.refinement import first_step_tolerance, rough_scales
from solver.grids.volumes.solving import Solved, solve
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
    problem: Problem, grids: Sequence[GradedGrid], start: float, times: Sequence[float]
) -> list[list[GradedGrid]]:
    """Solve from the time of each field's grid, on their mesh. Returns them at each later time.

    At 0 the formulas take the place of the grids.
    """
    grid, mesh = grids[0], mesh_of(grids[0])
    parameters = [row.cpu().numpy() for row in grid.nodes[grid.box.dimension :]]
    draws, shape = product(parameters), (*grid.shape[: len(mesh.edges)], -1)
    values = [np.moveaxis(each.at_nodes().cpu().numpy().reshape(shape), -1, 0) for each in grids]
    known = [Solved(mesh, {start: nodes}) for nodes in values] if start else []
    tolerance = first_step_tolerance(problem, GOAL * problem.settings.tolerance)
    resolution = Resolution(mesh, Timing(problem), tolerance, bounds=[g.bounds for g in grids])
    rough = rough_scales(problem, resolution.coarsened(), draws, times[-1:], start=known)
    # A solution that has all but decayed need not be followed to its last digits.
    scales = [
        {math.inf: max(*sizes.values(), tolerance * float(nodes.std()))}
        for sizes, nodes in zip(rough, values, strict=False)
    ]
    fields = solve(problem, replace(resolution, scales=scales), draws, times, start=known)
    pairs = list(zip(fields, resolution.bounds, strict=True))
    return [
        [as_grid(u, t, parameters, grid.box, torch.float64, b) for u, b in pairs] for t in times
    ]
