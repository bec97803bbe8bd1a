"""A problem as a program or a command names it, and as the bytes that are checked and solved."""

import os
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from app.encoding import encoded
from app.tables import references
from solver import examples

ProblemLike = Mapping[str, Any] | bytes | str | os.PathLike[str]
"""A document, the bytes of a file, a file's path, or an example's name."""


def problem_bytes(problem: ProblemLike) -> bytes:
    """Tables in files and in xarray's arrays are read in. Bytes stay as they are."""
    if isinstance(problem, Mapping):
        return encoded(_with_tables(problem, Path())[0])
    if isinstance(problem, bytes):
        return problem
    path = Path(problem).expanduser()
    if names_example(path):
        return example_file(str(path))
    return with_files_read(path.read_bytes(), path.parent)[0]


def with_files_read(text: bytes, folder: Path) -> tuple[bytes, list[str]]:
    """Read in the tables that a problem's text takes from files, and say what each became.

    Any other text stays as it is: `app.documents` knows the encodings that people save in.
    """
    if b'"file"' not in text.replace(b"\0", b""):  # the zeros of UTF-16
        return text, []
    from app.documents import MAX_JSON_DEPTH, parse_json, straightened, to_utf8

    document, notes = _with_tables(parse_json(straightened(to_utf8(text)), MAX_JSON_DEPTH), folder)
    return encoded(document) if notes else text, notes


def _with_tables(document: Any, folder: Path) -> tuple[Any, list[str]]:
    if not references(document):
        return document, []
    from app.tables.reading import read_tables  # xarray and torch take seconds to import

    return read_tables(document, lambda name: folder / Path(name).expanduser())


def names_example(path: Path) -> bool:
    """The user's own file of that name comes first."""
    return str(path) in examples.names() and not path.is_file()


def example_file(name: str) -> bytes:
    """As it is laid out for reading, which parsing would undo."""
    return (files(examples) / f"{name}.json").read_bytes()
