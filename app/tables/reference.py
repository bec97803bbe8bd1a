"""What a problem says about a table that is in a file."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from app.queries.formats.numbers import Decimal


class Reference(BaseModel):
    """`file` is enough for most files. docs/data-files.md explains the rest."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    file: Any
    """A path. In Python, also an array or a data set of xarray."""
    variable: str | None = None
    dimensions: list[str] | None = None
    """The file's dimensions or columns, in the order of the table's arguments."""
    select: dict[str, float | str] = {}
    """One value for each dimension that is not an argument."""
    start: str | None = None
    """The date at which t = 0."""
    missing: float | None = None
    """A fill value that the file does not declare."""
    coordinates: list[Annotated[list[float], Field(min_length=1)]] | None = None
    """For a bare array: each dimension's coordinates, or its first and last."""
    decimal: Decimal | None = None
