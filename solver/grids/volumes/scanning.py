"""Finding jumps and thin features along a line, in space or in time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solver.grids.volumes.mesh import Array

# A peak or a trough counts if it stands out by this share of the formula's range.
PROMINENT = 0.01
# One below the first share counts as wider than it is, by up to the second factor.
TALL, FAINT = 0.25, 2.5
# A change is narrowed down by cutting its interval into so many parts, so many times.
PARTS, ROUNDS = 32, 9
MOST_CHANGES = 8192


class Stretches(NamedTuple):
    """Intervals (K,), each with the longest cell or step that may overlap it."""

    low: Array
    high: Array
    longest: Array

    @staticmethod
    def joined(parts: "list[Stretches]") -> "Stretches":
        """Put several together."""
        return Stretches(*(np.concatenate([[], *(part[i] for part in parts)]) for i in range(3)))


def changes(function: Callable[[Array], Array], places: Array) -> Array:
    """Return where a piecewise constant function changes, as far as rising places (K,) show."""
    values = np.nan_to_num(function(places))
    cells = np.flatnonzero(values[1:] != values[:-1])[:MOST_CHANGES]
    return narrowed(function, places[cells], places[cells + 1])


def narrowed(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return a place (K,) just past a change within each interval (K,).

    The function gets `PARTS + 1` places for each interval in turn.
    """
    rows, shares = np.arange(len(low)), np.linspace(0, 1, PARTS + 1)
    for _ in range(ROUNDS if len(low) else 0):
        places = low[:, None] + (high - low)[:, None] * shares
        places[:, -1] = high
        values = np.nan_to_num(function(places.ravel())).reshape(places.shape)
        part = (values[:, 1:] != values[:, :-1]).argmax(axis=1)
        low, high = places[rows, part], places[rows, part + 1]
    return high


def ridges(places: Array, values: Array, span: float, ends: bool = True) -> Stretches:
    """Return the peaks and troughs of values (K,), with their widths at half their height.

    A slope or a jump shows at any spacing. Only a ridge can lie unseen between two samples.
    With `ends`, a steep fall from an end of the line is half a ridge.
    """
    finite = np.isfinite(values)
    places, rises = places[finite], np.diff(values[finite])
    moving = np.flatnonzero(np.abs(rises) > 1e-9 * span)
    if not len(moving):
        return Stretches.joined([])
    climbed = np.concatenate([[0.0], np.abs(rises).cumsum()])
    turns = moving[1:][np.diff(np.sign(rises[moving])) != 0]
    levels = np.concatenate([[0.0], climbed[turns], climbed[-1:]])
    flanks = np.pad(np.diff(levels), 1, constant_values=np.inf if ends else 0.0)
    heights = np.minimum(flanks[1:], flanks[:-1])
    levels, heights = levels[heights > PROMINENT * span], heights[heights > PROMINENT * span]
    low, high = (np.interp(levels + side * heights / 2, climbed, places) for side in (-1, 1))
    return Stretches(low, high, (high - low) * np.sqrt(TALL * span / heights).clip(1, FAINT))


def range_of(values: Array) -> float:
    """Return the range of the finite values, or infinity if it is no more than rounding."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if len(finite) else 0.0
    return span if span > 1e-11 * np.abs(finite).max(initial=0.0) else np.inf


def distinct(places: Array, low: float, high: float, gap: float) -> Array:
    """Sort places, and drop those within a gap of an end or of the one before."""
    places = np.sort(places[(places > low + gap) & (places < high - gap)])
    kept: Array = places[np.diff(places, prepend=low) > gap]
    return kept
