"""Jobs on a terminal: results on standard output, and progress on standard error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Column, Table
from rich.text import Text

from app.client import Job
from app.commands.outcomes import printable

SHORT_ID = 8
# Where no bar can be drawn, as in a log, a line is written at each such share of the solve.
LOGGED_SHARE = 0.1


def say(text: str, style: str = "", *, stderr: bool = False) -> None:
    Console(stderr=stderr, soft_wrap=True).print(Text(printable(text), style))


@contextmanager
def progress_bar() -> Iterator[Callable[[Job], None]]:
    """Yield the function that shows a job's progress."""
    console = Console(stderr=True)
    logged = None

    def log(job: Job) -> None:
        nonlocal logged
        fraction = job.record["progress"]["fraction"]
        mark = (job.status, int(fraction / LOGGED_SHARE))
        if mark != logged and not job.finished:
            say(f"{fraction:4.0%}  {_stage(job)}", stderr=True)
        logged = mark

    if not console.is_interactive:
        yield log
        return
    words = TextColumn("{task.description}", markup=False)
    with Progress(BarColumn(), TaskProgressColumn(), words, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda job: bar.update(
            task, completed=job.record["progress"]["fraction"], description=_stage(job)
        )


def _stage(job: Job) -> str:
    if job.status == "queued":
        return f"queued, waiting for: {job.record['waiting_for']}"
    time, left = job.record["progress"]["time"], job.record["progress"]["eta_seconds"]
    return f"t = {time:.4g}" + ("" if left is None else f", about {duration(left)} left")


def duration(seconds: float) -> str:
    if seconds >= 90:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"


def _state(job: Job) -> Text:
    if job.status == "running":
        return Text(f"running, {job.record['progress']['fraction']:.0%}", "blue")
    if job.status == "succeeded" and job.converged is False:
        return Text("missed its tolerance", "yellow")
    return Text(job.status, {"succeeded": "green", "failed": "red"}.get(job.status, ""))


def show_job(job: Job, metrics: dict[str, Any] | None) -> None:
    """Its state, the errors at its saved times, and its warnings."""
    say(f"Job {job.id}" + (f" ({job.name})" if job.name else ""), "bold")
    if metrics is None:
        say(_state(job).plain.capitalize() + ("." if job.finished else f": {_stage(job)}"))
    else:
        verdict = "Met" if job.converged else "Missed"
        tolerance, seconds = metrics["settings"]["tolerance"], metrics["solve_seconds"]
        say(
            f"{verdict} its tolerance of {tolerance:g} in {duration(seconds)}.",
            "green" if job.converged else "yellow",
        )
        _show_snapshots(metrics["snapshots"])
    for warning in job.warnings:
        say(f"Warning: {warning}", "yellow")
    if job.record["error"]:
        say(f"Error: {job.record['error']}", "red")


def _show_snapshots(snapshots: Sequence[dict[str, Any]]) -> None:
    kinds = [kind for kind in ("estimated", "exact") if any(s[f"{kind}_error"] for s in snapshots)]

    def cells(snapshot: dict[str, Any]) -> list[str]:
        errors = [(snapshot[f"{kind}_error"] or {}).get("relative") for kind in kinds]
        return [
            f"{snapshot['time']:.6g}",
            *("-" if error is None else f"{error:.1e}" for error in errors),
            f"{snapshot['mass']:.6g}",
            *(f"{snapshot[name]:.4g}" for name in ("min", "max")),
        ]

    headers = ["t", *(f"{kind} error" for kind in kinds), "mass", "min", "max"]
    show_table([Column(header, justify="right") for header in headers], map(cells, snapshots))


def show_jobs(jobs: Iterable[Job]) -> None:
    def cells(job: Job) -> list[str | Text]:
        posted = datetime.fromisoformat(job.record["created_at"]).astimezone()
        name = Text(printable(job.name or ""))
        return [job.id[:SHORT_ID], f"{posted:%Y-%m-%d %H:%M}", _state(job), name]

    fixed = [Column(header, no_wrap=True) for header in ("id", "posted", "status")]
    show_table([*fixed, Column("name", overflow="fold")], map(cells, jobs))


def show_examples(summaries: dict[str, str]) -> None:
    show_table([Column("name", no_wrap=True), Column("what it solves")], summaries.items())


def show_table(columns: Sequence[Column], rows: Iterable[Sequence[str | Text]]) -> None:
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    Console().print(table)
