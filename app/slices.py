"""A slice as Python names it, in the words of the `field` and `plot` queries."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# A vector takes one number for all its entries, or one for each.
Values = Mapping[str, ArrayLike]
Ranges = Mapping[str, tuple[float, float]]


def slice_query(
    axes: str | Sequence[str] | None,
    time: float | None,
    at: Values | None,
    resolution: int | Sequence[int] | None,
    quantity: str | None,
    ranges: Ranges | None = None,
    marginal: bool | None = None,
) -> dict[str, Any]:
    def joined(given: Any) -> str | None:
        return None if given is None else ",".join(map(str, np.atleast_1d(given)))

    query = {"axes": joined(axes), "time": time, "resolution": joined(resolution), "at": pairs(at)}
    ends = [f"{name}:{float(a)!r}:{float(b)!r}" for name, (a, b) in (ranges or {}).items()]
    return query | {"quantity": quantity, "range": ends, "marginal": marginal}


def pairs(values: Values | None) -> list[str]:
    return [
        f"{name}:{','.join(repr(float(number)) for number in np.ravel(value))}"
        for name, value in (values or {}).items()
    ]
