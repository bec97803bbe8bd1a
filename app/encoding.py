"""From a Python program's objects to JSON."""

import json
from collections.abc import Mapping
from typing import Any


def encoded(document: Any) -> bytes:
    """Numpy's arrays and numbers may stand anywhere in the document. NaN in an array is null."""
    return json.dumps(document, default=_plain).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if not hasattr(value, "tolist"):
        raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
    import numpy as np  # which the caller has loaded, and the command line seldom needs

    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind == "f":
        return np.ma.masked_where(np.isnan(value), value).tolist()
    return value.tolist()
