"""Tables in CSV and its relatives, as spreadsheets, scripts and data portals save them."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from app.documents import refusal, to_utf8
from app.queries.formats.delimited import (
    DELIMITERS,
    MAX_LINE,
    PREAMBLE_LINES,
    plain_text,
    split_rows,
)
from app.queries.formats.numbers import decimal_mark, number
from app.queries.formats.table import bare
from app.queries.formats.units import NO_DATA, are_units
from app.tables.columns import Request, chosen_columns, gridded
from app.tables.directions import named_direction
from app.tables.times import parsed_dates
from solver.errors import InvalidInputError
from solver.problem.wording import quote

_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d{4}-\d\d$|\d\d?([-/.])\d\d?\1\d{2,4}")
_ISO_DATE = re.compile(r"\d{4}-\d\d")
_TOO_LARGE = "This file has too many values. Cut it down, or save it as NetCDF."
_NO_ROWS = (
    "This is no NetCDF or .npy file, and has no rows of numbers. In a CSV file, give a header and "
    "then a row for each node, with its coordinates and its value. Write dates as 2024-03-01."
)
_DECIMAL_MEND = 'Add "decimal": "point" or "decimal": "comma" to the table.'


class _Layout(NamedTuple):
    """A way to read a file. Of two, the greater `merit` explains its first lines better."""

    merit: tuple[int, ...]
    delimiter: str
    titles: list[str]
    start: int
    """The index of the first line of data."""


def read_delimited(content: bytes, request: Request) -> xr.DataArray:
    """Read a row for each node, or a bare matrix if the reference has `coordinates`."""
    try:
        text = plain_text(to_utf8(content).decode())
    except InvalidInputError:  # titles and labels in another script do no harm to the numbers
        text = plain_text(content.decode(errors="replace"))
    if text.count("\n") > request.limits.total_table_values:
        raise refusal("", _TOO_LARGE)
    lines = text.split("\n")
    if (given := request.reference.coordinates) is not None:
        return _matrix(lines, given, request)
    if max(map(len, lines)) > MAX_LINE:
        raise refusal("", f"A line is over {MAX_LINE} characters long. Give one node a line.")
    layouts = [found for each in DELIMITERS if (found := _layout(lines, each, request))]
    if not layouts:
        raise refusal("", _NO_ROWS)
    return _nodes(lines, max(layouts, key=lambda layout: layout.merit), request)


def _nodes(lines: list[str], layout: _Layout, request: Request) -> xr.DataArray:
    titles = layout.titles
    places, value = chosen_columns(titles, request)
    numbers: list[int] = []
    columns: dict[int, list[str]] = {place: [] for place in (*places, value)}
    for line, cells in split_rows(lines, layout.delimiter, layout.start):
        if len(cells) > len(titles):
            raise refusal(
                "",
                f"Line {line} has {len(cells)} cells, not {len(titles)}. If its numbers have "
                "decimal commas, separate them with semicolons.",
            )
        numbers.append(line)
        for place, column in columns.items():
            column.append(cells[place] if place < len(cells) else "")
    used = (pair for column in columns.values() for pair in zip(numbers, column, strict=True))
    mark = _mark(used, layout.delimiter, request)
    labels = [bare(key) for key, pick in request.reference.select.items() if isinstance(pick, str)]
    coordinates = {
        titles[place]: _coordinate(columns[place], numbers, titles[place], mark, labels)
        for place in places
    }
    values = _numbers(columns[value], numbers, titles[value], mark, NO_DATA)
    named = xr.DataArray(values, name=titles[value])
    return gridded(coordinates, named, lambda row: f"Line {numbers[row]}", request.limits)


def _layout(lines: list[str], delimiter: str, request: Request) -> _Layout | None:
    """Find the header and the first row of data, if a delimiter gives rows of numbers at all."""
    top = list(islice((i for i, line in enumerate(lines) if line.strip()), PREAMBLE_LINES))
    cells = {index: _cells(lines[index], delimiter) for index in top}
    remarks = {index for index in top if not any(split_rows([lines[index]], delimiter))}
    data = {index: sum(map(_is_datum, cells[index])) * (index not in remarks) for index in top}
    data |= {index: 0 for index in top if data[index] == 1 and are_units(cells[index])}  # m,m,1
    if not (rows := [index for index in top if data[index] > 1]):
        return None
    # A title may hold numbers too, but is not as wide as the data.
    width = int(np.median([len(cells[index]) for index in rows]))
    first = next(index for index in rows if len(cells[index]) >= width)
    named = {i: _named(cells[i], request) for i in top if i < first and len(cells[i]) >= width}
    # Of several lines, such as names and then units, the header is the one that names most.
    heads = [i for i, count in named.items() if count or not (i in remarks or data[i])]
    header = max(heads, key=lambda index: (named[index], index), default=-1)
    # The first rows may lack their values or be faulty, and must not pass for a title.
    begun = (i for i in top if data[i] and (header >= 0 or len(cells[i]) in (width, data[i])))
    start = min(first, next((index for index in begun if index > header), first))
    widest = max(len(cells[index]) for index in rows)
    titles = cells.get(header, [f"column {place + 1}" for place in range(widest)])
    pure = sum(data[index] == len(cells[index]) for index in rows)
    return _Layout((named.get(header, 0), len(rows), header >= 0, pure), delimiter, titles, start)


def _cells(line: str, delimiter: str) -> list[str]:
    # `numpy.savetxt` writes its header as a comment.
    return next(split_rows([line.lstrip("# ")], delimiter), (0, []))[1]


def _is_datum(cell: str) -> bool:
    return (
        cell.casefold() == "nan"
        or any(math.isfinite(number(cell, mark)) for mark in ".,")
        or bool(_DATE.match(cell))
    )


def _named(cells: list[str], request: Request) -> int:
    """Count the cells that name something which the table needs."""
    reference = request.reference
    names = [reference.variable or request.name, *(reference.dimensions or ()), *reference.select]
    wanted = {bare(name or "") for name in (*names, *(a.name for a in request.arguments))} - {""}
    return sum(bare(cell) in wanted or named_direction(cell) is not None for cell in cells)


def _mark(cells: Iterable[tuple[int, str]], delimiter: str, request: Request) -> str:
    if (decimal := request.reference.decimal) is not None:
        return "," if decimal == "comma" else "."
    numbers = ((line, cell) for line, cell in cells if not _DATE.match(cell))
    return decimal_mark(numbers, "," if delimiter == ";" else ".", _DECIMAL_MEND)


def _numbers(
    cells: Sequence[str], lines: Sequence[int], title: str, mark: str, blank: frozenset[str]
) -> np.ndarray:
    known = {cell: number(cell, mark) for cell in set(cells)}
    values = np.array([known[cell] for cell in cells], dtype=np.float64)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if (cell := cells[row]).casefold() not in blank:
            mend = "Give a number" + ", or leave it empty for no data" * bool(blank)
            if _DATE.match(cell) and not blank:
                mend = "Write every date as 2024-03-01 or 2024-03-01T06:00"
            has = quote(cell) if cell else "nothing"
            raise refusal("", f"Line {lines[row]} has {has} for {title[:40]}. {mend}.")
    return values


def _coordinate(
    cells: list[str], lines: list[int], title: str, mark: str, labels: list[str]
) -> np.ndarray:
    """Read numbers or dates, or the labels of a column from which one is selected."""
    # Under the title `date`, a number is a spreadsheet's count of days, or 20240301.
    if _ISO_DATE.match(cells[0]) or bare(title) == "date":
        dates = parsed_dates(cells)
        if (wrong := np.isnat(dates)).any():
            row = int(wrong.argmax())
            detail = f"Line {lines[row]} has {quote(cells[row])} for {title[:40]}."
            raise refusal("", f"{detail} Write every date as 2024-03-01 or 2024-03-01T06:00.")
        return dates
    if bare(title) in labels:
        return np.array(cells)
    return _numbers(cells, lines, title, mark, frozenset())


def _matrix(lines: list[str], given: list[list[float]], request: Request) -> xr.DataArray:
    """Read values alone. Empty cells at the end of a row are nodes with no data."""
    filled = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
    # In a single column, a comma is a decimal mark.
    marks = "" if len(given) == 1 and len(filled) > 1 else DELIMITERS
    delimiter = next((mark for mark in marks if any(mark in line for line in filled)), "\t")
    if not (rows := list(split_rows(lines, delimiter))):
        raise refusal("", _NO_ROWS)
    width = max(len(cells) for _, cells in rows)
    if len(given) == 2 and all(lines[line - 1].rstrip(" ").endswith(delimiter) for line, _ in rows):
        if len(given[1]) == 2 <= width:
            detail = "Every line ends in an empty cell, which may or may not be a column."
            mend = "List the coordinates of all the columns, or remove that cell."
            raise refusal("/coordinates/1", f"{detail} {mend}")
        width = max(width, len(given[1]))
    if width * len(rows) > request.limits.total_table_values:
        raise refusal("", _TOO_LARGE)
    cells = [cell for _, own in rows for cell in (*own, *[""] * (width - len(own)))]
    numbers = [line for line, _ in rows for _ in range(width)]
    mark = _mark(zip(numbers, cells, strict=True), delimiter, request)
    values = _numbers(cells, numbers, "a value", mark, NO_DATA)
    # Dropped, a line of empty cells would move all those below it.
    if gaps := [a + 1 for (a, _), (b, _) in pairwise(rows) if b > a + 1 and delimiter in lines[a]]:
        raise refusal("", f"Line {gaps[0]} has no values. Write NaN in its cells, or remove it.")
    return xr.DataArray(values.reshape(len(rows), width).squeeze(), name="the matrix")
