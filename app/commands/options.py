"""The arguments that several commands take, and what they stand for."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.commands.outcomes import plain_errors
from solver.errors import Fault, InvalidInputError, NslError

if TYPE_CHECKING:
    from app.client import Client, Job

JOB_HELP = "A job's id, the start of one, or `last`."
ID_CHARACTERS = 32
# The start of an id is looked for among this many of the newest jobs.
SEARCHED_JOBS = 1000

JobName = Annotated[str, typer.Argument(metavar="JOB", help=JOB_HELP)]
Url = Annotated[
    str | None,
    typer.Option(envvar="NSL_URL", help="The service. Without it, one is started for this run."),
]
DataDir = Annotated[
    Path | None, typer.Option(help="Where the SQLite files go.", show_default="nsl-data")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Time = Annotated[
    float | None, typer.Option(help="The time.", show_default="the end, or 0 if backward")
]
Axes = Annotated[
    str | None, typer.Option(help="The slice's columns, as in x,y.", show_default="the first two")
]
Quantity = Annotated[
    str | None,
    typer.Option(help="A field; a density's log; a plasma's density or E_x.", show_default="u"),
]
At = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Fix another column.", show_default="at the peak"),
]
Range = Annotated[
    list[str] | None,
    typer.Option("--range", metavar="NAME=LOW:HIGH", help="Show this part of an axis."),
]
Marginal = Annotated[
    bool | None,
    typer.Option(
        "--marginal/--slice",
        help="Integrate a density over its other axes, or cut through it.",
        show_default="a marginal, unless --at fixes an axis",
    ),
]
Resolution = Annotated[int | None, typer.Option(help="The points along each axis.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="The file to write. Its extension picks the format."),
]


@contextmanager
def service(
    url: str | None, data_dir: Path | None, as_json: bool, *, worker: bool = False
) -> Iterator["Client"]:
    """The service at the URL, or else our own. An error in the block ends the command."""
    from app.client import Client

    if url and data_dir:
        raise typer.BadParameter("A service at --url or NSL_URL keeps its own data.")
    with plain_errors(as_json):
        if url:
            yield Client(url)
        else:
            with Client.local(data_dir, worker=worker) as client:
                yield client


def find_job(client: "Client", name: str) -> "Job":
    if len(name) >= ID_CHARACTERS:
        return client.job(name)
    if name == "last":
        found = list(islice(client.jobs(), 1))
    else:
        recent = islice(client.jobs(), SEARCHED_JOBS)
        found = [job for job in recent if name and job.id.startswith(name)]
    if len(found) > 1:
        raise NslError(f"{len(found)} jobs begin with '{name}'. Give more of the id.")
    if not found:
        raise NslError(f"There is no job '{name}' here. `nsl jobs` lists those there are.")
    return found[0]


def assignments(entries: list[str] | None) -> dict[str, float | list[float]]:
    """A vector's entries may each have a value, as in x=1,2,3."""
    values: dict[str, float | list[float]] = {}
    for entry in entries or []:
        name, _, text = entry.replace(":", "=").partition("=")
        try:
            numbers = [float(number) for number in text.replace("−", "-").split(",")]
        except ValueError:
            raise typer.BadParameter(f"Write {entry!r} as NAME=VALUE, such as c=0.3.") from None
        values[name.strip()] = numbers if numbers[1:] else numbers[0]
    return values


def intervals(entries: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = {}
    for entry in entries or []:
        name, *ends = entry.replace("=", ":").replace("−", "-").split(":")
        try:
            low, high = map(float, ends)
        except ValueError:
            raise typer.BadParameter(f"Write {entry!r} as NAME=LOW:HIGH, as in x=-1:2.") from None
        ranges[name.strip()] = low, high
    return ranges


def formulas(entries: list[str] | None) -> dict[str, str]:
    """A formula with no NAME= before it is its own name."""
    found = (
        re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", entry, re.DOTALL) or entry for entry in entries or []
    )
    return dict((each, each) if isinstance(each, str) else (each[1], each[2]) for each in found)


def read_bytes(path: Path) -> bytes:
    """A file as it is, or standard input for `-`. The service decodes it."""
    if str(path) == "-":
        return sys.stdin.buffer.read()
    try:
        return path.read_bytes()
    except OSError as error:
        raise InvalidInputError([Fault("", f"Cannot read {path}: {error.strerror}.")]) from None
