"""The limit on the work of one query, whatever it asks and of whichever form."""

from collections.abc import Callable
from typing import TypeVar

from app.documents import refusal
from app.queries.context import QueryContext
from solver.work import LimitError, Meter, counting

T = TypeVar("T")


def within_limit(
    query: Callable[[QueryContext, bytes], T], context: QueryContext, body: bytes
) -> T:
    """The work is counted and not timed, so a busy machine refuses no more than an idle one."""
    seconds = context.settings.max_query_seconds
    try:
        with counting(Meter(limit=seconds)):
            return query(context, body)
    except LimitError:
        raise refusal(
            "",
            f"This takes more than the {seconds:g} s of work that one request may. Ask for fewer "
            "points, times or samples at once, or for a saved time, which costs least.",
        ) from None
