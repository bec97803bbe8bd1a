"""Values that were given by name, where a name may be a vector's, as a value for each column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from app.documents import pointer_to
from solver.errors import Fault, InvalidInputError
from solver.names import spellings, vectors_among


def by_column(names: Sequence[str], given: Mapping[str, Any], field: str) -> dict[str, Any]:
    """Numbers, arrays or tensors, keyed as in `names`. A name that is unknown is kept as it is.

    A vector takes one value for all its entries, or an array whose last dimension runs over them.
    An entry that is named by itself goes before its vector. Faults point into `field`.
    """
    vectors, known = vectors_among(names), spellings(names)
    spread: dict[str, Any] = {}
    single: dict[str, Any] = {}
    for name, value in given.items():
        if name in vectors:
            spread |= _entries(name, vectors[name], value, pointer_to([field, name]))
        elif (column := known.get(name, name)) in single:
            detail = f"{column} is given twice. Keep one."
            raise InvalidInputError([Fault(pointer_to([field, name]), detail)])
        else:
            single[column] = value
    return spread | single


def _entries(vector: str, entries: list[str], value: Any, pointer: str) -> dict[str, Any]:
    try:
        array = value if hasattr(value, "requires_grad") else np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        detail = "Give rows of equal length, and join tensors with torch.stack."
        raise InvalidInputError([Fault(pointer, detail)]) from None
    if not array.ndim:
        return dict.fromkeys(entries, value)
    size, last = len(entries), array.shape[-1]
    if last != size and (last != 1 or array.ndim == 1):
        detail = (
            f"{vector} is a vector of {size}, but this has the shape {tuple(array.shape)}. Give "
            f"one number for all its entries, or {size} along the last dimension."
        )
        raise InvalidInputError([Fault(pointer, detail)])
    return {name: array[..., index % last] for index, name in enumerate(entries)}
