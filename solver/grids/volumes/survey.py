"""What the data ask of any mesh: faces on their jumps, and cells that see their thin features.

The error is estimated from coarser meshes, and they would all agree on a feature that none sees.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch

from solver.grids.volumes.coefficients import evaluated, step_functions
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.scanning import (
    PARTS,
    Stretches,
    changes,
    distinct,
    narrowed,
    range_of,
    ridges,
)
from solver.grids.volumes.timing import Timing, boundary_data, inner_data
from solver.problem import Formula, Problem
from solver.problem.box import Box
from solver.problem.coupling import all_frozen
from solver.sampling.landmarks import narrow_features
from solver.tensors import Random

LINES, SAMPLES = 32, 2048
# Around a narrow feature and at the ends, samples close in by these shares of the axis.
CLOSING_IN = 0.5 ** np.arange(8, 30, 0.5)
# The narrow features of a formula that uses time are looked for at so many times.
INSTANTS = 4
# Cells across a ridge, and along an axis that a wall, a point source or `interest` divides.
RIDGE_CELLS, WALL_CELLS, SOURCE_CELLS, INTEREST_CELLS = 4, 16, 64, 8
# The cell at a point source, over the axis times the tolerance. The error goes with its size.
POLE_CELL = 0.03
# Ridges on two lines are taken for one feature if less than this share of the axis parts them.
BRIDGED = 1 / 8
# The most breaks on an axis, in one, two and three axes. Each piece takes at least four cells.
MOST_BREAKS = (1024, 48, 12)
# In shares of an axis: places this close are one, and no layer is taken for thinner than this.
SAME_PLACE, THINNEST_LAYER = 1e-10, 1e-7
# Layers are to be seen from this share of the first saved time.
EARLY = 1 / 8


class Survey:
    """For each axis the `breaks` and the `limits` on cells. `timing` is the same for time."""

    def __init__(self, problem: Problem, bounds: Sequence[tuple[float, float]] = ()) -> None:
        """The fields of a nonlinear problem may be known to keep within `bounds`."""
        self.problem, self.timing, self.bounds = problem, Timing(problem), bounds
        self.linear = all_frozen(problem)
        """Each field's equation as it is at the start."""
        domain = self._domain = problem.domain
        starts = [each.initial for each in self.linear]
        terms = [*starts, *inner_data(problem), *boundary_data(problem), domain.inside]
        self._sources = [source for each in self.linear for source in each.point_sources]
        self._terms = [term for term in terms if term is not None and term.columns]
        self._features = {term: self._narrow(term) for term in self._terms}
        self._times = self.timing.telling_times(2 * LINES)
        axes = range(domain.dimension)
        self.breaks = tuple(self._breaks(axis) for axis in axes)
        layers = [[s for each in self.linear for s in self._layers(each, a)] for a in axes]
        self.limits = tuple(
            Stretches.joined([*self._ridges(axis), *layers[axis], *self._shapes(axis)])
            for axis in axes
        )
        self.wishes = tuple(Stretches.joined(list(self._poles(axis))) for axis in axes)
        """More limits on the cells, on which no estimate depends."""

    def thinnest(self, column: int) -> float:
        """Return the width of the data's thinnest ridge along a parameter."""
        return RIDGE_CELLS * float(
            Stretches.joined(list(self._ridges(column))).longest.min(initial=np.inf)
        )

    @cached_property
    def _points(self) -> Array:
        points: Array = self._domain.sample(LINES, 0).numpy()
        return points

    def _length(self, column: int) -> float:
        return self._domain.high[column] - self._domain.low[column]

    def _narrow(self, term: Formula) -> Array:
        """Return points on a term's narrow features, with their times as a last column."""
        found = [np.empty((0, len(self._domain.names) + 1))]
        times = self.timing.telling_times(INSTANTS) if term.uses_time else [0.0]
        for t in times:
            points = narrow_features(term, float(t), Box(self._domain), Random(0))
            if points is not None:
                found.append(np.pad(points[: LINES // len(times)].numpy(), ((0, 0), (0, 1))))
                found[-1][:, -1] = t
        return np.concatenate(found)

    def _samples(self, column: int, near: Array) -> Array:
        """Return places along a column, which close in on its ends and on some others (K,)."""
        low, high = self._domain.low[column], self._domain.high[column]
        offsets = (high - low) * np.concatenate([CLOSING_IN, [0], -CLOSING_IN])
        close = np.concatenate([[low, high], near])[:, None] + offsets
        places = np.union1d(np.linspace(low, high, SAMPLES), close)
        return places[(places > low) & (places < high)]

    def _breaks(self, axis: int) -> Array:
        """Find where a formula jumps or bends all across the axis. Jumps come first."""
        domain, most = self._domain, MOST_BREAKS[self._domain.dimension - 1]
        terms = [term for term in self._terms if term is not domain.inside]
        near = np.concatenate([[], *(points[:4, axis] for points in self._features.values())])
        found = {}
        for test in step_functions(terms, kinks=True):
            if test.columns == 1 << axis and not test.uses_time:
                line = partial(_on_line, Formula(test), 0.0, self._points[0], axis)
                found[test] = changes(line, self._samples(axis, near))
        jumps = [found[test] for test in step_functions(terms) if test in found]
        if domain.dimension == 1:  # a point source bends u
            jumps += [np.array(s.at.constant) for s in self._sources if s.at.constant]
        chosen, gap = np.empty(0), SAME_PLACE * self._length(axis)
        for more in [*jumps, self._straight_walls(axis), *found.values()]:
            both = distinct(
                np.concatenate([chosen, more]), domain.low[axis], domain.high[axis], gap
            )
            chosen = both if len(both) <= most else chosen
        return chosen

    def _straight_walls(self, axis: int) -> Array:
        """Return the places at which the wall crosses more than one line along the axis."""
        inside = self._domain.inside
        if inside is None or axis not in inside.columns:
            return np.empty(0)
        features = self._features[inside][:, :-1]
        through = np.concatenate([self._domain.sample_box(2 * LINES, 0).numpy(), features])
        places = self._samples(axis, features[:1, axis])

        def signs(points: Array, along: Array) -> Array:
            points[:, axis] = along
            return (evaluated(inside, 0.0, points) > 0).astype(np.float64)

        table = signs(through.repeat(len(places), axis=0), np.tile(places, len(through)))
        lines, cells = np.nonzero(np.diff(table.reshape(len(through), -1), axis=1))
        crossed = partial(signs, through[lines].repeat(PARTS + 1, axis=0))
        found = np.sort(narrowed(crossed, places[cells], places[cells + 1]))
        shared: Array = found[1:][np.diff(found) < 1e-12 * self._length(axis)]
        return shared

    def _ridges(self, column: int) -> Iterator[Stretches]:
        """Scan each formula on lines along a column, through the domain and its narrow features."""
        inside, axes = self._domain.inside, range(self._domain.dimension)
        positive = [each.capacity for each in self.linear]
        positive += [each.diffusivity(axis, axis) for each in self.linear for axis in axes]
        breaks = self.breaks[column] if column < len(self.breaks) else np.empty(0)
        for term in (term for term in self._terms if column in term.columns):
            single = len(term.columns) == 1 and not term.uses_time
            through = np.column_stack([self._points, self._times[::2]])[: 1 if single else LINES]
            usual, lines = self._samples(column, breaks[:64]), []
            points = np.concatenate([through, self._features[term]])
            for row, point in enumerate(points):
                places = usual if row < len(through) else self._samples(column, point[[column]])
                values = _on_line(term, point[-1], point[:-1], column, places)
                if inside is not None and (term is inside or not single):
                    kept = _on_line(inside, 0.0, point[:-1], column, places) > 0
                    values = (
                        kept.astype(float) if term is inside else np.where(kept, values, np.nan)
                    )
                if term in positive:  # a layer matters by its ratio to the rest
                    values = np.log(values.clip(1e-9 * np.abs(values).max() + 1e-300))
                lines.append((places, values))
            span = range_of(np.concatenate([values for _, values in lines]))
            # A line that the wall cuts short has no ends of its own.
            crests = [
                ridges(*line, span, term is not inside and all(np.isfinite(line[1][[0, -1]])))
                for line in lines
            ]
            if term is inside:
                crests = [
                    self._between_walls(*pair, column) for pair in zip(crests, points, strict=True)
                ]
            low, high, widths = Stretches.joined(crests)
            widths = np.maximum(widths, THINNEST_LAYER * self._length(column))
            found = Stretches(low - widths / 2, high + widths / 2, widths / RIDGE_CELLS)
            yield found if single else _bridged(found, BRIDGED * self._length(column))

    def _between_walls(self, chords: Stretches, point: Array, column: int) -> Stretches:
        """Keep the chords whose walls face each other. One that grazes a wall is no thin part."""
        ends = np.tile(point[:-1], (2 * len(chords.low), 1))
        ends[:, column] = np.concatenate([chords.low, chords.high])
        slopes = self._domain.wall_gradient(0.0, torch.from_numpy(ends)).numpy()
        first, last = np.split(slopes * [self._length(a) for a in range(slopes.shape[1])], 2)
        grazing = (first * last).sum(axis=1) > 0
        return Stretches(*(row[~grazing] for row in chords))

    def _layers(self, problem: Problem, axis: int) -> Iterator[Stretches]:
        """See the layers that diffusion makes at breaks and faces, against time, decay and flow."""
        domain, length = self._domain, self._length(axis)
        planes = [(place, side, 0) for place in self.breaks[axis][:64] for side in (-1, 1)]
        for end, place in enumerate((domain.low[axis], domain.high[axis])):
            condition = problem.faces.get((axis, end))
            if condition is not None and condition.kind not in ("dirichlet", "neumann"):
                planes.append((place, 1 - 2 * end, 2 * end - 1))
        for place, side, outward in planes if problem.diffusion is not None else ():
            points = self._points.copy()
            points[:, axis] = place + side * THINNEST_LAYER * length
            at = partial(_or_default, self._times[::2].copy(), points)
            spread, unit = at(problem.diffusivity(axis, axis)), at(domain.scale_factors[axis])
            rate = np.abs(at(problem.decay))
            if not problem.steady:
                rate += at(problem.capacity, 1.0) / (EARLY * problem.saved_times[1])
            with np.errstate(all="ignore"):
                leaving = np.maximum(outward * at(problem.velocity[axis]), 0)
                widths = np.minimum(np.sqrt(spread / rate), spread / leaving) / unit
            width = widths[widths > 0].min(initial=np.inf)
            yield _stretch(place, place, max(width, THINNEST_LAYER * length))

    def _poles(self, axis: int) -> Iterator[Stretches]:
        """Close in on the point sources that stay put. In two axes or more, u is infinite there."""
        size = self._length(axis) * max(POLE_CELL * self.problem.settings.tolerance, THINNEST_LAYER)
        region = self._domain.of_interest
        for at in (source.at.constant for source in self._sources):
            if (
                at
                and len(at) > 1
                and all(region.low[i] <= x <= region.high[i] for i, x in enumerate(at))
            ):
                yield _stretch(at[axis], at[axis], size)

    def _shapes(self, axis: int) -> Iterator[Stretches]:
        domain, length = self._domain, self._length(axis)
        if domain.inside is not None and axis in domain.inside.columns:
            yield _stretch(domain.low[axis], domain.high[axis], length / WALL_CELLS)
        for source in self._sources:
            places = evaluated(source.at[axis], 0.0, self._points)
            yield _stretch(places.min(), places.max(), length / SOURCE_CELLS)
        for low, high in (ends for column, *ends in domain.interest if column == axis):
            yield _stretch(low, high, (high - low) / INTEREST_CELLS)


def starts_rough(problem: Problem) -> bool:
    """Tell whether the initial condition may jump where no face can be."""
    return any(node.columns.bit_count() > 1 for node in step_functions([problem.initial]))


def _stretch(low: float, high: float, longest: float) -> Stretches:
    return Stretches(np.array([low]), np.array([high]), np.array([longest]))


def _on_line(formula: Formula, t: float, point: Array, column: int, places: Array) -> Array:
    points = np.tile(point, (len(places), 1))
    points[:, column] = places
    return evaluated(formula, float(t), points)


def _or_default(t: Array, points: Array, formula: Formula | None, default: float = 0.0) -> Array:
    return evaluated(formula or Formula.of(default), t, points)


def _bridged(found: Stretches, gap: float) -> Stretches:
    """Join ridges of like width, since the feature that the lines met goes on between them."""
    parts, sizes = [found], np.floor(np.log(found.longest) / np.log(8))
    for size in np.unique(sizes):
        rows = np.flatnonzero((sizes == size) | (sizes == size + 1))
        low, high, longest = (row[rows[np.argsort(found.low[rows])]] for row in found)
        near = low[1:] - high[:-1] < gap
        wider = np.maximum(longest[1:], longest[:-1])
        parts.append(Stretches(low[:-1][near], high[1:][near], wider[near]))
    return Stretches.joined(parts)
