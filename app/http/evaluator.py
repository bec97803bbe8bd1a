"""The helper process behind `app.http.offload`: takes a call and a body, and sends the outcome."""

import gc
import os
import traceback
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle

import torch

from app.queries.context import QueryContext
from solver.errors import InvalidInputError, NslError
from worker.processes import line_to_parent
from worker.store.database import Database

# Lets the API answer at once on a busy machine, yet leaves us a fair part beside a solver.
NICENESS = 5


def serve(line: Connection) -> None:
    settings = line.recv()
    context = QueryContext(settings, Database(settings.database()))
    import_module("app.queries.evaluate")  # now, and not while the first request waits
    torch.set_num_threads(max(1, torch.get_num_threads() // settings.evaluators))
    os.nice(NICENESS)
    # Collecting while a million rows are made would double the time that parsing takes.
    gc.disable()
    gc.freeze()
    while True:
        line.send(_answer(line, context))
        gc.collect()


def _answer(line: Connection, context: QueryContext) -> tuple[type[Exception] | None, object]:
    """The result, or an error's type and the argument that rebuilds it."""
    work, body = line.recv()
    if body is None:
        with os.fdopen(recv_handle(line), "rb") as file:
            file.seek(0)
            body = file.read()
    try:
        return None, work(context, body)
    except InvalidInputError as error:
        return InvalidInputError, error.faults
    except NslError as error:
        return type(error), str(error)
    except Exception:  # noqa: BLE001 (raised again in the API, which logs it)
        return RuntimeError, traceback.format_exc()


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):  # the API has gone
        serve(line_to_parent())
