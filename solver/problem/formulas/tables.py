"""Tables: checks a problem's gridded data, and makes them callable in formulas."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from solver.problem.document import Document, Path
from solver.problem.formulas import graph
from solver.problem.formulas.gaps import Array, coast_distance, continued
from solver.problem.formulas.interpolation import Interpolant, Multilinear
from solver.problem.limits import Limits
from solver.problem.wording import counted, quote

# Relative to a coordinate's span: an end typed as 6.283 covers 2*pi.
COVERAGE_SLACK = 1e-4
# A table that repeats gets this many nodes from its other end: one cell, and its slopes' reach.
REPEATED_NODES = 3


@dataclass(frozen=True)
class Table:
    """A table's interpolant, differentiated `orders` times with respect to each argument."""

    name: str
    interpolant: Interpolant | Multilinear
    orders: tuple[int, ...]
    non_negative: bool
    has_data: NDArray[np.bool_] | None = field(default=None, compare=False)
    """Which nodes were given a value, if not all."""
    coast_of: "Table | None" = field(default=None, compare=False)
    """The table whose data this one measures the distance to, if it is made for `known`."""
    _closed: dict[tuple[int, float], "Table"] = field(default_factory=dict, compare=False)

    @staticmethod
    def of(name: str, coordinates: Sequence[Array], values: Array) -> "Table":
        """Interpolate values (n1, ..., nd), which are NaN without data, on rising coordinates."""
        has_data = ~np.isnan(values)
        if not (whole := bool(has_data.all())):
            values = continued(coordinates, values)
        interpolant = Interpolant(
            [*map(torch.from_numpy, coordinates)], torch.from_numpy(np.ascontiguousarray(values))
        )
        orders, non_negative = (0,) * values.ndim, bool(values.min() >= 0)
        return Table(name, interpolant, orders, non_negative, None if whole else has_data)

    @property
    def dimension(self) -> int:
        """The number of arguments."""
        return len(self.orders)

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Evaluate at arguments of shape (N,) or ()."""
        return self.interpolant(arguments, self.orders)

    def derivative(self, argument: int) -> "Table":
        """Differentiate with respect to one argument."""
        return replace(self, orders=tuple(n + (i == argument) for i, n in enumerate(self.orders)))

    def closed(self, argument: int, period: float) -> "Table":
        """Join the two ends of one argument, which repeats after `period`."""
        if self.coast_of is not None:
            return self.coast_of.closed(argument, period)._coast
        if (argument, period) not in self._closed:
            coordinates = [lines.numpy() for lines in self.interpolant.coordinates]
            values, lines = self.interpolant.values.numpy(), coordinates[argument]
            if self.has_data is not None:
                values = np.where(self.has_data, values, np.nan)
            turns, nodes = np.divmod(
                np.r_[-REPEATED_NODES : len(lines) + REPEATED_NODES], len(lines)
            )
            coordinates[argument] = lines[nodes] + turns * period
            closed = Table.of(self.name, coordinates, values.take(nodes, axis=argument))
            self._closed[argument, period] = closed
        return self._closed[argument, period]

    def gap(self, argument: int, least: float, most: float) -> str | None:
        """Say how the coordinates fall short of an argument's range, if they do."""
        first, last = self.interpolant.coordinates[argument][[0, -1]].tolist()
        slack = COVERAGE_SLACK * (last - first)
        if first - slack <= least and most <= last + slack:
            return None
        reached = least if least < first - slack else most
        return (
            f"Argument {argument + 1} of {quote(self.name)} reaches {reached:.8g}, but the table "
            f"covers only {first:.8g} to {last:.8g}."
        )

    def node(self, arguments: Sequence[graph.Node]) -> graph.Node:
        """Call the table in a formula."""
        node = graph.look_up(self, *arguments)
        if not self.non_negative:
            return node
        # A diffusivity or a concentration must not dip below zero between its grid points.
        return graph.apply("where", graph.apply("lt", node, graph.ZERO), graph.ZERO, node)

    def known(self, arguments: Sequence[graph.Node]) -> graph.Node:
        """Return the condition that the nearest node has data."""
        if self.has_data is None:
            return graph.ONE
        # As a comparison of a distance, it gives a wall a normal when it is used as `inside`.
        return graph.apply("lt", graph.ZERO, graph.look_up(self._coast, *arguments))

    @cached_property
    def _coast(self) -> "Table":
        assert self.has_data is not None
        own = [lines.numpy() for lines in self.interpolant.coordinates]
        lines, distance = coast_distance(own, self.has_data)
        interpolant = Multilinear([*map(torch.from_numpy, lines)], torch.from_numpy(distance))
        return Table(self.name, interpolant, self.orders, non_negative=False, coast_of=self)


