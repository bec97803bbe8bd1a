"""A problem as a program or a command names it, and as the bytes that are checked and solved."""

import json
import os
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from solver import examples

ProblemLike = Mapping[str, Any] | bytes | str | os.PathLike[str]
"""A document, the bytes of a file, a file's path, or an example's name."""


def problem_bytes(problem: ProblemLike) -> bytes:
    """A file stays as it is: `app.documents` knows the encodings that people save in."""
    if isinstance(problem, Mapping):
        return encoded(dict(problem))
    if isinstance(problem, bytes):
        return problem
    path = Path(problem).expanduser()
    return example_file(str(path)) if names_example(path) else path.read_bytes()


def names_example(path: Path) -> bool:
    """The user's own file of that name comes first."""
    return str(path) in examples.names() and not path.is_file()


def example_file(name: str) -> bytes:
    """As it is laid out for reading, which parsing would undo."""
    return (files(examples) / f"{name}.json").read_bytes()


def encoded(document: Any) -> bytes:
    """JSON. Numpy's arrays and numbers may stand anywhere in the document."""

    def plain(value: Any) -> Any:
        if not hasattr(value, "tolist"):
            raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
        return value.tolist()

    return json.dumps(document, default=plain).encode()
