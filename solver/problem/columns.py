"""The columns of a problem's points: axes, then parameters, and then the unknowns."""

from dataclasses import dataclass

from solver.problem.document import Document, Path
from solver.problem.spec import MAX_COLUMNS


@dataclass(frozen=True)
class Variable:
    """An entry of `axes` or `parameters`: one column, or a vector of them if it has a `size`."""

    path: Path
    name: str
    columns: range
    is_vector: bool

    @property
    def is_axis(self) -> bool:
        """Whether it is an axis, and not a parameter."""
        return self.path[0] == "domain"

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        if not self.is_vector:
            return [self.name]
        return [f"{self.name}[{index + 1}]" for index in range(len(self.columns))]


@dataclass(frozen=True)
class Unknown:
    """A solution that formulas may use. Its columns come after the parameters."""

    name: str
    column: int
    gradient: range
    """The columns of its derivatives along the axes."""


def read_variables(document: Document) -> list[Variable]:
    """List the axes and then the parameters."""
    variables, first = [], 0
    for path in document.children("domain", "axes") + document.children("parameters"):
        size = document.get(*path, "size")
        columns = range(first, first := first + int(size or 1))
        if first > MAX_COLUMNS:
            document.give_up(
                (*path, "size") if size else path,
                f"This makes {first:,} columns. Axes and parameters may have {MAX_COLUMNS} in all.",
            )
        name = document.get(*path, "name") or "?"
        variables.append(Variable(path, name, columns, is_vector=size is not None))
    return variables


def unknowns_after(variables: list[Variable], names: tuple[str, ...] = ("u",)) -> list[Unknown]:
    """Give each unknown a column for its value, and one for each entry of its gradient."""
    first = sum(len(variable.columns) for variable in variables)
    width = 1 + sum(len(variable.columns) for variable in variables if variable.is_axis)
    starts = range(first, first + width * len(names), width)
    return [
        Unknown(name, start, range(start + 1, start + width))
        for name, start in zip(names, starts, strict=True)
    ]
