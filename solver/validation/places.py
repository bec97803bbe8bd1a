"""Where in a document a column's own part is written, when axes may be vectors."""

from solver.problem.document import Document, Entry, Path
from solver.problem.domain import Domain


def axis_path(domain: Domain, axis: int) -> Path:
    """Return the entry of `axes` that declares a column."""
    return "domain", "axes", domain.declaration(axis)


def component_path(document: Document, path: Path, domain: Domain, axis: int) -> Path:
    """Return a column's part of a field that gives something for each axis, such as a velocity."""
    count = len(document.children(*path))
    if count == domain.dimension:
        return *path, axis
    by_axis = count == domain.declaration(domain.dimension - 1) + 1
    return *path, *[domain.declaration(axis)] * by_axis, Entry(domain.names[axis])
