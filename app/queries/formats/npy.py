"""NumPy's `.npy` files, which are never unpickled."""

import io
from tokenize import TokenError

import numpy as np

from app.documents import refusal
from app.queries.formats.table import Columns, Table
from solver.names import abridged
from solver.solution.evaluation import Array

MAGIC = np.lib.format.MAGIC_PREFIX
# NumPy reads the header as a Python literal, and trusts the shape in it.
_BROKEN = (ValueError, TypeError, SyntaxError, TokenError, EOFError, ArithmeticError, MemoryError)


def loaded_npy(body: bytes) -> np.ndarray:
    try:
        array: np.ndarray = np.load(io.BytesIO(body), allow_pickle=False)
    except (*_BROKEN, RecursionError, LookupError):
        raise refusal(
            "",
            "This .npy file is cut short, damaged, or holds Python objects. Save an array of "
            "numbers with numpy.save.",
        ) from None
    return array


def read_npy(body: bytes, columns: Columns) -> Table:
    """A plain array's columns are taken in order, and a structured array's by name."""
    array = loaded_npy(body)
    columns.admit(len(array) if array.ndim else 0)
    names = list(columns.required)
    if (fields := array.dtype.names) is not None and array.ndim == 1:
        found = columns.matched(fields, "The array")
        parts = [array[fields[index]] for index in found.values()]
        if any(part.ndim != 1 or part.dtype.kind not in "fiu" for part in parts):
            raise refusal("/points", "Give one real number in each field of the array.")
        names, array = list(found), np.column_stack(parts)
    elif array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    if array.shape[1:] != (len(names),) or array.dtype.kind not in "fiu":
        raise refusal(
            "/points",
            f"The array has the shape {array.shape} and the type {array.dtype.name}. Give real "
            f"numbers in the shape (N, {len(names)}), for {abridged(names)}.",
        )
    return Table(names, np.ascontiguousarray(array, dtype=np.float64))


def as_npy(array: Array) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()
