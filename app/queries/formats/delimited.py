"""Points in CSV and its relatives, as spreadsheets, scripts and people save them."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from app.documents import MAX_FAULTS, refusal
from app.queries.formats.numbers import Decimal, decimal_mark, number
from app.queries.formats.table import Columns, Table
from app.queries.formats.units import are_common_units, are_units
from solver.errors import Fault, InvalidInputError
from solver.names import abridged
from solver.solution.evaluation import Array

# In order of preference. One column alone matches them all, and may then have decimal commas.
DELIMITERS = "\t;,| "
# The header is looked for in this many lines that are not blank.
PREAMBLE_LINES = 100
# These bound the memory that splitting takes.
MAX_LINE, LINES_PER_POINT = 2**16, 3
LONG_LINE = f"A line is over {MAX_LINE} characters long. Give one point a line."

_PLAIN = {"\r\n": "\n", "\r": "\n", "\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "}
_PLAIN |= dict.fromkeys("\ufeff\u200b\x1a", "")
_FILLED = re.compile(r'[\s,;|"]*+[^#]')
# A spreadsheet's error, such as #DIV/0! or #N/A, is a cell and not a comment.
_SHEET_ERROR = re.compile(r"#(?:[A-ZÀ-Þ¡¿/0]{3,}[!?]|N/[AD]|NV|#{3,})")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Layout:
    """`start` is the index of the first line below the header and its units."""

    delimiter: str
    start: int
    width: int
    columns: dict[str, int]


def read_delimited(text: str, columns: Columns, decimal: Decimal | None) -> Table:
    """Columns are matched by name. Without a header, they are taken in order."""
    text = plain_text(text)
    columns.admit((text.count("\n") - PREAMBLE_LINES) // LINES_PER_POINT)
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise refusal("", LONG_LINE)
    layout = _layout(lines, columns)
    values = _plain_numbers(lines, layout, columns) if decimal != "comma" else None
    if values is None:
        values = _any_numbers(lines, layout, columns, decimal)

    def place(row: int) -> str:
        return f"Line {next(islice(_rows(lines, layout), row, None))[0]}"

    return Table(list(layout.columns), values, place)


def plain_text(text: str) -> str:
    """Give line ends, minus signs and spaces one spelling each."""
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text


def split_rows(lines: Sequence[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """Yield the number and the cells of each line that is not blank or a comment."""
    reader = csv.reader(islice(lines, start, None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]  # noqa: PLW2901
            while cells and not cells[-1]:
                cells.pop()
            if cells and not _is_comment(cells):
                yield start + reader.line_num, cells
    except csv.Error:
        raise refusal("", f"A quote is not closed above line {start + reader.line_num}.") from None


def _is_comment(cells: list[str]) -> bool:
    ruled = len(cells) == 1 and not cells[0].strip("#")
    return cells[0].startswith("#") and (ruled or not _SHEET_ERROR.fullmatch(cells[0]))


def _rows(lines: Sequence[str], layout: _Layout) -> Iterator[Row]:
    return split_rows(lines, layout.delimiter, layout.start)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(split_rows([line], delimiter), (0, []))[1]


def _layout(lines: list[str], columns: Columns) -> _Layout:
    """The header is the line that names the most columns; a title may name some too."""
    first_row, best = None, ((0, False, False), 0, ",", [""])
    for index in islice((i for i, line in enumerate(lines) if line.strip()), PREAMBLE_LINES):
        # `numpy.savetxt` writes its header as a comment.
        splits = [(d, _cells(lines[index].lstrip("# "), d)) for d in DELIMITERS]
        for delimiter, cells in splits:
            named = columns.count_named(cells)
            # A column may be named like a unit, such as s.
            score = (named, delimiter != " " or named == len(cells), not are_common_units(cells))
            if named and score >= best[0]:
                best = max(best, (score, index, delimiter, cells), key=lambda found: found[:2])
        if _FILLED.match(lines[index]) and any(_numeric(cells) for _, cells in splits):
            first_row = index if first_row is None else first_row
            if best[0][0] >= len(columns.required):
                break
    (named, *_), index, delimiter, header = best
    if named:
        found = columns.matched(header, f"The header on line {index + 1}")
        line, below = next(split_rows(lines, delimiter, index + 1), (0, []))
        units = are_units([below[place] for place in found.values() if place < len(below)])
        return _Layout(delimiter, line if units else index + 1, len(header), found)
    names = list(columns.required)
    # Words above the numbers may be a header that has the columns in another order.
    if first_row is not None and not any(map(_FILLED.match, lines[:first_row])):
        for delimiter in DELIMITERS:
            if _numeric(cells := _cells(lines[first_row], delimiter)) and len(cells) == len(names):
                return _Layout(delimiter, first_row, len(names), {n: names.index(n) for n in names})
    raise refusal(
        "",
        f"No line names the columns. Start a CSV file with the header {abridged(names, ',')}, or "
        'send JSON such as {"points": [[0.1], [0.2]]}, or a .npy file.',
    )


def _numeric(cells: list[str]) -> bool:
    return bool(cells) and all(
        any(math.isfinite(number(cell, mark)) for mark in ".,") for cell in cells
    )


def _plain_numbers(lines: list[str], layout: _Layout, columns: Columns) -> Array | None:
    """Read a file of nothing but plain numbers in C. With semicolons, 1.234 may be thousands."""
    rows = lines[layout.start :]
    if layout.delimiter == ";" or not any(map(str.strip, rows)):
        return None
    try:
        values = np.loadtxt(rows, delimiter=layout.delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    columns.admit(len(values))
    if values.shape[1] != layout.width or not np.isfinite(values).all():
        return None
    return values.take(list(layout.columns.values()), axis=1)


def _any_numbers(
    lines: list[str], layout: _Layout, columns: Columns, decimal: Decimal | None
) -> Array:
    indices = list(layout.columns.values())
    mark = "," if decimal == "comma" else "."
    if decimal is None:
        rows = _rows(lines, layout)
        used = ((line, cells[i]) for line, cells in rows for i in indices if i < len(cells))
        mark = decimal_mark(used, "," if layout.delimiter == ";" else ".")
    faults: list[Fault] = []

    def numbers() -> Iterator[float]:
        for row, (line, cells) in enumerate(_rows(lines, layout)):
            columns.admit(row + 1)
            if len(cells) > layout.width:
                detail = (
                    f"Line {line} has {len(cells)} cells, not {layout.width}. If its numbers have "
                    "decimal commas, separate them with semicolons."
                )
                faults.append(Fault(f"/points/{row}", detail))
            for name, index in layout.columns.items():
                cell = cells[index] if index < len(cells) else ""
                if not math.isfinite(value := number(cell, mark)):
                    has = f"'{cell[:40]}'" if cell else "nothing"
                    detail = f"Line {line} has {has} for {name}. Give a finite number."
                    faults.append(Fault(f"/points/{row}", detail))
                yield value
            if len(faults) >= MAX_FAULTS:
                return

    values = np.fromiter(numbers(), np.float64)
    if faults:
        raise InvalidInputError(faults[:MAX_FAULTS])
    return values.reshape(-1, len(indices))
