"""The fluxes through the faces between cells, as stencils and the weights that they take."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from solver.grids.volumes.cells import Cells
from solver.grids.volumes.coefficients import Sampled
from solver.grids.volumes.conduction import conducts, resistivity
from solver.grids.volumes.mesh import Array, Indices
from solver.grids.volumes.stencils import Slopes, gather, upwind
from solver.problem import Problem


class Flux(NamedTuple):
    """In a unit of time, weights(t) * (stencil @ u) goes from the cells `lower` to `upper`."""

    stencil: csr_array
    weights: Callable[[float], Array]
    lower: Indices
    upper: Indices


class Advection:
    """The flow through the faces across one axis."""

    def __init__(self, problem: Problem, cells: Cells, axis: int, draws: Array) -> None:
        self.faces, self._cells, self._axis = cells.faces[axis], cells, axis
        self._velocity = Sampled(problem.velocity[axis], self.faces.places, draws)

    def flow(self, t: float) -> Array:
        """Return the volume (D, F) that passes each face in a unit of time."""
        return self._velocity(t) * self.faces.areas

    def fluxes(self, slopes: Slopes) -> Iterator[Flux]:
        """Yield the flux of each direction that the flow can take."""
        for forward in (True, False):
            weights = partial(self._one_way, forward)
            if self._velocity.uses_time or weights(0.0).any():
                stencil = upwind(self._cells, self._axis, forward, slopes)
                yield Flux(stencil, weights, self.faces.lower, self.faces.upper)

    def _one_way(self, forward: bool, t: float) -> Array:
        return np.maximum(self.flow(t), 0) if forward else np.minimum(self.flow(t), 0)


class Diffusion:
    """Diffusion through the faces across one axis, with u and the flux continuous on them."""

    def __init__(self, problem: Problem, cells: Cells, axis: int, draws: Array) -> None:
        self._problem, self._cells, self._axis, self._draws = problem, cells, axis, draws
        self._faces = faces = cells.faces[axis]
        self._scales = cells.scales(faces.places)
        self._halves = ((faces.lower, faces.from_lower), (faces.upper, faces.from_upper))
        start = cells.centroids[np.concatenate([faces.lower, faces.upper])]
        ways = np.concatenate([faces.from_lower, faces.from_upper])
        self._resistivity = resistivity(problem, axis, start, start + ways, draws)
        self._lengths = np.abs(ways[:, axis]).reshape(2, -1) * self._scales[:, axis]

    def fluxes(self, slopes: Slopes) -> Iterator[Flux]:
        """Yield the flux from the difference of the two cells, then those from their gradients."""
        faces, cells = self._faces, self._cells
        difference = gather([faces.lower, faces.upper], [1.0, -1.0], cells.count)
        yield Flux(difference, self._conductance, faces.lower, faces.upper)
        for other in set(range(cells.dimension)) - {self._axis}:
            entry = self._problem.diffusivity(self._axis, other)
            skewed = cells.cut[faces.lower] | cells.cut[faces.upper]
            rows = np.flatnonzero(skewed | (entry.constant != 0))
            for half, (own, _) in enumerate(self._halves if len(rows) else ()):
                shear = Sampled(entry, cells.centroids[own[rows]], self._draws)
                weights = partial(self._sideways, half, other, rows, shear)
                yield Flux(
                    slopes()[other][own[rows]], weights, faces.lower[rows], faces.upper[rows]
                )

    def _resistivities(self, t: float) -> Array:
        return self._resistivity(t).reshape(len(self._draws), *self._lengths.shape)

    def _conductance(self, t: float) -> Array:
        halves = self._resistivities(t)
        resistance = (halves * self._lengths).sum(axis=1)
        conductance: Array = conducts(halves.max(axis=1)) * self._faces.areas / resistance
        return conductance

    def _sideways(self, half: int, other: int, rows: Indices, shear: Sampled, t: float) -> Array:
        """Weigh a cell's slope along another axis: D turns it, and a cut face is off to a side."""
        turned = shear(t) * self._resistivities(t)[:, half, rows] * self._lengths[half, rows]
        aside = self._halves[half][1][rows, other] * (-1 if half else 1)
        weights: Array = self._conductance(t)[:, rows] * (
            aside - turned / self._scales[rows, other]
        )
        return weights
