"""How far a solve has come, in words and as a bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

Bar = Callable[[float, str], None]
"""Shows a fraction from 0 to 1, with some words."""


@contextmanager
def terminal_bar(console: Console) -> Iterator[Bar]:
    """A bar that is wiped away at the end."""
    text = TextColumn("{task.description}", markup=False)
    with Progress(BarColumn(), TaskProgressColumn(), text, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda fraction, words: bar.update(task, completed=fraction, description=words)


def stage(time: float, seconds_left: float | None) -> str:
    left = "" if seconds_left is None else f", about {duration(seconds_left)} left"
    return f"t = {time:.4g}{left}"


def duration(seconds: float) -> str:
    if seconds >= 90:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
