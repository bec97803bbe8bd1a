"""Files that list a table node by node: a column for each coordinate, and one for the value."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from app.documents import refusal
from app.queries.formats.table import bare
from app.tables.directions import named_direction, paired
from app.tables.reference import Reference
from solver.problem import Domain, Limits
from solver.problem.calls import Argument
from solver.problem.wording import counted, listing, quote, suggestion


@dataclass(frozen=True)
class Request:
    """A table that is to be read: its name, its reference, and how the problem calls it."""

    name: str
    reference: Reference
    arguments: Sequence[Argument]
    domain: Domain
    limits: Limits


def chosen_columns(titles: Sequence[str], request: Request) -> tuple[list[int], int]:
    """Return the places of the coordinates' columns, and that of the values."""
    reference, count = request.reference, len(request.arguments)

    def place(name: str, pointer: str) -> int:
        found = [i for i, title in enumerate(titles) if title == name]
        found = found or [i for i, title in enumerate(titles) if bare(title) == bare(name)]
        if len(found) != 1:
            what = "more than one column" if found else "no column"
            detail = f"The file has {what} {quote(name)}.{suggestion(name, titles) * (not found)}"
            raise refusal(pointer, f"{detail} Its columns are: {listing(titles)}.")
        return found[0]

    selected = [place(name, "/select") for name in reference.select]
    variable = reference.variable
    if variable is None and bare(request.name) in map(bare, titles):
        variable = request.name
    value = None if variable is None else place(variable, "/variable")
    free = [i for i, title in enumerate(titles) if title and i != value and i not in selected]
    if reference.dimensions is not None:
        places = [place(name, "/dimensions") for name in reference.dimensions]
    else:
        directions = {titles[i]: named_direction(titles[i]) for i in free}
        names = paired(directions, request.arguments, request.domain)
        places = [place(name, "") for name in names if name is not None]
        others = [i for i in free if i not in places]
        # Columns with names that say nothing are taken in order, if there are just enough.
        if not count or len(others) == count - len(places) + (value is None):
            places = sorted(places + (others[:-1] if value is None else others))
        if len(places) < max(count, 1):
            raise refusal(
                "",
                f"The table has {counted(count, 'argument')}, and the file has the columns "
                f"{listing(titles)}. Give a row for each node, and name the columns of the "
                "arguments in 'dimensions' and that of the values in 'variable'.",
            )
    if value is None:
        if len(others := [i for i in free if i not in places]) != 1:
            raise refusal("/variable", f"Name the 'variable' to read, from: {listing(titles)}.")
        value = others[0]
    return list(dict.fromkeys([*places, *selected])), value


def gridded(
    coordinates: dict[str, np.ndarray],
    values: xr.DataArray,
    place: Callable[[int], str],
    limits: Limits,
) -> xr.DataArray:
    """Put rows in any order on their grid. A node that has no row has no data."""
    if not len(values):
        raise refusal("", "The file has no rows of data.")
    lines, indices = zip(
        *(np.unique(column, return_inverse=True) for column in coordinates.values()), strict=True
    )
    shape = [len(each) for each in lines]
    size = math.prod(shape)
    # On a grid, rows share their coordinates, even where most of it is land.
    if size > len(values) and (len(values) < 2 * max(shape) or size > limits.total_table_values):
        raise refusal(
            "",
            f"The {len(values):,} rows do not lie on a grid: they are scattered points, or a "
            f"curvilinear grid. Interpolate them to a regular grid of {listing(coordinates)} "
            "first, or round coordinates that are meant to be equal.",
        )
    nodes = np.asarray(np.ravel_multi_index(indices, shape))
    grid, given = np.full(size, np.nan), values.values
    grid[nodes] = given
    if (clashes := (grid[nodes] != given) & ~(np.isnan(grid[nodes]) & np.isnan(given))).any():
        first, *_, last = np.flatnonzero(nodes == nodes[clashes.argmax()]).tolist()
        raise refusal(
            "",
            f"{place(first)} and {place(last).lower()} give different values at the same "
            f"{listing(coordinates)}. Keep one, or pick a value of another column with 'select'.",
        )
    labels = list(zip(coordinates, lines, strict=True))
    return xr.DataArray(grid.reshape(shape), coords=labels, name=values.name)
