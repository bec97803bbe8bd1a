"""A solve's progress, as a bar in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console

from app.progress import Bar, stage, terminal_bar
from solver.steps import Progress

# Each update of a notebook is a message to the browser.
NOTEBOOK_INTERVAL_SECONDS = 0.2


@contextmanager
def shown_progress(wanted: bool) -> Iterator[Callable[[Progress], None]]:
    """Yield the function that shows progress. It does nothing where no one is watching."""
    bar: AbstractContextManager[Bar] = nullcontext(lambda fraction, words: None)
    if wanted and _in_notebook():
        bar = _notebook_bar()
    elif wanted and sys.stderr is not None and sys.stderr.isatty():
        bar = terminal_bar(Console(stderr=True))
    with bar as show:
        yield lambda now: show(now.fraction, stage(now.time, now.eta_seconds))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _notebook_bar() -> Iterator[Bar]:
    """Plain HTML, because rich's bar would need the notebook to have widgets installed."""
    from IPython.display import display

    def content(fraction: float, words: str) -> dict[str, str]:
        text = f"{fraction:.0%} {words}"
        return {"text/plain": text, "text/html": f'<progress value="{fraction}"></progress> {text}'}

    output, shown_at = display(content(0, "starting"), raw=True, display_id=True), 0.0

    def show(fraction: float, words: str) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= NOTEBOOK_INTERVAL_SECONDS:
            shown_at = time.monotonic()
            output.update(content(fraction, words), raw=True)

    try:
        yield show
    finally:
        output.update({"text/plain": "", "text/html": ""}, raw=True)
