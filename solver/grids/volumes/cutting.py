"""How the surface of `inside` cuts boxes. Only its sign is used, so it need not be smooth."""

from collections.abc import Callable, Sequence

import numpy as np

from solver.grids.volumes.coefficients import INSET
from solver.grids.volumes.mesh import Array, Mask, product

Contains = Callable[[Array], Mask]
"""Tells which places (N, d) are in the domain."""

BISECTIONS = 18
# A box is measured on parallel lines: so many a side, for boxes of one, two and three dimensions.
LINES = (1, 8, 5)


def crossing(contains: Contains, inner: Array, outer: Array) -> Array:
    """Return the share (N,) of the way from `inner` to `outer` (N, d) at which the wall lies."""
    share, way = np.full(len(inner), 0.5), outer - inner
    for level in range(2, BISECTIONS + 2 if len(inner) else 0):
        share += np.where(contains(inner + share[:, None] * way), 1.0, -1.0) * 0.5**level
    return share


def parts_inside(
    contains: Contains, low: Array, size: Array, free: Sequence[int]
) -> tuple[Array, Array]:
    """Return the share (N,) of each box (N, d) that is inside, and that part's centroid (N, d).

    The boxes extend along the `free` axes alone. Centroids are in units of `size`, from `low`.
    """
    count, dimension = low.shape
    if not free:
        return contains(low).astype(float), np.zeros_like(low)
    ends, flat = np.array([INSET, 1 - INSET]), np.zeros(1)
    corners = product([ends if axis in free else flat for axis in range(dimension)])
    signs = contains((low[:, None] + corners * size[:, None]).reshape(-1, dimension))
    signs = signs.reshape(count, *[2] * len(free))
    # Lines that meet the wall most squarely measure it best.
    changes = [np.diff(signs, axis=1 + i).reshape(count, -1).sum(axis=1) for i in range(len(free))]
    best = np.argmax(changes, axis=0)
    shares, centroids = np.empty(count), np.empty_like(low)
    across = (np.arange(LINES[len(free) - 1]) + 0.5) / LINES[len(free) - 1]
    for i, axis in enumerate(free):
        if (rows := best == i).any():
            starts = product(
                [across if a in free and a != axis else flat for a in range(dimension)]
            )
            shares[rows], centroids[rows] = _on_lines(contains, low[rows], size[rows], starts, axis)
    return shares, centroids


def _on_lines(
    contains: Contains, low: Array, size: Array, starts: Array, axis: int
) -> tuple[Array, Array]:
    """Measure boxes on lines along an axis, from starts (lines, d) in units of the box."""
    count, dimension = low.shape
    way = np.eye(dimension)[axis]
    first, last = (
        (low[:, None] + (starts + end * way) * size[:, None]).reshape(-1, dimension)
        for end in (INSET, 1 - INSET)
    )
    first_in, last_in = contains(first), contains(last)
    lengths, cut = (first_in & last_in).astype(float), first_in != last_in
    forward = first_in[cut, None]
    inner, outer = (
        np.where(forward, first[cut], last[cut]),
        np.where(forward, last[cut], first[cut]),
    )
    lengths[cut] = crossing(contains, inner, outer)
    middles = np.where(first_in, lengths / 2, 1 - lengths / 2).reshape(count, -1, 1)
    weights = lengths.reshape(count, -1, 1)
    total = weights.sum(axis=1)
    # An empty box gets its middle.
    weights = np.where(total[:, None] > 0, weights, 1.0)
    places = starts + np.where(total[:, None] > 0, middles, 0.5) * way
    return total[:, 0] / len(starts), (weights * places).sum(axis=1) / weights.sum(axis=1)
