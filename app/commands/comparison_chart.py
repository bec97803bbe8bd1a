"""A comparison as a picture."""

from collections.abc import Sequence
from io import BytesIO

from matplotlib.figure import Figure

from app.commands.comparison import Entry
from app.commands.outcomes import printable
from app.queries.drawing import ACCENT, INK, QUIET, RULE, SECOND, STILL_DPI, TITLE_CHARACTERS

STYLES = [(ACCENT, "o"), (SECOND, "s"), ("#2e7d4f", "^"), ("#7b4fa3", "D"), (INK, "v")]


def comparison_chart(name: str | None, entries: Sequence[Entry]) -> bytes:
    """A PNG of the errors against the equation's time, and against the seconds spent."""
    figure = Figure((10, 4.6), layout="constrained")
    over_time, over_seconds = figure.subplots(1, 2, sharey=True)
    for entry, (colour, marker) in zip(entries, STYLES, strict=False):
        # A logarithmic axis has no place for an error of zero.
        shown = [reading for reading in entry.errors if reading.error > 0]
        times, errors = [r.time for r in shown], [r.error for r in shown]
        label = f"{entry.method} ({entry.kind})"
        over_time.plot(times, errors, color=colour, marker=marker, label=label)
        over_seconds.plot(entry.seconds, entry.worst, color=colour, marker=marker, markersize=9)
    titles = [("At each saved time", "t"), ("The worst of them, and its cost", "seconds spent")]
    for axes, (title, across) in zip((over_time, over_seconds), titles, strict=True):
        label = "tolerance" if axes is over_time else ""
        axes.axhline(entries[0].tolerance, color=QUIET, linestyle="--", label=label)
        axes.set_title(title, color=QUIET, fontsize=10, loc="left")
        axes.set(xlabel=across, yscale="log")
        axes.grid(color=RULE)
        axes.spines[["top", "right"]].set_visible(False)
    over_time.set_ylabel("relative error")
    seconds = [entry.seconds or 1.0 for entry in entries]
    over_seconds.set(xscale="log", xlim=(min(seconds) / 4, max(seconds) * 4))
    if name:
        title = printable(name)[: 2 * TITLE_CHARACTERS]
        figure.suptitle(title, color=INK, fontweight="bold", parse_math=False)
    figure.legend(frameon=False, ncols=3, loc="outside lower center")
    file = BytesIO()
    figure.savefig(file, format="png", dpi=STILL_DPI)
    return file.getvalue()
