"""Meshes whose cells are small where the solution bends, and where the data need them."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from solver.grids.volumes.mesh import Array, Mesh
from solver.grids.volumes.scanning import Stretches
from solver.grids.volumes.survey import Survey

# A piece's cells are a multiple of this, so that it can be coarsened twice.
NESTED = 4
# Neighbouring cells differ by at most this share, and by less on a fine mesh.
STEEPEST, STEEPNESS = 0.3, 3.0
# This share of the cells is spread evenly: errors also come from where u itself is straight.
EVEN_SHARE = 0.2


class Bending(NamedTuple):
    """The mean square of u's second derivative along an axis, in cells between `edges`."""

    edges: Array
    squares: Array

    def on(self, edges: Array) -> Array:
        """Return the squares in the middles of other cells."""
        cells = np.searchsorted(self.edges, (edges[1:] + edges[:-1]) / 2) - 1
        return self.squares.take(cells, mode="clip")

    def error(self, edges: Array) -> float:
        """Return what the squared error of a second-order scheme is proportional to."""
        both = np.union1d(self.edges, edges)
        sizes = Bending(edges, np.diff(edges)).on(both)
        return float(np.sum(self.on(both) * sizes**4 * np.diff(both)))

    def density(self) -> Array:
        """Return the cells to a unit of length that make that error least, for one cell in all."""
        widths, wanted = np.diff(self.edges), self.squares**0.2
        for _ in range(2):
            wanted = np.convolve(np.pad(wanted, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
        total = float(wanted @ widths)
        share = EVEN_SHARE if total > 0 else 1.0
        density: Array = (1 - share) * wanted / (total or 1.0) + share / widths.sum()
        return density

    def need(self) -> float:
        """Return the error of one cell at the best density. n cells have this over n^4."""
        return float(np.sum(self.squares / self.density() ** 4 * np.diff(self.edges)))


def graded(
    survey: Survey,
    counts: Sequence[float],
    bendings: Sequence[Bending] | None = None,
    slack: float = 1.0,
) -> Mesh:
    """Make a mesh with at least so many cells along each axis.

    The data's limits on the cells add more. `slack` loosens those.
    """
    domain, rows = survey.problem.domain, []
    for axis, count in enumerate(counts):
        low, high = domain.low[axis], domain.high[axis]
        limits = Stretches.joined([survey.limits[axis], survey.wishes[axis]])
        known = [np.linspace(low, high, 33), survey.breaks[axis], limits.low, limits.high]
        places = np.unique(np.concatenate(known).clip(low, high))
        sizes = np.full(len(places), (high - low) / count)
        if bendings is not None:
            edges = bendings[axis].edges
            centres = (edges[1:] + edges[:-1]) / 2
            places = np.union1d(places, centres)
            sizes = np.interp(places, centres, 1 / (count * bendings[axis].density()))
        steepest = min(STEEPEST, STEEPNESS / math.sqrt(count))
        sizes = _limited(places, sizes, limits._replace(longest=slack * limits.longest), steepest)
        rows.append(_edges(places, sizes, survey.breaks[axis]))
    return Mesh(tuple(rows), survey.breaks)


def _limited(places: Array, sizes: Array, limits: Stretches, steepest: float) -> Array:
    """Keep the sizes of cells within limits, and let them grow only gradually from there."""
    binding = limits.longest < sizes.max()
    first = np.searchsorted(places, limits.low[binding].clip(max=places[-1]))
    last = np.searchsorted(places, limits.high[binding].clip(min=places[0]), side="right")
    for start, stop, longest in zip(first, last, limits.longest[binding], strict=True):
        np.minimum(sizes[start:stop], longest, out=sizes[start:stop])
    ramp = steepest * (places - places[0])
    onward = np.minimum.accumulate(sizes - ramp) + ramp
    backward = np.minimum.accumulate((sizes + ramp)[::-1])[::-1] - ramp
    limited: Array = np.maximum(np.minimum(onward, backward), sizes.min())
    return limited


def _edges(places: Array, sizes: Array, breaks: Array) -> Array:
    """Lay cells along sizes that are linear between places, with an edge on each break."""
    gaps = np.diff(places)
    cells = gaps / (sizes[:-1] * exprel(np.log(sizes[1:] / sizes[:-1])))
    passed = np.concatenate([[0.0], cells.cumsum()])
    ends = np.concatenate([[0], np.searchsorted(places, breaks), [len(places) - 1]])
    rows = [places[:1]]
    for start, stop in pairwise(ends):
        count = NESTED * max(math.ceil((passed[stop] - passed[start]) / NESTED - 1e-6), 1)
        marks = np.linspace(passed[start], passed[stop], count + 1)[1:-1]
        gap = (np.searchsorted(passed, marks, side="right") - 1).clip(start, stop - 1)
        beyond, slopes = marks - passed[gap], (sizes[gap + 1] - sizes[gap]) / gaps[gap]
        rows += [places[gap] + sizes[gap] * beyond * exprel(slopes * beyond), places[[stop]]]
    return np.concatenate(rows)
