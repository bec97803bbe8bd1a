"""Dates, and the seconds that they become."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from app.documents import refusal
from solver.solution.evaluation import Array


def parsed_dates(texts: Sequence[str]) -> np.ndarray:
    """Read ISO 8601 dates as UTC. Any other is NaT: 01/02/2024 could be of either month."""
    dates = pd.to_datetime(list(texts), format="ISO8601", utc=True, errors="coerce")
    return np.asarray(dates.tz_localize(None))


def in_words(date: Any) -> str:
    """Write a date of numpy or of another calendar in ISO 8601, to the second."""
    if isinstance(date, np.datetime64):
        return str(np.datetime_as_string(date, "s"))
    return str(date.isoformat(timespec="seconds"))


def seconds_since(coordinate: xr.DataArray, start: str, pointer: str) -> Array:
    """Count the seconds from a date to each of a coordinate's, in that coordinate's calendar."""
    dates = coordinate.values
    origin = parsed_dates([start])[0]
    try:
        if np.isnat(origin):
            raise ValueError(start)
        if dates.dtype.kind != "M":
            fields = ("year", "month", "day", "hour", "minute", "second")
            stamp = pd.Timestamp(origin)
            origin = dates[0].replace(microsecond=0, **{f: getattr(stamp, f) for f in fields})
    except ValueError:
        detail = "Give a date of the file's calendar, such as 2024-03-01 or 2024-03-01T06:00."
        raise refusal(pointer, detail) from None
    return in_seconds(dates - origin)


def in_seconds(durations: np.ndarray) -> Array:
    """Convert to the millisecond, below which times that were stored as floats are noise."""
    seconds: Array = np.round(np.asarray(pd.to_timedelta(durations).total_seconds()), 3)
    return seconds
