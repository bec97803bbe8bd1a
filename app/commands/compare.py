"""`nsl compare`: one problem by several methods, on equal budgets."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.commands.jobs import ProblemFile, cancel_if_active, follow, problem_bytes
from app.commands.options import AsJson, DataDir, Url, service
from app.commands.outcomes import Code, plain_errors, print_json
from solver.errors import Fault, InvalidInputError

if TYPE_CHECKING:
    from app.client import Client
    from app.commands.comparison import Entry

cli = typer.Typer()

METHODS = ("nsl", "grid", "pinn", "discrete-pinn", "neural-galerkin")
# Every method takes these settings, so a fault in them is a fault of the problem.
COMMON = ("tolerance", "max_seconds")
# Far deeper than any problem, and shallow enough for Python's parser.
MAX_DEPTH = 64


@cli.command()
def compare(
    file: ProblemFile,
    methods: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help=f"Of {', '.join(METHODS)}.", show_default="all"),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help="Each method's budget.", show_default="max_seconds")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The PNG file for the plot.")
    ] = Path("compare.png"),
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Solve a problem by several methods in turn, and print and plot their errors."""
    from app.commands.display import say

    chosen = _chosen(methods)
    if output.suffix.lower() != ".png" or not output.parent.is_dir():
        raise typer.BadParameter("Give --output a .png file in a folder that exists.")
    if seconds is not None and not 0 < seconds < float("inf"):
        raise typer.BadParameter("Give --seconds a number above 0.")
    with plain_errors(as_json):
        problem, settings = _read(file)
    settings |= {} if seconds is None else {"max_seconds": seconds}
    entries: list[Entry] = []
    with service(url, data_dir, as_json, worker=True) as client:
        common = {name: settings[name] for name in COMMON if name in settings}
        name = client.validate(problem | {"solver": common})["name"]
        try:
            for method in chosen:
                say(f"Solving by {method}.", stderr=True)
                entries.append(_solved(client, problem, settings | {"method": method}))
        finally:  # Ctrl-C keeps the results so far
            if entries:
                _report(name, entries, output, as_json)
    raise typer.Exit(Code.DONE if any(entry.errors for entry in entries) else Code.UNSOLVED)


def _chosen(methods: list[str] | None) -> list[str]:
    names = " ".join(methods or METHODS).replace(",", " ").split()
    if not names or not set(names) <= set(METHODS):
        raise typer.BadParameter(f"Give --methods some of {','.join(METHODS)}.")
    return list(dict.fromkeys(names))


def _read(file: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The problem and its settings, decoded as the service would."""
    from app.documents import parse_json, straightened, to_utf8

    problem = parse_json(straightened(to_utf8(problem_bytes(file))), MAX_DEPTH)
    if not isinstance(problem, dict):
        raise InvalidInputError([Fault("", "Give a JSON object here.")])
    if not isinstance(settings := problem.get("solver", {}), dict):
        raise InvalidInputError([Fault("/solver", "Give a JSON object here.")])
    return problem, settings


def _solved(client: "Client", problem: dict[str, Any], settings: dict[str, Any]) -> "Entry":
    from app.commands.comparison import Entry

    method = settings["method"]
    if method != "grid":  # no other method has nodes
        settings.pop("nodes", None)
    try:
        job = client.submit(problem | {"solver": settings})
    except InvalidInputError as error:
        return Entry(method, "refused", [f"{f.pointer}: {f.detail}" for f in error.faults])
    try:
        follow(job)
    except KeyboardInterrupt:
        cancel_if_active(job)
        raise
    if job.status != "succeeded":
        reason = job.record["error"] or "The job was cancelled."
        return Entry(method, job.status, [reason], job.id)
    return Entry.of(method, job)


def _report(name: str | None, entries: list["Entry"], output: Path, as_json: bool) -> None:
    from app.commands.comparison import show_comparison
    from app.commands.display import say

    solved = [entry for entry in entries if entry.errors]
    if as_json:
        print_json({"methods": list(map(asdict, entries)), "plot": str(output) if solved else None})
    else:
        show_comparison(entries)
    if solved:
        from app.commands.comparison_chart import comparison_chart

        output.write_bytes(comparison_chart(name, solved))
        say(f"Wrote {output}.", stderr=True)
