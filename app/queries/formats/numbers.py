"""Numbers as people and spreadsheets write them in a cell."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from app.documents import refusal

Decimal = Literal["point", "comma"]

# Longer text is no number, and is not searched for one.
MAX_CELL = 100

_IN_QUERY = "Add decimal=point or decimal=comma to the query."
_OTHER = {".": ",", ",": "."}
# Whole numbers in groups of three, such as 1,234,567.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in _OTHER}
_SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_POWER_OF_TEN = re.compile(r"\s*[×x*·]\s*10(?:\^\(?([+-]?\d+)\)?|([⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))$")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_OF_PI = re.compile(r"([+-]?)(?:([\d.]+)\s*[×*·]?\s*)?(?:π|pi)(?:\s*/\s*([\d.]+))?")


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str, mend: str = _IN_QUERY) -> str:
    """Tell the decimal mark from cells, each with its line. `usual` is the delimiter's partner."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        if point == comma:
            continue
        mark = "." if point > comma else ","
        if not _GROUPED[mark].fullmatch(cell):
            certain.setdefault(mark, (line, cell))
        elif mark != usual and doubtful is None:
            doubtful = line, cell
    if len(certain) > 1:
        (first, a), (second, b) = certain.values()
        raise refusal(
            "/points",
            f"Line {first} has '{a[:40]}' and line {second} has '{b[:40]}'. Use either decimal "
            "points or decimal commas throughout.",
        )
    if not certain and doubtful is not None:
        raise refusal(
            "/points",
            f"Line {doubtful[0]} has '{doubtful[1][:40]}', which may be thousands or a decimal "
            f"fraction. {mend}",
        )
    return next(iter(certain), usual)


def number(cell: str, mark: str) -> float:
    """The value of a cell with this decimal mark, or NaN if it is no number."""
    if (other := _OTHER[mark]) in cell:
        whole, _, fraction = cell.partition(mark)
        if not _GROUPED[other].fullmatch(whole):
            return math.nan
        cell = f"{whole.replace(other, '')}.{fraction}"
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        return _typeset(cell) if len(cell) <= MAX_CELL else math.nan


def _typeset(cell: str) -> float:
    """Such as 1 234.5, 1.5×10⁻³, 1.5D-3 or 3π/2."""
    try:
        if found := _OF_PI.fullmatch(cell):
            sign, factor, divisor = found.groups()
            return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
        cell = _POWER_OF_TEN.sub(lambda power: f"e{power[1] or power[2]}".translate(_RAISED), cell)
        return float(_FORTRAN_EXPONENT.sub("e", _SPACED.sub("", cell)))
    except (ValueError, ZeroDivisionError):
        return math.nan
