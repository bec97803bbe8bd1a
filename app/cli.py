"""The `nsl` command. Each command imports what it needs, so that `--help` is quick."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.commands import compare, jobs, results
from app.commands.options import AsJson, DataDir
from app.commands.outcomes import Code, plain_errors, print_json, printable
from solver.errors import NslError

if TYPE_CHECKING:
    from worker.store.database import Database

cli = typer.Typer(
    help="Solve advection-diffusion equations with the neural semi-Lagrangian method.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
cli.add_typer(jobs.cli)
cli.add_typer(results.cli)
cli.add_typer(compare.cli)
keys_cli = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)
cli.add_typer(keys_cli, name="keys")

Host = Annotated[
    str | None,
    typer.Option(help="The address. Any but loopback needs API keys.", show_default="127.0.0.1"),
]
Port = Annotated[int | None, typer.Option(help="The port; 0 picks one.", show_default="8000")]
Device = Annotated[str | None, typer.Option(help="cpu, cuda or cuda:N.", show_default="auto")]


@cli.command()
def serve(
    host: Host = None, port: Port = None, data_dir: DataDir = None, device: Device = None
) -> None:
    """Run the API and one worker. Ctrl-C stops both."""
    _run_api(with_worker=True, host=host, port=port, data_dir=data_dir, device=device)


@cli.command()
def api(host: Host = None, port: Port = None, data_dir: DataDir = None) -> None:
    """Run the API alone, on NSL_DATABASE_URL and NSL_BROKER_URL."""
    _run_api(with_worker=False, host=host, port=port, data_dir=data_dir)


@cli.command()
def worker(device: Device = None, data_dir: DataDir = None) -> None:
    """Run one worker alone, on NSL_DATABASE_URL and NSL_BROKER_URL."""
    from app.configuration import configure
    from worker.service import run_worker
    from worker.settings import WorkerSettings

    with plain_errors():
        run_worker(configure(WorkerSettings, device=device, data_dir=data_dir))


@cli.command()
def health(
    url: Annotated[str, typer.Option(envvar="NSL_URL", help="The API.")] = "http://127.0.0.1:8000",
    of_worker: Annotated[
        bool, typer.Option("--worker", help="Check this host's worker instead.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """Exit with 0 if the API is ready, and with 1 if not."""
    from app.configuration import configure
    from app.health import check_api, check_worker
    from worker.settings import WorkerSettings

    with plain_errors():
        if of_worker:
            check_worker(configure(WorkerSettings, data_dir=data_dir).database())
        else:
            check_api(url)
    typer.echo("ok")


@cli.command()
def doctor(data_dir: DataDir = None, device: Device = None, as_json: AsJson = False) -> None:
    """Check the data directory, database, broker, workers and device, and say how to mend them."""
    from app.configuration import configure
    from app.doctor import examine
    from app.settings import Settings

    findings = []
    with plain_errors(as_json):
        for found in examine(configure(Settings, data_dir=data_dir, device=device)):
            findings.append(found)
            if not as_json:
                typer.echo(f"{found.state:8} {found.part:15} {printable(found.text)}")
    if as_json:
        print_json([asdict(found) for found in findings])
    if any(found.state == "fault" for found in findings):
        raise typer.Exit(Code.ERROR)


@keys_cli.command("create")
def create_key(
    name: Annotated[str, typer.Argument(help="Whose key it is.")], data_dir: DataDir = None
) -> None:
    """Make a key and print it. It cannot be shown again."""
    from worker.store import keys

    with _database(data_dir) as database:
        key_id, secret = keys.create(database, name)
    typer.echo(f"Made key {key_id} for {name}. Keep it now: only its hash is stored.", err=True)
    typer.echo(secret)


@keys_cli.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """List each key's id, date, state and name."""
    from worker.store import keys

    with _database(data_dir) as database:
        for key in keys.every(database):
            made = datetime.fromtimestamp(key.created_at, UTC).date()
            state = "revoked" if key.revoked_at else "active"
            typer.echo(f"{key.id}  {made}  {state:7}  {key.name}")


@keys_cli.command("revoke")
def revoke_key(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="From `nsl keys list`.")],
    data_dir: DataDir = None,
) -> None:
    """Refuse a key from now on."""
    from worker.store import keys

    with _database(data_dir) as database:
        if not keys.revoke(database, key_id):
            raise NslError("No key has that id. `nsl keys list` shows them.")
    typer.echo(f"Revoked key {key_id}.")


def _run_api(*, with_worker: bool, **flags: Any) -> None:
    from app.configuration import configure
    from app.http.server import run_api
    from app.settings import Settings

    with plain_errors():
        run_api(configure(Settings, **flags), with_worker=with_worker)


@contextmanager
def _database(data_dir: Path | None) -> Iterator["Database"]:
    from app.configuration import configure
    from worker.settings import WorkerSettings
    from worker.store.database import open_database

    with plain_errors():
        database = open_database(configure(WorkerSettings, data_dir=data_dir).database())
        try:
            yield database
        finally:
            database.close()
