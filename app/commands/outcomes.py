"""How a command ends: its exit code, and its last words."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from enum import IntEnum
from typing import Any

import typer

from solver.errors import InvalidInputError, NslError


class Code(IntEnum):
    DONE = 0
    ERROR = 1
    BAD_INPUT = 2
    MISSED_TOLERANCE = 3
    UNSOLVED = 4
    NO_SERVICE = 5
    INTERRUPTED = 130


def printable(text: str) -> str:
    """A name may hold escape sequences, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def print_json(document: Any) -> None:
    typer.echo(json.dumps(document, indent=2))


@contextmanager
def plain_errors(as_json: bool = False) -> Iterator[None]:
    """Turn an error into a message and an exit code."""
    try:
        yield
    except KeyboardInterrupt:
        raise typer.Exit(Code.INTERRUPTED) from None
    except BrokenPipeError:
        raise  # as under `| head`: Typer ends quietly
    except (NslError, OSError) as error:
        faults = error.faults if isinstance(error, InvalidInputError) else ()
        lines = [f"{f.pointer}: {f.detail}" if f.pointer else f.detail for f in faults]
        if isinstance(error, OSError) and error.filename:
            lines = [f"{error.filename}: {error.strerror}."]
        lines = lines or [str(error)]
        for line in lines:
            typer.echo(f"nsl: {printable(line)}", err=True)
        if as_json:
            print_json({"error": " ".join(lines), "errors": [asdict(fault) for fault in faults]})
        raise typer.Exit(_code(error)) from None


def _code(error: Exception) -> Code:
    from app.client import RefusedError, UnreachableError

    match error:
        case InvalidInputError() | RefusedError(status=413):
            return Code.BAD_INPUT
        case UnreachableError() | RefusedError(status=401 | 403 | 429 | 502 | 503 | 504):
            return Code.NO_SERVICE
        case _:
            return Code.ERROR
