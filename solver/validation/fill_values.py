"""Finds the numbers that files use for "no data" among the values of a table."""

import numpy as np
from numpy.typing import NDArray

from solver.problem.document import Document

# NetCDF's default, and the largest float32. No quantity has just these values.
CERTAIN = (9.96921e36, 3.4028235e38)
# Other fills are huge, as 1e20 and -1e34 are: this large, and this many times any real value.
HUGE, HUGE_RATIO = 1e19, 1e10
# With only zeros beside it, a value such as 1e20 may well be a density.
HUGE_BESIDE_ZEROS = 1e30
# Or they are rows of nines or the limits of integers, this many ranges of the data away from it.
NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999)
INTEGER_LIMITS = (32767, 32768, 65535, 2147483647, 2147483648)
APART = 3.0
# A fill may have been printed to three digits, and a row of nines stored in float32.
PRINTED, SINGLE = 1e-3, 1e-7


def check_fill_values(document: Document) -> None:
    """Refuse each table that has a fill value among its data."""
    for path in document.children("tables"):
        if not document.sound(*path):
            continue
        values = np.array(document.get(*path, "values"), dtype=np.float64)
        if (fill := _fill_value(values[~np.isnan(values)])) is not None:
            places = np.argwhere(values == fill)
            document.report(
                (*path, "values", *map(int, places[0])),
                f"{fill:g} looks like a file's fill value, not like data. Write null wherever it "
                f"stands ({len(places):,} of {values.size:,} values), or give it as 'missing' "
                "beside a 'file'. If it is a real value, store the table in other units.",
            )


def _fill_value(values: NDArray[np.float64]) -> float | None:
    sizes = np.abs(values)
    largest = float(values[sizes.argmax()])
    if np.isclose(abs(largest), CERTAIN, rtol=PRINTED, atol=0).any():
        return largest
    # A few kinds of fill may be mixed, but data that reach so high take many values.
    if (huge := sizes >= HUGE).any() and not huge.all() and len(np.unique(values[huge])) <= 2:
        rest = sizes[~huge].max()
        if abs(largest) / HUGE_RATIO >= rest and (rest or abs(largest) >= HUGE_BESIDE_ZEROS):
            return largest
    for extreme in (float(values.min()), float(values.max())):
        if np.isclose(abs(extreme), NINES + INTEGER_LIMITS, rtol=SINGLE, atol=0).any():
            others = values[values != extreme]
            gap = np.abs(others - extreme).min() if len(others) else 0.0
            if gap > abs(extreme) / 2 and gap > APART * np.ptp(others):
                return extreme
    return None