def read_tables(document: Document, limits: Limits) -> dict[str, Table | None]:
    """Read every table. One that is at fault is None."""
    tables: dict[str, Table | None] = {}
    total = 0
    for path in document.children("tables"):
        name = str(path[-1])
        tables[name] = None
        if not document.sound(*path):
            continue
        shape = [len(lines) for lines in document.get(*path, "coordinates")]
        size = math.prod(max(length, 1) for length in shape)
        total += size
        if size > limits.table_values or total > limits.total_table_values:
            document.reject(
                path,
                f"A table may have {limits.table_values:,} values, and all tables together "
                f"{limits.total_table_values:,}. This one has {size:,}. Use a coarser grid.",
            )
        else:
            tables[name] = _read_table(document, path, shape)
    return tables


def _read_table(document: Document, path: Path, shape: list[int]) -> Table | None:
    read = [_read_lines(document, child) for child in document.children(*path, "coordinates")]
    coordinates = [lines for lines in read if lines is not None]
    values = _read_array(document, (*path, "values"), shape) if min(shape) > 1 else None
    if values is None or len(coordinates) < len(shape):
        return None
    falling = [axis for axis, lines in enumerate(coordinates) if lines[0] > lines[-1]]
    if np.isnan(values).all():
        document.reject((*path, "values"), "Every value is null. Give data at some node.")
        return None
    return Table.of(str(path[-1]), [*map(np.sort, coordinates)], np.flip(values, tuple(falling)))


def _read_lines(document: Document, path: Path) -> Array | None:
    count = len(document.get(*path))
    if count < 2:
        document.reject(path, "Give at least 2 coordinates, or leave this dimension out.")
        return None
    lines = _read_array(document, path, [count])
    if lines is None:
        return None
    in_order = lines[1:] > lines[:-1] if lines[1] > lines[0] else lines[1:] < lines[:-1]
    if not in_order.all():
        index = int(in_order.argmin()) + 1
        detail = f"{lines[index]:g} follows {lines[index - 1]:g}."
        document.reject((*path, index), f"{detail} Sort the coordinates, and drop any repeats.")
        return None
    return lines


def _read_array(document: Document, path: Path, shape: list[int]) -> Array | None:
    """Flatten nested lists a level at a time, and name the first place that is wrong."""

    def place(index: int, depth: int) -> Path:
        return (*path, *map(int, np.unravel_index(index, shape[:depth]))) if depth else path

    level: list[Any] = [document.get(*path)]
    for depth, length in enumerate(shape):
        for index, row in enumerate(level):
            if not isinstance(row, list) or len(row) != length:
                found = counted(len(row), "entry", "entries") if isinstance(row, list) else "none"
                document.reject(
                    place(index, depth),
                    f"Give a list of {length:,} entries here, one for each number in "
                    f"coordinates/{depth}. It has {found}.",
                )
                return None
        level = list(chain.from_iterable(level))
    nullable = path[-1] == "values"
    values = _floats(level, nullable)
    if values is None:
        wrong = (not (_is_number(v) or (nullable and v is None)) for v in level)
        index = next(i for i, is_wrong in enumerate(wrong) if is_wrong)
        mend = "Give one, or null where there are no data." if nullable else "Fill it in."
        detail = (
            "Give a number here: the lists are nested deeper than the table has coordinates."
            if isinstance(level[index], list)
            else f"This is not a finite number. {mend}"
        )
        document.reject(place(index, len(shape)), detail)
        return None
    return values.reshape(shape)


def _floats(entries: list[Any], nullable: bool) -> Array | None:
    """Convert finite numbers, and null to NaN if it is allowed."""
    kinds = set(map(type, entries))
    nulls = entries.count(None) if nullable and type(None) in kinds else 0
    # numpy would read true and "1" as numbers.
    if not all(issubclass(k, int | float | None) and k is not bool for k in kinds):
        return None
    try:
        values = np.array(entries, dtype=np.float64)
    except OverflowError:
        return None
    return values if np.isfinite(values).sum() + nulls == len(entries) else None


def _is_number(value: Any) -> bool:
    kinds = (float, int)
    return isinstance(value, kinds) and type(value) is not bool and abs(value) <= sys.float_info.max
