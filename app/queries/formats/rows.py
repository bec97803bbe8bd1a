"""Points as lists in JSON."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np

from app.documents import MAX_FAULTS, refusal
from app.queries.formats.table import Table
from solver.errors import Fault, InvalidInputError
from solver.names import abridged


def read_rows(rows: Any, names: Sequence[str]) -> Table:
    if not isinstance(rows, list):
        raise refusal("/points", f"Give a list of rows, each [{abridged(names)}].")
    # These passes run in C. Only a request that fails one is walked row by row.
    if (
        set(map(type, rows)) <= {list}
        and set(map(len, rows)) <= {len(names)}
        and set(map(type, chain.from_iterable(rows))) <= {int, float}
    ):
        with suppress(OverflowError):
            flat = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * len(names))
            if np.isfinite(flat).all():
                return Table(names, flat.reshape(len(rows), len(names)))
    raise InvalidInputError(islice(_row_faults(rows, names), MAX_FAULTS))


def _row_faults(rows: list[Any], names: Sequence[str]) -> Iterator[Fault]:
    for number, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(names):
            yield Fault(f"/points/{number}", f"Write each point as a list [{abridged(names)}].")
            continue
        for column, value in enumerate(row):
            if type(value) not in (int, float) or abs(value) > sys.float_info.max:
                detail = f"Give {names[column]} as a finite number, without quotes."
                yield Fault(f"/points/{number}/{column}", detail)
