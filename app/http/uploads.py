"""Reading a problem's tables from files that were sent with it."""

import base64
from pathlib import PureWindowsPath
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from app.documents import parse_json, pointer_to, refusal, straightened, to_utf8
from app.problem_size import check_size
from app.queries.checks import sound_fields
from app.queries.context import QueryContext
from app.queries.formats.writing import as_json
from solver.errors import Fault, InvalidInputError


class Upload(BaseModel):
    """A problem whose tables name files, and those files."""

    model_config = ConfigDict(extra="forbid", strict=True)

    problem: str = Field(description="The problem's JSON, as text.")
    files: dict[str, str] = Field(description="Each file in base64, by its name without folders.")


class WithTables(BaseModel):
    problem: Any = Field(description="Ready to post.")
    notes: list[str] = Field(description="What each table was read as.")


def with_tables(context: QueryContext, body: bytes) -> bytes:
    """Answer an `Upload` with `WithTables`. A fault of the problem points into the problem."""
    from app.tables.reading import read_tables  # xarray is slow to load, and is seldom needed

    depth = context.settings.max_json_depth
    if not isinstance(document := parse_json(to_utf8(body), depth), dict):
        raise refusal("", 'Send an object: {"problem": "...", "files": {...}}.')
    faults: list[Fault] = []
    upload = sound_fields(Upload, document, faults)
    if faults:
        raise InvalidInputError(faults)

    def content(path: str) -> bytes:
        name = PureWindowsPath(path).name  # which knows both kinds of slash
        if name not in upload.files:
            raise refusal("", f"The file {name} was not sent. On the page, use 'Add data files'.")
        try:
            return base64.b64decode(upload.files[name], validate=True)
        except ValueError:
            raise refusal("", f"Give {pointer_to(['files', name])} in base64.") from None

    text = upload.problem.encode(errors="replace")
    check_size(text, context.settings.problem, depth)
    problem = parse_json(straightened(text), depth)
    problem, notes = read_tables(problem, content, context.settings.problem)
    return as_json({"problem": problem, "notes": notes})
