"""How the surface of `inside` cuts boxes. Only its sign is used, so it need not be smooth."""

from collections.abc import Callable, Sequence

import numpy as np

from solver.grids.volumes.coefficients import INSET
from solver.grids.volumes.mesh import Array, Mask, product

Contains = Callable[[Array], Mask]
"""Tells which places (N, d) are in the domain."""

BISECTIONS = 22
# A box is measured on parallel lines, so many to a side.
LINES = 5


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
    dimension = low.shape[1]
    if not free:
        return contains(low).astype(float), np.zeros_like(low)
    ends, flat = np.array([INSET, 1 - INSET]), np.zeros(1)
    # Each box first shrinks to its edges' parts that are inside, so that no sliver is missed.
    first, span, slopes = np.zeros_like(low), np.ones_like(low), []
    for axis in free:
        edges = product([ends if a in free and a != axis else flat for a in range(dimension)])
        start, stop = _on_lines(contains, low, size, edges, axis)
        met = stop > start
        first[:, axis] = np.where(met, start, 1.0).min(axis=1)
        span[:, axis] = np.maximum(np.where(met, stop, 0.0).max(axis=1) - first[:, axis], 0.0)
        slopes.append((met & (stop - start < 1)).sum(axis=1))
    shares, centroids = span.prod(axis=1), np.full_like(low, 0.5)
    # Lines that meet the wall most squarely measure it best.
    best = np.argmax(slopes, axis=0)
    across = (np.arange(LINES) + 0.5) / LINES
    for i, axis in enumerate(free if len(free) > 1 else ()):
        rows = np.flatnonzero((best == i) & (shares > 0))
        lines = product([across if a in free and a != axis else flat for a in range(dimension)])
        shrunk = (low + first * size)[rows], (span * size)[rows]
        start, stop = _on_lines(contains, *shrunk, lines, axis)
        # A part that every line misses is taken to be small, and in the middle.
        lengths = np.maximum(stop - start, INSET)
        places = lines + (start + stop)[..., None] / 2 * np.eye(dimension)[axis]
        shares[rows] *= lengths.mean(axis=1)
        centroids[rows] = (lengths[..., None] * places).sum(axis=1) / lengths.sum(axis=1)[:, None]
    return shares, first + span * centroids


def _on_lines(
    contains: Contains, low: Array, size: Array, lines: Array, axis: int
) -> tuple[Array, Array]:
    """Return where the inside starts and stops (N, K) on lines along an axis through each box.

    The lines start at places (K, d). All is in units of the box.
    """
    dimension = low.shape[1]
    way, shape = np.eye(dimension)[axis], (len(low), len(lines))
    first, last = (
        (low[:, None] + (lines + end * way) * size[:, None]).reshape(-1, dimension)
        for end in (INSET, 1 - INSET)
    )
    first_in, last_in = contains(first), contains(last)
    lengths, cut = (first_in & last_in).astype(float), first_in != last_in
    forward = first_in[cut, None]
    inner, outer = (np.where(forward, a[cut], b[cut]) for a, b in ((first, last), (last, first)))
    lengths[cut] = crossing(contains, inner, outer)
    start = np.where(first_in, 0.0, np.where(last_in, 1 - lengths, 0.5))
    return start.reshape(shape), (start + lengths).reshape(shape)
