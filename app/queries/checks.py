"""What every query of a solution checks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar

import numpy as np
import torch
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.documents import MAX_FAULTS, pointer_to, refusal
from app.queries.formats.table import Table
from solver.errors import Fault
from solver.problem import Problem
from solver.solution.densities.solution import answered_domain
from solver.solution.evaluation import Array, outside
from solver.solution.quantities import quantities

Model = TypeVar("Model", bound=BaseModel)

# A number that went through decimal text, or was summed from steps, still names a stored one.
ROUNDING = 1e-9


def snap(value: float, stored: Iterable[float]) -> float:
    """The stored number that `value` stands for, or `value` itself if there is none."""
    nearest = min(stored, key=lambda candidate: abs(candidate - value))
    return nearest if math.isclose(nearest, value, rel_tol=ROUNDING) else value


def known_quantity(problem: Problem, name: str | None, pointer: str) -> str:
    """The quantity that a query names. `E` will do where the field has one component."""
    known = quantities(problem)
    components = [each for each in known if each.startswith("E_")]
    if name == "E" and len(components) == 1:
        return components[0]
    if name is None or name in known:
        return name or known[0]
    if len(known) == 1:
        others = "Only several 'fields', 'vlasov-poisson' and 'fokker-planck' give more."
        raise refusal(pointer, f"This problem gives {known[0]} alone. {others} Remove this.")
    raise refusal(pointer, f"There is no such quantity. Use {', '.join(known)}.")


def every_field(problem: Problem, named: str | None, pointer: str) -> list[str]:
    """For an answer with room for several quantities: the one that is named, or else each field."""
    if named is None and problem.fields:
        return quantities(problem)
    return [known_quantity(problem, named, pointer)]


def time_faults(problem: Problem, time: float | None, pointer: str) -> Iterator[Fault]:
    if time and problem.steady:
        yield Fault(pointer, "A steady state is given at time 0 alone. Give 0, or no time.")
    elif time is not None and not 0 <= snap(time, [problem.end]) <= problem.end:
        yield Fault(pointer, f"Give a time from 0 to {problem.end!r}, the solve's end.")


def sound_fields(model: type[Model], document: dict[str, Any], faults: list[Fault]) -> Model:
    """Validate a body. If that fails, keep the fields that are sound, to find their faults too."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        faults += (_field_fault(e, list(model.model_fields)) for e in error.errors()[:MAX_FAULTS])
        spoilt = {e["loc"][0] for e in error.errors() if e["loc"]}
        sound = model.model_fields.keys() & document.keys() - spoilt
        return model.model_construct(**{field: document[field] for field in sound})


def _field_fault(error: ErrorDetails, fields: list[str]) -> Fault:
    pointer = pointer_to(error["loc"])
    if error["type"] == "extra_forbidden":
        return Fault(pointer, unknown("field", str(error["loc"][0]), fields))
    if error["type"] == "missing" and pointer == "/points":
        return Fault(pointer, "Give the points, one row each: [[0.1], [0.2]].")
    return Fault(pointer, f"{error['msg']}.")


def unknown(kind: str, name: str, known: Sequence[str]) -> str:
    if nearest := get_close_matches(name[:100], known, n=1):
        return f"There is no such {kind}. Did you mean '{nearest[0]}'?"
    return f"There is no such {kind}. " + (f"Use {', '.join(known)}." if known else "Remove it.")


def row_faults(
    table: Table, points: Array, problem: Problem, most_times: float = math.inf
) -> Iterator[Fault]:
    """Check the rows of a table, whose `points` (N, columns) have every column."""

    def fault(row: int, reason: str) -> Fault:
        return Fault(f"/points/{row}", f"{table.place(row)} {reason}")

    if not (finite := np.isfinite(table.values)).all():
        for row, column in np.argwhere(~finite)[:MAX_FAULTS].tolist():
            has = f"{table.names[column]} = {table.values[row, column]}"
            yield fault(row, f"has {has}. Give a finite number.")
        return
    for row, reason in outside(answered_domain(problem), torch.from_numpy(points)).items():
        yield fault(row, reason)
    if "t" in table.names:
        times, rows = np.unique(table.values[:, table.names.index("t")], return_index=True)
        if len(times) > most_times:
            yield Fault("/points", f"Send at most {most_times} different times a request.")
            return
        for time, row in zip(times.tolist(), rows.tolist(), strict=True):
            for late in time_faults(problem, time, ""):
                yield fault(row, f"has t = {time!r}. {late.detail}")


def rows_by_time(times: Array | float | None) -> Iterator[tuple[float | None, slice | np.ndarray]]:
    """Each time with its rows. The latest comes first, as it may not have been reached yet."""
    if not isinstance(times, np.ndarray):
        yield times, slice(None)
        return
    order = np.argsort(-times, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
        if len(rows):
            yield float(times[rows[0]]), rows
