"""Tables with nodes that have no data, such as land: values there, and where the data end."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[np.float64]

# A slope of the interpolant looks this many nodes to either side.
EXTRAPOLATED_NODES = 2


def continued(coordinates: Sequence[Array], values: Array) -> Array:
    """Fill the NaNs of values (n1, ..., nd), within the range of the data.

    Next to the data their slope goes on, which keeps the interpolant second order up to a coast.
    Further out each node takes the nearest value.
    """
    least, most = np.nanmin(values), np.nanmax(values)
    for _ in range(EXTRAPOLATED_NODES):
        values = _extrapolated(coordinates, values).clip(least, most)
    filled: Array = values[_nearest(~np.isnan(values))]
    return filled


def _extrapolated(coordinates: Sequence[Array], values: Array) -> Array:
    """Give each empty node beside data the mean of the lines that run into it."""
    total, count, empty = np.zeros_like(values), np.zeros_like(values), np.isnan(values)
    for (axis, lines), way in product(enumerate(coordinates), (1, -1)):
        x = lines[::way]
        data, sums, counts = (np.moveaxis(a, axis, 0)[::way] for a in (values, total, count))
        gap = np.moveaxis(empty, axis, 0)[::way]
        last, *rest = np.nonzero(~gap[:-1] & gap[1:])
        back = [np.maximum(last - step, 0) for step in range(3)]
        with np.errstate(all="ignore"):
            near, far = (
                (data[(back[i], *rest)] - data[(back[i + 1], *rest)])
                / (x[back[i]] - x[back[i + 1]])
                for i in range(2)
            )
            # The lesser of the last two slopes, so that a step or noise is not carried on.
            slope = np.where(near * far > 0, np.where(abs(near) < abs(far), near, far), 0.0)
        sums[(last + 1, *rest)] += data[(last, *rest)] + slope * (x[last + 1] - x[last])
        counts[(last + 1, *rest)] += 1
    return np.where(count > 0, total / np.maximum(count, 1), values)


def _nearest(wanted: NDArray[np.bool_]) -> tuple[NDArray[np.int32], ...]:
    """Index, for each node, the nearest one at which `wanted` holds."""
    found = ndimage.distance_transform_edt(~wanted, return_distances=False, return_indices=True)
    return tuple(found)


def coast_distance(
    coordinates: Sequence[Array], known: NDArray[np.bool_]
) -> tuple[list[Array], Array]:
    """Tabulate a signed distance, in spans of the table, from where the nearest node changes kind.

    The grid returned also has the midpoints of the nodes. Interpolated linearly, the distance is
    then positive exactly where the nearest node has data.
    """
    lines = list(coordinates)
    varying = [bool(np.diff(known, axis=axis).any()) for axis in range(known.ndim)]
    for axis in np.flatnonzero(np.logical_not(varying)).tolist():
        lines[axis], known = lines[axis][[0, -1]], known.take([0, -1], axis=axis)
    squares = np.zeros(known.shape)
    for axis, (x, land, sea) in enumerate(
        zip(lines, _nearest(~known), _nearest(known), strict=True)
    ):
        other, edges = np.where(known, land, sea), np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
        here = x.reshape(-1, *[1] * (known.ndim - axis - 1))
        squares += ((here - here.clip(edges[other], edges[other + 1])) / (x[-1] - x[0])) ** 2
    distance = np.where(known, 1.0, -1.0) * np.sqrt(squares)
    for axis in np.flatnonzero(varying).tolist():
        x, nodes = lines[axis], np.moveaxis(distance, axis, 0)
        middles = np.where(nodes[1:] * nodes[:-1] > 0, (nodes[1:] + nodes[:-1]) / 2, 0.0)
        between = np.arange(1, len(x))
        lines[axis] = np.insert(x, between, (x[1:] + x[:-1]) / 2)
        distance = np.moveaxis(np.insert(nodes, between, middles, axis=0), 0, axis)
    return lines, np.ascontiguousarray(distance)
