"""JSON for the database, in which infinity and NaN survive.

PostgreSQL refuses them as numbers. Stored as null, an infinite error would come back as no error.
"""

import json
import math
from typing import Any

KEY = "not_finite"


def dumps(document: Any) -> str:
    try:
        return json.dumps(document, allow_nan=False)
    except ValueError:
        return json.dumps(_wrapped(document))


def loads(text: str | bytes) -> Any:
    return json.loads(text, object_hook=lambda part: float(part[KEY]) if KEY in part else part)


def _wrapped(part: Any) -> Any:
    if isinstance(part, dict):
        return {key: _wrapped(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return list(map(_wrapped, part))
    return {KEY: str(part)} if isinstance(part, float) and not math.isfinite(part) else part
