"""`nsl solve`, `nsl jobs` and `nsl examples`."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.commands.options import JOB_HELP, AsJson, DataDir, Url, find_job, read_bytes, service
from app.commands.outcomes import Code, plain_errors, print_json
from app.problems import example_file, names_example, with_files_read
from solver import examples as shipped
from solver.names import abridged

if TYPE_CHECKING:
    from app.client import Job

cli = typer.Typer()

ProblemFile = Annotated[
    Path, typer.Argument(help="A problem file, an example's name, or - for standard input.")
]


@cli.command()
def solve(
    file: ProblemFile,
    check: Annotated[bool, typer.Option("--check", help="Only look for faults.")] = False,
    detach: Annotated[
        bool, typer.Option("--detach", help="Print the job's id and leave. Needs --url.")
    ] = False,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Solve a problem and print its errors. Ctrl-C cancels it."""
    from app.commands.display import say

    if detach and not url:
        raise typer.BadParameter("--detach needs a service that stays: give --url.")
    with plain_errors(as_json):
        problem = problem_bytes(file)
    with service(url, data_dir, as_json, worker=not check) as client:
        valid = client.validate(problem)
        if check and as_json:
            return print_json(valid)
        if check:
            say(f"No faults: u(t, {abridged(valid['columns'])}).")
        for advice in valid.get("advice", []):  # an older service gives none
            say(f"Advice: {advice}", "cyan", stderr=not check)
        if check:
            return None
        job = client.submit(problem)
        if detach:
            return print_json(job.record) if as_json else say(job.id)
        try:
            follow(job)
        except KeyboardInterrupt:
            cancel_if_active(job)
            _report(job, as_json)
            raise
        _report(job, as_json)
    raise typer.Exit(_verdict(job))


@cli.command()
def jobs(
    name: Annotated[str | None, typer.Argument(metavar="[JOB]", help=JOB_HELP)] = None,
    status: Annotated[
        Literal["queued", "running", "succeeded", "failed", "cancelled"] | None,
        typer.Option(help="List only these."),
    ] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="List at most so many.")] = 20,
    wait: Annotated[bool, typer.Option("--wait", help="Follow the job to its end.")] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Stop the job.")] = False,
    delete: Annotated[bool, typer.Option("--delete", help="Remove the job.")] = False,
    url: Url = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List jobs, newest first; or show, follow, cancel or delete one."""
    from app.commands.display import say, show_jobs

    if wait + cancel + delete > (name is not None):
        raise typer.BadParameter("Give one JOB with one of --wait, --cancel and --delete.")
    with service(url, data_dir, as_json, worker=wait) as client:
        if name is None:
            found = list(islice(client.jobs(status), limit))
            return print_json([job.record for job in found]) if as_json else show_jobs(found)
        job = find_job(client, name)
        if delete:
            job.delete()
            return print_json({"deleted": job.id}) if as_json else say(f"Deleted job {job.id}.")
        if cancel:
            job.cancel()
        if wait:
            follow(job)
        _report(job, as_json)
    raise typer.Exit(_verdict(job) if wait else Code.DONE)


@cli.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the example problems, or print one to start from."""
    from app.commands.display import show_examples

    summaries = {known: shipped.summary(known) for known in shipped.names()}
    if name is None:
        return print_json(summaries) if as_json else show_examples(summaries)
    if name not in summaries:
        raise typer.BadParameter(f"There is no such example. Use {', '.join(summaries)}.")
    return typer.echo(example_file(name), nl=False)


def problem_bytes(file: Path) -> bytes:
    """With the tables that it takes from files read in."""
    from app.commands.display import say

    if names_example(file):
        return example_file(str(file))
    problem, notes = with_files_read(read_bytes(file), file.parent)
    for note in notes:
        say(note, "cyan", stderr=True)
    return problem


def follow(job: "Job") -> None:
    from app.client import UnsolvedError
    from app.commands.display import progress_bar

    with progress_bar() as show, suppress(UnsolvedError):  # the report says why
        job.wait(show)


def cancel_if_active(job: "Job") -> None:
    from app.client import RefusedError

    try:
        job.cancel()
    except RefusedError:  # it has just ended
        job.refresh()


def _report(job: "Job", as_json: bool) -> None:
    from app.commands.display import show_job

    metrics = job.metrics() if job.status == "succeeded" else None
    if as_json:
        print_json({**job.record, "metrics": metrics})
    else:
        show_job(job, metrics)


def _verdict(job: "Job") -> Code:
    if job.status != "succeeded":
        return Code.UNSOLVED
    return Code.DONE if job.converged else Code.MISSED_TOLERANCE
