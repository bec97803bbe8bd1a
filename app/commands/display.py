"""Jobs on a terminal: results on standard output, and progress on standard error."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.markup import escape
from rich.table import Column, Table
from rich.text import Text

from app.client import Job
from app.commands.outcomes import printable
from app.progress import duration, stage, terminal_bar
from solver.names import condensed

SHORT_ID = 8
# Where no bar can be drawn, as in a log, a line is written at each such share of the solve.
LOGGED_SHARE = 0.1
# With more axes than this, the covariances would fill many screens.
MAX_COVARIANCE_AXES = 8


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
    with terminal_bar(console) as show:
        yield lambda job: show(job.record["progress"]["fraction"], _stage(job))


def _stage(job: Job) -> str:
    if job.status == "queued":
        return f"queued, waiting for: {job.record['waiting_for']}"
    return stage(job.record["progress"]["time"], job.record["progress"]["eta_seconds"])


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
    named = any("fields" in s for s in snapshots)

    def cells(field: str, snapshot: dict[str, Any]) -> list[str]:
        errors = [(snapshot[f"{kind}_error"] or {}).get("relative") for kind in kinds]
        return [
            f"{snapshot['time']:.6g}",
            *[field] * named,
            *(_figure(error, ".1e") for error in errors),
            _figure(snapshot["mass"], ".6g"),
            *(_figure(snapshot[name], ".4g") for name in ("min", "max")),
        ]

    rows = [cells(*part) for s in snapshots for part in s.get("fields", {"u": s}).items()]
    headers = ["t", *["field"] * named, *(f"{kind} error" for kind in kinds), "mass", "min", "max"]
    show_table([Column(header, justify="right") for header in headers], rows)


def _figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def show_integrals(found: dict[str, Any]) -> None:
    """Each integral beside its sampling error, and then each marginal."""

    def cells(name: str, part: dict[str, Any], index: Any = ()) -> list[str]:
        value, error = (float(np.array(part[key], float)[index]) for key in ("value", "error"))
        return [name, "-", "-"] if math.isnan(value) else [name, f"{value:.6g}", f"{error:.1e}"]

    def columns(first: str, second: str) -> list[Column]:
        return [Column(first), *(Column(h, justify="right") for h in (second, "sampling error"))]

    axes, given = found["axes"], {"t": found["time"], **condensed(found["parameters"])}
    say("At " + ", ".join(f"{name} = {value:g}" for name, value in given.items()), "bold")
    rows = [cells("mass", found["mass"]), cells("enclosed volume", found["enclosed_volume"])]
    rows += (cells(f"mean of {name}", found["mean"], i) for i, name in enumerate(axes))
    for i, j in combinations_with_replacement(range(len(axes)), 2):
        name = f"variance of {axes[i]}" if i == j else f"covariance of {axes[i]}, {axes[j]}"
        if i == j or len(axes) <= MAX_COVARIANCE_AXES:
            rows.append(cells(name, found["covariance"], (i, j)))
    for name, mean in found.get("expectations", {}).items():
        rows.append(cells(f"mean of {escape(printable(name))}", mean))
    show_table(columns("integral", "value"), rows)
    for warning in found.get("warnings", []):
        say(warning, "yellow", stderr=True)
    if len(axes) > MAX_COVARIANCE_AXES:
        say("--json gives the covariances too.")
    for name, marginal in found["marginals"].items():
        say("")
        bins = (f"{low:.4g} to {high:.4g}" for low, high in pairwise(marginal["edges"]))
        show_table(columns(name, "marginal"), (cells(b, marginal, i) for i, b in enumerate(bins)))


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
