"""Values of the grid at weighted points: what the networks are fitted to and judged by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from solver import work
from solver.grids.volumes.coefficients import paired
from solver.grids.volumes.estimate import Trial
from solver.grids.volumes.mesh import Array, Mask, product
from solver.problem import Domain
from solver.sampling.sampler import Sample
from solver.tensors import TINY, Random

# Training draws reach this far beyond the parameters' ranges and are then put on their ends, so
# that a network never extrapolates.
OVERREACH = 0.05


@dataclass(frozen=True, eq=False)
class Rows:
    """u (N,) at times (N,) and points (N, columns). `weights` (N,) are even over the domain."""

    times: Tensor
    points: Tensor
    values: Tensor
    weights: Tensor
    errors: Tensor
    """A guess at the values' own errors. Only rows that judge a fit have one."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Tensor) -> "Rows":
        return Rows(*(getattr(self, each.name)[rows] for each in fields(self)))

    @staticmethod
    def joined(parts: Sequence["Rows"], device: torch.device | str = "cpu") -> "Rows":
        """Put rows one after the other."""
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Rows))
        return Rows(*(torch.cat(column).to(device) for column in columns))

    @property
    def sample(self) -> Sample:
        """The points, with weights that sum to 1."""
        return Sample(self.points, self.weights / self.weights.sum())

    def thinned(self, count: int, uniform: bool, rng: Random) -> "Rows":
        """Keep so many rows. Unless `uniform`, those in which u stands out are the likelier."""
        height = (self.values - self.values.median()).abs() * (not uniform)
        rows, chance = rng.thin(height + height.mean() + TINY, count)
        kept = self[rows]
        kept.weights.div_(chance)
        return kept


class Places:
    """Draws places in the boxes between a grid's nodes, within the region of interest.

    A third are even, a third fall in every box alike, and a third go where u is rough. So even the
    few cells at a singular corner have points enough.
    """

    def __init__(self, trial: Trial, uniform: bool) -> None:
        domain = self._domain = trial.problem.domain.of_interest
        mesh, axes = trial.resolution.mesh, range(domain.dimension)
        self._nodes = [mesh.nodes(i).clip(domain.low[i], domain.high[i]) for i in axes]
        volumes = reduce(np.multiply.outer, map(np.diff, self._nodes))
        self._shape, self._volumes = volumes.shape, volumes.ravel() / volumes.sum()
        middles = product([(nodes[1:] + nodes[:-1]) / 2 for nodes in self._nodes])
        counts = (self._volumes > 0) * self._inside(middles)
        squares = sum(_roughness(values) for values in trial.solved.values.values())
        kinds = [self._volumes, counts, counts * np.sqrt(squares * self._volumes)]
        kinds = [kind / kind.sum() for kind in kinds[: 1 if uniform else None] if kind.any()]
        self._chances = np.mean(kinds, axis=0)
        self._totals = self._chances.cumsum()
        self._kept = max(float(self._chances @ counts), 0.01)

    def drawn(self, count: int, rng: Random) -> tuple[Array, Array]:
        """Return about so many places (N, axes) in random order, with their weights (N,)."""
        count = math.ceil(count / self._kept)
        shares = (rng.permutation(count) + rng.uniform(count)).numpy() / count
        boxes = np.searchsorted(self._totals, shares * self._totals[-1])
        indices = (
            np.unravel_index(boxes, self._shape) + rng.uniform(len(self._shape), count).numpy()
        )
        rows = zip(indices, self._nodes, strict=True)
        places = np.stack([np.interp(i, np.arange(len(nodes)), nodes) for i, nodes in rows], axis=1)
        inside = self._inside(places)
        work.count("thinning", places.size)
        return places[inside], (self._volumes[boxes] / self._chances[boxes])[inside]

    def _inside(self, places: Array) -> Mask:
        domain = self._domain
        points = paired(places, np.array([domain.low[domain.dimension :]]))
        return domain.contains(torch.from_numpy(points)).numpy()


def _roughness(values: Array) -> Array:
    """Return the squared second differences of values (D, nodes...), summed for each box (N,)."""
    total = np.zeros(values.shape[1:])
    for axis in range(total.ndim):
        inner = (slice(None),) * axis + (slice(1, -1),)
        total[inner] += np.square(np.diff(values, 2, axis + 1)).sum(axis=0)
    for axis in range(total.ndim):
        total = np.delete(total, 0, axis) + np.delete(total, -1, axis)
    return total.ravel()


def parameter_draws(domain: Domain, count: int, training: bool, rng: Random) -> tuple[Array, Array]:
    """Return Sobol draws (count, P) of the parameters, with their weights (count,).

    A positive parameter is drawn evenly in its root, since u changes most at its small values.
    """
    low, high = (np.array(ends[domain.dimension :]) for ends in (domain.low, domain.high))
    draws = domain.sample_box(count, rng.seed())[:, domain.dimension :].numpy()
    shares = (draws - low) / (high - low)
    if training:
        shares = (shares * (1 + 2 * OVERREACH) - OVERREACH).clip(0, 1)
    roots = np.sqrt(abs(low)) + shares * (np.sqrt(abs(high)) - np.sqrt(abs(low)))
    draws = np.where(low > 0, roots**2, low + shares * (high - low)).clip(low, high)
    weights = np.where(low > 0, roots, 1.0).prod(axis=1)
    return draws, weights / weights.mean()
