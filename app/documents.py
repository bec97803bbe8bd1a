"""From bytes to JSON: the one place that decodes what users send."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from app.nesting import Nesting
from solver.errors import Fault, InvalidInputError

# More faults than this are one mistake repeated.
MAX_FAULTS = 20
EXCERPT_CHARACTERS = 20
MAX_JSON_DEPTH = 64

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_PASTED = {
    odd.encode(): plain
    for odds, plain in (("\u2212\u2013", b"-"), ("\xa0\u2009\u202f\u200b\ufeff\x1a", b" "))
    for odd in odds
}
_STRING_OR_PASTED = re.compile(b"|".join([_STRING.pattern, *_PASTED]), re.DOTALL)
# Signs of some other encoding than Windows-1252: a byte that it lacks, a word in another script,
# or a letter in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\x9f\xa1-\xff]{3}|[\xc2-\xcf][\x80-\xbf]")


class _Repeating(dict[str, Any]):
    """An object that gave some keys more than once."""

    repeated: list[str]


def refusal(pointer: str, detail: str) -> InvalidInputError:
    return InvalidInputError([Fault(pointer, detail)])


def pointer_to(path: Iterable[str | int]) -> str:
    """The RFC 6901 pointer for a path of keys and indices."""
    return "".join("/" + str(part).replace("~", "~0").replace("/", "~1") for part in path)


def to_utf8(body: bytes) -> bytes:
    """Decode UTF-8, -16 or -32, with or without a byte-order mark, or else Western Windows text."""
    encoding = json.detect_encoding(body)
    if encoding == "utf-8" and body.isascii():
        return body
    try:
        return body.decode(encoding).encode()
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and not _NOT_WESTERN.search(body):
            return body.decode("cp1252").encode()
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise refusal(
            "",
            f"The body is not {encoding.removesuffix('-sig').upper()} text, and its encoding "
            f"cannot be told: line {line} has the byte 0x{error.object[error.start]:02X}. Save "
            "the file as UTF-8.",
        ) from None


def straightened(text: bytes) -> bytes:
    """Mend the minus signs and spaces that were pasted into UTF-8 JSON, outside its strings."""
    if text.isascii():
        return text
    return _STRING_OR_PASTED.sub(lambda found: _PASTED.get(found[0], found[0]), text)


def parse_json(text: bytes, max_depth: int) -> Any:
    """Parse UTF-8 JSON strictly: no repeated keys, no NaN, and no deeper than `max_depth`."""
    if not text or text.isspace():
        raise refusal("", "The body is empty. Send JSON: with curl, --data-binary @FILE.")
    Nesting(max_depth).feed(text)
    suspect = False

    def make_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal suspect
        members = dict(pairs)
        if len(members) < len(pairs):
            suspect = True
            members = _Repeating(members)
            members.repeated = [k for k, n in Counter(k for k, _ in pairs).items() if n > 1]
        return members

    def make_constant(name: str) -> float:
        nonlocal suspect
        suspect = True
        return float(name)

    try:
        document = json.loads(
            text.decode(), object_pairs_hook=make_object, parse_constant=make_constant
        )
    except json.JSONDecodeError as error:
        raise refusal("", _describe(error)) from None
    except ValueError:
        raise refusal("", "A number has thousands of digits. Write it like 1.5e30.") from None
    if suspect:
        raise InvalidInputError(islice(_faults(document, ()), MAX_FAULTS))
    return document


def _describe(error: json.JSONDecodeError) -> str:
    near = error.doc[max(0, error.pos - EXCERPT_CHARACTERS) : error.pos + EXCERPT_CHARACTERS]
    here, before = error.doc[error.pos : error.pos + 1], error.doc[: error.pos].rstrip()
    if not here:
        advice = "The text ends too soon: close every bracket and quote."
    elif here == "," or (here in "]}" and before.endswith(",")):
        advice = "Remove the extra comma."
    elif here.isdigit() and re.search(r"\d,$", before[-2:]):
        advice = "Write a decimal point, not a decimal comma."
    elif here in "'‘’“”„":
        advice = 'Put text in straight double quotes (").'
    elif here in "/#":
        advice = "JSON has no comments, and a formula goes in double quotes."
    elif here in "×π*^":
        advice = "Put a formula in double quotes."
    elif not here.isascii():
        advice = f"Retype the character U+{ord(here):04X} in plain ASCII."
    else:
        advice = "Check the commas and brackets, and put names and formulas in double quotes."
    return (
        f"Not valid JSON at line {error.lineno}, column {error.colno}, near "
        f"`{' '.join(near.split())}`: {error.msg.removesuffix(' at')}. {advice}"
    )


def _faults(value: object, path: tuple[str | int, ...]) -> Iterator[Fault]:
    if isinstance(value, float) and not math.isfinite(value):
        is_end = math.isinf(value) and path[:2] == ("domain", "axes")
        mend = f'For an open end, write "{value}" in quotes.' if is_end else "Give a finite number."
        yield Fault(pointer_to(path), f"{json.dumps(value)} is not allowed. {mend}")
    if isinstance(value, _Repeating):
        for key in value.repeated:
            yield Fault(pointer_to((*path, key)), "This key is given more than once. Keep one.")
    if isinstance(value, dict | list):
        for part, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _faults(member, (*path, part))


def with_arrays(document: Any) -> Any:
    """A JSON answer with its lists of numbers as arrays, in which null is NaN."""
    if isinstance(document, dict):
        return {
            k: v if k == "warnings" and isinstance(v, list) else with_arrays(v)
            for k, v in document.items()
        }
    if isinstance(document, list) and not any(isinstance(item, str) for item in document):
        return np.array(document, dtype=float)
    return document
