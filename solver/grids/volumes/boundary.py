"""The flux into the domain through patches of the boundary, for every type of condition.

With u on the cell and w on the patch, the flux is K (w - u) - a w + s. K is the conductance of
the way between them, a the outward speed, and s what D makes of the gradient along the patch.
Each condition gives w.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from solver.grids.volumes.cells import Cells, Patches
from solver.grids.volumes.coefficients import INSET, Sampled, evaluated
from solver.grids.volumes.conduction import LEAST_DIFFUSIVITY, conducts, resistivity
from solver.grids.volumes.mesh import Array
from solver.problem import Formula, Problem
from solver.problem.model import Condition

_ZERO_GRADIENT = Condition("neumann", Formula.of(0.0))
# The gradient of `inside` is the wall's normal where its cosine with a patch's is above this.
ALIGNED = 0.9


class Law(NamedTuple):
    """What enters through each patch (D, K) for a unit of each thing that it depends on."""

    own: Array
    """The cell's u."""
    given: Array
    """The condition's value."""
    slopes: list[Array]
    """The cell's gradient along each axis, in coordinates. Empty where it plays no part."""
    outflow: Array
    """Not a factor: the volume that leaves in a unit of time."""


class Side:
    """Patches with their condition."""

    def __init__(self, problem: Problem, cells: Cells, patches: Patches, draws: Array) -> None:
        self.patches = patches
        self.condition = condition = condition_on(problem, patches)
        places, start = patches.places, cells.centroids[patches.cells]
        self.value = Sampled(condition.value, places, draws)
        self._coefficient = Sampled(condition.coefficient or Formula.of(0.0), places, draws)
        self._scales, self._flow_normals = cells.scales(places), flow_normals(cells, patches)
        near, axes = places + INSET * (start - places), range(cells.dimension)
        self._across = [axis for axis in axes if patches.normals[:, axis].any()]
        self._velocity = {
            axis: Sampled(formula, near, draws)
            for axis, formula in enumerate(problem.velocity)
            if formula.constant != 0
        }
        self._diffusion = {
            (i, j): Sampled(entry, near, draws)
            for i in self._across
            for j in axes
            if (entry := problem.diffusivity(i, j)).constant != 0
        }
        self._series = resistivity(problem, self._across[0], start, places, draws)
        self._alike = problem.diffusion_shape == "scalar" or len(self._across) == 1
        sheared = problem.diffusion_shape == "matrix" or not self._alike
        self.uses_slopes = sheared and condition.kind not in ("flux", "no-flux")
        self._shape = (len(draws), len(places))

    def law(self, t: float) -> Law:
        """Return the factors of the flux at a time."""
        areas, normals, kind = self.patches.areas, self.patches.normals, self.condition.kind
        speed, conormal = np.zeros(self._shape), np.zeros((*self._shape, normals.shape[1]))
        for axis, velocity in self._velocity.items():
            speed += velocity(t) * self._flow_normals[:, axis]
        for (i, j), entry in self._diffusion.items():
            conormal[..., j] += entry(t) * normals[:, i]
        across = np.maximum((conormal * normals).sum(axis=2), LEAST_DIFFUSIVITY)
        resistivities = self._series(t) if self._alike else 1 / across
        if kind in ("flux", "no-flux"):
            free = (1 - conducts(resistivities)) * (speed > 0)
            return Law(-free * speed * areas, (1 - free) * areas, [], speed * areas)
        # Where the flow leaves, u is exponential across the half cell (Scharfetter and Gummel).
        resistances, leaving = self.patches.distances * resistivities, np.maximum(speed, 0)
        back = 1 / (resistances * exprel(np.minimum(leaving * resistances, 200)))
        conductance, inward = back + leaving, back + leaving - speed
        if kind == "dirichlet":
            own, given, sheared = -conductance, inward, np.ones(self._shape)
        else:
            factor = self._coefficient(t) if kind == "transfer" else across
            loss = factor if kind == "transfer" else self._coefficient(t) * across
            passed = inward / (loss + conductance)
            own, given = -conductance / (loss + conductance) * (speed + loss), passed * factor
            sheared = 1 - passed * (kind == "transfer")
        slopes = []
        if self.uses_slopes:
            along = (conormal - across[..., None] * normals) / self._scales
            slopes = list(np.moveaxis(along, 2, 0) * sheared * areas)
        return Law(own * areas, given * areas, slopes, speed * areas)


def condition_on(problem: Problem, patches: Patches) -> Condition:
    """Return the condition of some patches. Where none is given, u has no gradient across them."""
    return (problem.wall if patches.side is None else problem.faces[patches.side]) or _ZERO_GRADIENT


def flow_normals(cells: Cells, patches: Patches) -> Array:
    """Return the wall's exact normals where it has them, so that no flow along it crosses it."""
    inside = cells.domain.inside
    if inside is None or patches.side is not None:
        return patches.normals
    slopes = [evaluated(inside.derivative(a), 0.0, patches.places) for a in range(cells.dimension)]
    with np.errstate(all="ignore"):
        outward = -np.stack(slopes, axis=1) / cells.scales(patches.places)
        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    aligned = (outward * patches.normals).sum(axis=1, keepdims=True) > ALIGNED
    return np.where(aligned, outward, patches.normals)
