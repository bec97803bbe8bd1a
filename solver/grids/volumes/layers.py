"""The error of a layer at a curved wall that is thinner than the cells.

Faces of the box get cells as thin as their layers. A curved wall cannot, and meshes that all miss
its layer agree with one another.
"""

import math

import numpy as np

from solver.grids.volumes.coefficients import Sampled
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.solving import Solved
from solver.problem import Formula, Problem

# The integral of erfc(x / 2)^2: a layer's squared error, for a height and a sqrt(D t) of 1.
PROFILE = 0.66
# Cells see a layer that is this share of their size.
SEEN = 0.5


def unseen_layer(problem: Problem, solved: Solved, draws: Array, t: float) -> float:
    """Return the RMS of what such layers add to u at a time."""
    wall, cells, total = problem.wall, solved.cells, 0.0
    if wall is None or problem.diffusion is None or wall.kind in ("neumann", "flux", "no-flux"):
        return 0.0
    assert cells is not None
    for patches in (patches for patches in cells.patches if patches.side is None):
        terms = wall.value, wall.coefficient, problem.capacity or Formula.of(1.0), problem.decay
        value, coefficient, capacity, decay = (
            Sampled(term or Formula.of(0.0), patches.places, draws)(t) for term in terms
        )
        spread = sum(
            Sampled(problem.diffusivity(axis, axis), patches.places, draws)(t) * normal**2
            for axis, normal in enumerate(patches.normals.T)
        )
        sizes = cells.size[patches.cells] * cells.scales(patches.places)
        across = (sizes * np.abs(patches.normals)).sum(axis=1)
        with np.errstate(all="ignore"):
            widths = np.sqrt(spread / (np.abs(decay) + (capacity / t if t else 0.0)))
            height = value - solved.at(t, patches.places) * (
                coefficient if wall.kind == "robin" else 1
            )
            if wall.kind == "robin":
                height *= widths / (1 + np.abs(coefficient) * widths)
            elif wall.kind == "transfer":
                height /= 1 + spread / (np.abs(coefficient) * widths)
            squares = np.where(widths < SEEN * across, PROFILE * widths * height**2, 0.0)
        total += float(np.nan_to_num(squares).mean(axis=0) @ patches.areas)
    return math.sqrt(total / cells.volumes.sum())
