"""What a span of time needs, and what a steady state has no use for."""

from solver.problem.document import Document
from solver.problem.model import Problem

_NEEDED = {
    ("initial",): "u at the start, as a number, or a formula",
    ("time", "end"): "the last time",
}


def check_time(document: Document, problem: Problem) -> None:
    """Check that a problem has either a start and an end, or asks for a steady state."""
    if problem.steady or not document.readable("time", "steady"):
        return
    for path, meaning in _NEEDED.items():
        if document.readable(*path) and document.get(*path) is None:
            document.reject(
                path,
                f"Add the required field '{path[-1]}': {meaning}. Or ask for a steady state, with "
                '"time": {"steady": true}.',
            )
