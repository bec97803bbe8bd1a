"""Checks a document's size and shape, and rewords pydantic's errors as mends."""

import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from solver.problem.document import Document, Path
from solver.problem.limits import Limits
from solver.problem.spec import MAX_COLUMNS, UNION_TAGS, ProblemSpec
from solver.problem.wording import quote, suggestion

# The format itself goes five levels deep outside tables.
MAX_DEPTH = 16
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_UNSTORABLE_DETAIL = "Remove the NUL character or lone surrogate from this text."
_MENDS = {
    "model_type": "Give a JSON object here.",
    "dict_type": "Give a JSON object here.",
    "list_type": "Give a list here, in square brackets.",
    "string_type": "Give text here, in quotes.",
    "bool_type": "Give true or false, without quotes.",
    "int_type": "Give a whole number, without quotes.",
    "float_type": "Give a finite number, without quotes.",
    "finite_number": "Give a finite number.",
    "greater_than": "Give a number greater than {gt}.",
    "greater_than_equal": "Give a number that is at least {ge}.",
    "less_than": "Give a number less than {lt}.",
    "less_than_equal": "Give a number that is at most {le}.",
    "too_short": "This list is empty. Give at least one entry.",
    "too_long": "This list is too long. Give at most {max_length} entries.",
    "string_too_long": "Shorten this text to {max_length} characters.",
    "value_error": "{error}",
}


def read_spec(document: Document, limits: Limits) -> ProblemSpec | None:
    """Return the document as a spec, or record why it is not one."""
    _check_entries(document, limits)
    try:
        return ProblemSpec.model_validate(document.content)
    except ValidationError as error:
        for details in error.errors(include_url=False):
            _record(document, details)
    return None


def _check_entries(document: Document, limits: Limits) -> None:
    """Raise at once on a document that is too large or too strange to look at further."""
    pending: list[tuple[Path, object]] = [((), document.content)]
    count = numbers = 0
    while pending:
        path, part = pending.pop()
        if isinstance(part, str) and _UNSTORABLE.search(part):
            document.reject(path, _UNSTORABLE_DETAIL)
        if not isinstance(part, dict | list) or _is_table_data(path):
            continue
        if _is_row_of_numbers(path, part):
            if (numbers := numbers + len(part)) > limits.array_values:
                detail = f"Vectors and matrices may have {limits.array_values:,} numbers in all."
                document.give_up(path[:2], f"{detail} Remove some.")
            continue
        count += len(part)
        if count > limits.document_entries:
            detail = f"A problem may have {limits.document_entries:,} entries outside its tables."
            document.give_up(path, f"{detail} Remove some.")
        if len(path) > MAX_DEPTH:
            document.give_up(path[:2], "This is nested too deeply. Follow the problem's schema.")
        for key, child in part.items() if isinstance(part, dict) else enumerate(part):
            if isinstance(part, dict) and (not isinstance(key, str) or _UNSTORABLE.search(key)):
                document.give_up((*path, key), _UNSTORABLE_DETAIL)
            pending.append(((*path, key), child))


def _is_table_data(path: Path) -> bool:
    field = path[2:3] if path[:1] == ("tables",) else ()
    return field == ("values",) or (field == ("coordinates",) and len(path) > 3)


def _is_row_of_numbers(path: Path, part: object) -> bool:
    if not (isinstance(part, list) and 0 < len(part) <= MAX_COLUMNS and len(path) in (2, 3)):
        return False
    return path[0] in ("definitions", "equation") and set(map(type, part)) <= {int, float}


def _record(document: Document, error: ErrorDetails) -> None:
    path: Path = tuple(error["loc"])
    if error["type"] != "extra_forbidden":
        path = (*path[:2], *(key for key in path[2:] if key not in UNION_TAGS))
    if not document.readable(*path):
        return
    if error["type"] == "extra_forbidden":
        document.report(path, _unknown_field(path))
    elif error["type"] == "missing":
        description = _model_at(path[:-1]).model_fields[str(path[-1])].description
        document.reject(path, f"Add the required field '{path[-1]}'. {description}")
    elif error["type"] == "literal_error":
        document.reject(path, _unknown_choice(path, error["input"], error["ctx"]["expected"]))
    else:
        mend = _MENDS.get(error["type"])
        document.reject(path, mend.format(**error.get("ctx", {})) if mend else f"{error['msg']}.")


def _unknown_field(path: Path) -> str:
    name, fields = str(path[-1]), _model_at(path[:-1]).model_fields
    sections = ("domain", "equation", "time", "solver")
    homes = [section for section in sections if name in _model_at((section,)).model_fields]
    if homes and len(path) <= 2:
        return f"Unknown field {quote(name)} here. Move it into '{homes[0]}'."
    hint = suggestion(name, fields)
    return f"Unknown field {quote(name)}.{hint} The fields here are: {', '.join(fields)}."


def _unknown_choice(path: Path, value: object, expected: str) -> str:
    if not isinstance(value, str):
        return f"Give {expected}."
    if path[0] == "boundary" and value == "periodic":
        return 'Remove this condition, and set "periodic": true on the axis.'
    hint = suggestion(value, re.findall("'([^']+)'", expected))
    return f"Unknown choice {quote(value)}.{hint} Give {expected}."


def _model_at(path: Path) -> type[BaseModel]:
    """Find the model of the object at a path."""
    kind: Any = ProblemSpec
    for key in path:
        # Anything but a model is a list or a mapping of models here.
        kind = get_args(kind)[-1] if get_args(kind) else kind.model_fields[key].annotation
    model: type[BaseModel] = kind
    return model
