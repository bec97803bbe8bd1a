"""The ranges of a slice, which may cross a thin density in a speck of the ranges of its mass."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from solver.solution.densities.draws import Range
from solver.solution.densities.solution import DensitySolution
from solver.solution.slices import sliced_through

# Points along each axis of a trial slice of one, two and three.
POINTS = {1: 513, 2: 65, 3: 17}
# u cannot be seen where its logarithm is this far below the highest.
DEPTH = 8.0
# A range is narrowed if what can be seen fills less than this share of it.
SPECK, ROUNDS = 0.125, 4


def zoomed(
    solution: DensitySolution,
    ranges: Mapping[str, Range],
    free: Collection[str],
    named: Collection[str],
    at: Mapping[str, float],
) -> dict[str, Range]:
    """Narrow the `free` ones of the ranges of a slice. `named` and `at` are `sliced_through`'s."""
    logs, found = replace(solution, quantity="log"), dict(ranges)
    for _ in range(ROUNDS if free else 0):
        cut = sliced_through(logs, dict.fromkeys(found, POINTS[len(found)]), named, found, at)
        values, before = np.nan_to_num(cut.values, nan=-np.inf), dict(found)
        seen = np.nonzero(values >= values.max() - DEPTH)
        for (name, line), places in zip(cut.axes.items(), seen, strict=True):
            first, last = places.min(), places.max()
            if name in free and last - first < SPECK * len(line):
                margin = 2 + (last - first) // 2
                start, stop = line.take([first - margin, last + margin], mode="clip")
                found[name] = float(start), float(stop)
        if found == before:
            break
    return found
