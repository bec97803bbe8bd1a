"""Tables that a problem takes from users' files, or from xarray's arrays."""

from collections.abc import Mapping
from typing import Any


def references(document: Any) -> dict[str, Any]:
    """Return the tables of a problem that must be read before it is posted, by name."""
    tables = document.get("tables") if isinstance(document, Mapping) else None
    found = {}
    for name, table in tables.items() if isinstance(tables, Mapping) else ():
        if is_labelled(table):
            found[name] = {"file": table}
        elif isinstance(table, Mapping) and "file" in table:
            found[name] = dict(table)
    return found


def is_labelled(value: object) -> bool:
    """Tell an array or a data set of xarray, without importing that."""
    return hasattr(value, "dims") and hasattr(value, "coords")
