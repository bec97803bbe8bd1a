"""Between numpy's arrays and what travels."""

from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Points = ArrayLike | Mapping[str, ArrayLike]


def as_npy(points: Points) -> tuple[bytes, tuple[int, ...]]:
    """The points as a .npy file with a row for each, and the shape that their values take."""
    table: NDArray[Any]
    if isinstance(points, Mapping):
        columns = np.broadcast_arrays(*points.values())
        shape = columns[0].shape
        table = np.empty(columns[0].size, [(name, float) for name in points])
        for name, column in zip(points, columns, strict=True):
            table[name] = column.ravel()
    else:
        rows = np.atleast_1d(np.asarray(points, dtype=float))
        shape, table = rows.shape[:-1], rows.reshape(-1, rows.shape[-1])
    file = BytesIO()
    np.save(file, table, allow_pickle=False)
    return file.getvalue(), shape
