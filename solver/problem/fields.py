"""Problems with several fields, each of which is read like the one field of any other."""

from collections.abc import Callable
from dataclasses import replace

from solver.problem.document import FIELD_SECTIONS, Document
from solver.problem.model import Problem


def field_names(document: Document) -> tuple[str, ...]:
    """List the names in `fields`. A problem without that section has none."""
    return tuple(str(path[-1]) for path in document.children("fields"))


def with_fields(document: Document, read: Callable[[], Problem]) -> Problem:
    """Read each field's equation. The result is the first field's, with all of them as `fields`."""
    if not (names := field_names(document)):
        if document.readable("fields") and document.get("equation") is None:
            _require_equation(document)
        return read()
    for section in FIELD_SECTIONS:
        if document.get(section) is not None:
            detail = f"'fields' takes the place of '{section}'. Move this into its field."
            document.reject((section,), detail)
    fields = []
    for name in names:
        with document.within(name):
            fields.append(read())
    return replace(fields[0], fields=tuple(fields), nonlinear=fields[-1].nonlinear)


def _require_equation(document: Document) -> None:
    if document.readable("equation"):
        document.reject(
            ("equation",),
            "Add the required field 'equation'. The terms of the equation. For several fields, "
            "give 'fields' in its place.",
        )
