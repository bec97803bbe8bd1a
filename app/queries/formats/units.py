"""Telling a row of units, below a header, from a row of data that is at fault."""

import math
import re
from collections.abc import Sequence

from app.queries.formats.numbers import number

NO_DATA = frozenset({"", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "-", "--"})
_NO_NUMBER = NO_DATA | {"inf", "infinity", "missing", "error", "true", "false"}
_DIMENSIONLESS = frozenset({"", "-", "--", "1"})
# In brackets, a reciprocal, a power of ten and a word, or a word. Not a number and its unit.
_UNIT = re.compile(r"[\[(].*[\])]|(?:1\s*/\s*|(?:10\^|1e)[+-]?\d+\s+)?(?:[^\W\d]|[°%‰$€£/]).*")
_SYMBOL = r"(?:[kcmµμnMG]?(?:m|s|g|l|L|K|Pa|J|W|mol)|min|h|d|days?|yr|years?|°[CF]?|deg|rad|%)"
_COMMON = re.compile(rf"(?:1/)?{_SYMBOL}(?:[ /*·]{_SYMBOL}|\^?-?\d|[⁻¹²³])*")


def are_units(cells: Sequence[str]) -> bool:
    """Whether the cells of the columns in use are units. Passed over, data would go missing."""
    words = [cell for cell in cells if cell not in _DIMENSIONLESS]
    if "1" in cells:  # which is also a number
        return are_common_units(words)
    return bool(words) and all(
        _UNIT.fullmatch(word)
        and word.casefold() not in _NO_NUMBER
        and not math.isfinite(number(word, "."))
        for word in words
    )


def are_common_units(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(_COMMON.fullmatch, cells))
