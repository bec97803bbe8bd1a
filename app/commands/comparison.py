"""What each method of a comparison achieved, and the tables of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Literal

from rich.table import Column

from app.client import Job
from app.commands.display import say, show_table
from app.progress import duration


@dataclass(frozen=True)
class Reading:
    """The relative error at a saved time, and the seconds spent until then."""

    time: float
    seconds: float
    error: float


@dataclass(frozen=True)
class Entry:
    """One method's result. `notes` are its warnings, or why it has no errors to show."""

    method: str
    outcome: str
    notes: list[str]
    job: str | None = None
    tolerance: float | None = None
    max_seconds: float | None = None
    seconds: float | None = None
    kind: Literal["exact", "estimated"] | None = None
    errors: list[Reading] = field(default_factory=list)

    @staticmethod
    def of(method: str, job: Job) -> "Entry":
        """Read a job that has succeeded."""
        metrics = job.metrics()
        steps, snapshots, settings = metrics["steps"], metrics["snapshots"], metrics["settings"]
        # The steps of a plasma's field are counted with its fits.
        totals = accumulate(step.get("seconds", 0.0) for step in steps)
        spent = dict(zip((step["time"] for step in steps), totals, strict=True))
        exact = all((s["exact_error"] or {}).get("relative") is not None for s in snapshots)
        kind: Literal["exact", "estimated"] = "exact" if exact else "estimated"
        return Entry(
            method,
            "met the tolerance" if job.converged else "missed the tolerance",
            job.warnings,
            job.id,
            settings["tolerance"],
            settings["max_seconds"],
            metrics["solve_seconds"],
            kind,
            [
                Reading(s["time"], spent[s["time"]], s[f"{kind}_error"]["relative"])
                for s in snapshots
            ],
        )

    @property
    def worst(self) -> float:
        """The largest error at any saved time."""
        return max(reading.error for reading in self.errors)


def show_comparison(entries: Sequence[Entry]) -> None:
    """The errors against the seconds spent, then against the equation's time, then the notes."""
    solved = [entry for entry in entries if entry.errors]
    if solved:
        budget = duration(solved[0].max_seconds or 0)
        say(f"Relative errors, for a tolerance of {solved[0].tolerance:g} within {budget}", "bold")

    def summary(entry: Entry) -> list[str]:
        if not entry.errors:
            return [entry.method, entry.outcome]
        figures = [f"{entry.seconds:.2f}", f"{entry.worst:.1e}", entry.kind or ""]
        return [entry.method, entry.outcome, *figures]

    numbers = [Column(header, justify="right") for header in ("seconds", "worst error")]
    show_table(
        [Column("method"), Column("outcome"), *numbers, Column("which is")], map(summary, entries)
    )
    if solved:
        say("")
        say("At each saved time", "bold")
        headers = ["t", *(entry.method for entry in solved)]
        rows = (
            [f"{readings[0].time:.6g}", *(f"{reading.error:.1e}" for reading in readings)]
            for readings in zip(*(entry.errors for entry in solved), strict=True)
        )
        show_table([Column(header, justify="right") for header in headers], rows)
    for entry in entries:
        for note in entry.notes:
            say(f"{entry.method}: {note}", "yellow" if entry.errors else "red")
