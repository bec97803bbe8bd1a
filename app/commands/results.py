"""`nsl evaluate`, `nsl integrate`, `nsl sample`, `nsl download` and `nsl plot`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from app.commands.options import (
    AsJson,
    At,
    Axes,
    DataDir,
    JobName,
    Marginal,
    Output,
    Quantity,
    Range,
    Resolution,
    Time,
    Url,
    assignments,
    find_job,
    formulas,
    intervals,
    read_bytes,
    service,
)
from app.commands.outcomes import plain_errors, print_json, printable

cli = typer.Typer()

ANSWERS = ("csv", "npy", "json")


@cli.command()
def evaluate(
    name: JobName,
    file: Annotated[
        Path, typer.Argument(help="The points, as CSV or .npy, or - for standard input.")
    ],
    time: Time = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A parameter that has no column in the file."),
    ] = None,
    gradient: Annotated[bool, typer.Option("--gradient", help="Add the derivatives.")] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Add plain Monte Carlo, for a backward problem.")
    ] = False,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark of a CSV file that leaves it in doubt."),
    ] = None,
    quantity: Quantity = None,
    output: Output = None,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Print the solution at points as CSV, or write it to a .csv, .npy or .json file."""
    kind = _kind(output, as_json)
    parameters = assignments(parameter)
    with plain_errors(as_json):
        points = read_bytes(file)
    with service(url, data_dir, as_json) as client:
        answer = find_job(client, name).evaluate_file(
            points,
            kind,
            time=time,
            parameters=parameters,
            gradient=gradient,
            verify=verify,
            decimal=decimal,
            quantity=quantity,
        )
        _deliver(answer, output, as_json)


@cli.command()
def integrate(
    name: JobName,
    time: Time = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix a parameter.", show_default="averaged over"),
    ] = None,
    marginal: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS", help="Add its marginal.", show_default="all with --json"),
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FORMULA", help="Add a formula's mean, with u as the weight."),
    ] = None,
    bins: Annotated[int | None, typer.Option(help="Of a marginal.", show_default="32")] = None,
    level: Annotated[float, typer.Option(help="The enclosed volume has u below this.")] = 0,
    background: Annotated[float, typer.Option(help="Taken from u in the other integrals.")] = 0,
    samples: Annotated[int | None, typer.Option(help="The points.", show_default="131072")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the points.")] = 0,
    quantity: Annotated[str | None, typer.Option(help="A field.", show_default="the first")] = None,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Print the mass, moments, enclosed volume and marginals, with their sampling errors."""
    from app.commands.display import show_integrals

    marginals = [axis.strip() for entry in marginal or [] for axis in entry.split(",")]
    options = {
        "time": time,
        "parameters": assignments(parameter),
        "marginals": marginals or (None if as_json or bins else []),
        "of": formulas(of) or None,
        "bins": bins,
        "level": level,
        "background": background,
        "samples": samples,
        "quantity": quantity,
        "seed": seed,
    }
    with service(url, data_dir, as_json) as client:
        found = find_job(client, name).integrals(
            {k: v for k, v in options.items() if v is not None}
        )
    return print_json(found) if as_json else show_integrals(found)


@cli.command()
def sample(
    name: JobName,
    count: Annotated[int, typer.Option(help="How many points.")] = 1000,
    time: Time = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix a parameter.", show_default="drawn too"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same points.")] = 0,
    output: Output = None,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Print points drawn from a density as CSV, or write them to a .csv, .npy or .json file."""
    from app.commands.display import say

    kind = _kind(output, as_json)
    options = {"count": count, "time": time, "parameters": assignments(parameter), "seed": seed}
    with service(url, data_dir, as_json) as client:
        found = find_job(client, name).draws(options)
        for warning in found["warnings"]:
            say(warning, "yellow", stderr=True)
        _deliver(_sample_file(found, kind), output, as_json)


def _sample_file(found: dict[str, Any], kind: str) -> bytes:
    if kind == "npy":
        from app.client.arrays import as_npy

        return as_npy(found["points"])[0]
    if kind == "json":
        return json.dumps(found).encode()
    rows = [found["columns"], *found["points"]]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


@cli.command()
def download(
    name: JobName,
    output: Output = None,
    time: Annotated[
        float | None, typer.Option(help="The time. A network needs a saved one.")
    ] = None,
    axes: Axes = None,
    at: At = None,
    resolution: Resolution = None,
    ranges: Range = None,
    marginal: Marginal = None,
    quantity: Quantity = None,
    steps: Annotated[
        bool | None,
        typer.Option(help="Add the steps between saved times.", show_default="if they are small"),
    ] = None,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Save the network (.safetensors, .onnx, .pt2) or a slice (.csv, .nc, .vtk, .json)."""
    fixed = assignments(at)
    with service(url, data_dir, as_json) as client:
        job = find_job(client, name)
        path = output or f"{job.id}.safetensors"
        path = job.download(
            path,
            axes,
            time=time,
            at=fixed,
            resolution=resolution,
            quantity=quantity,
            ranges=intervals(ranges),
            marginal=marginal,
            steps=steps,
        )
        _written(path, as_json)


@cli.command()
def plot(
    name: JobName,
    output: Output = None,
    time: Time = None,
    axes: Axes = None,
    at: At = None,
    resolution: Resolution = None,
    ranges: Range = None,
    marginal: Marginal = None,
    frames: Annotated[int | None, typer.Option(help="The frames of a GIF.")] = None,
    error: Annotated[bool, typer.Option("--error", help="Draw the error over time.")] = False,
    energy: Annotated[
        bool, typer.Option("--energy", help="Draw the electric energy over time.")
    ] = False,
    corner: Annotated[
        bool, typer.Option("--corner", help="Draw a density's marginals of --axes and their pairs.")
    ] = False,
    quantity: Quantity = None,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Draw a line or a heat map as a .png, or animate it from t = 0 as a .gif."""
    views = [v for v, asked in (("error", error), ("energy", energy), ("corner", corner)) if asked]
    if views[1:]:
        raise typer.BadParameter("Give one of --error, --energy and --corner.")
    fixed, view = assignments(at), views[0] if views else None
    with service(url, data_dir, as_json) as client:
        job = find_job(client, name)
        path = output or f"{job.id}.png"
        path = job.plot(
            path,
            axes,
            time=time,
            at=fixed,
            resolution=resolution,
            frames=frames,
            view=view,
            ranges=intervals(ranges),
            marginal=marginal,
            quantity=quantity,
        )
        _written(path, as_json)


def _kind(output: Path | None, as_json: bool) -> str:
    kind = output.suffix[1:].lower() if output else "json" if as_json else "csv"
    if kind not in ANSWERS:
        raise typer.BadParameter("End the name of --output in .csv, .npy or .json.")
    return kind


def _deliver(answer: bytes, output: Path | None, as_json: bool) -> None:
    if output is None:
        sys.stdout.buffer.write(answer if answer.endswith(b"\n") else answer + b"\n")
    else:
        output.write_bytes(answer)
        _written(output, as_json)


def _written(path: Path, as_json: bool) -> None:
    if as_json:
        print_json({"file": str(path), "bytes": path.stat().st_size})
    else:
        typer.echo(printable(str(path)))
