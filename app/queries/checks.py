"""What every query of a solution checks, and the solution that it is answered from."""

import math
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.documents import MAX_FAULTS, pointer_to, refusal
from app.queries.stored import snap, stored_problem
from solver.errors import Fault, NslError
from solver.problem import Domain, Problem
from solver.solution import Solution
from solver.solution.quantities import quantities
from worker.store import results
from worker.store.database import Database

Model = TypeVar("Model", bound=BaseModel)


class NotReachedError(NslError):
    """The solve has stored nothing as late as the time that was asked for."""


def stored_solution(
    database: Database, job_id: str, time: float | None, quantity: str = "u"
) -> Solution:
    """The solution at a time from 0 to the end, which is the default."""
    problem = stored_problem(database, job_id)
    anchors = results.anchors(database, job_id)
    time = snap(problem.end if time is None else time, [*anchors, problem.end])
    if time > (reached := max(anchors)):
        raise NotReachedError(f"Times up to {reached!r} can be queried already.")
    index = max(index for stored, index in anchors.items() if stored <= time)
    [(network_time, network)] = results.networks(database, job_id, [index])
    return Solution.of(problem, network, network_time, time, quantity)


def known_quantity(problem: Problem, name: str | None, pointer: str) -> str:
    """The quantity that a query names. `E` will do where the field has one component."""
    known = quantities(problem)
    components = [each for each in known if each.startswith("E_")]
    if name == "E" and len(components) == 1:
        return components[0]
    if name is None or name in known:
        return name or "u"
    if len(known) == 1:
        raise refusal(pointer, "Only the form 'vlasov-poisson' gives more than u. Remove this.")
    raise refusal(pointer, f"There is no such quantity. Use {', '.join(known)}.")


def time_faults(problem: Problem, time: float | None, pointer: str) -> Iterator[Fault]:
    if time is not None and not 0 <= snap(time, [problem.end]) <= problem.end:
        yield Fault(pointer, f"Give a time from 0 to {problem.end!r}, the solve's end.")


def range_fault(domain: Domain, name: str, value: float) -> str | None:
    """What is wrong with this value of a column, if anything."""
    column = domain.names.index(name)
    low, high = domain.low[column], domain.high[column]
    if domain.periodic[column] or low <= snap(value, (low, high)) <= high:
        return None
    return f"The solve covers {name} from {low!r} to {high!r}. Keep to that."


def parameter_faults(
    domain: Domain, values: dict[str, float], *, every: bool = True
) -> Iterator[Fault]:
    """Check a body's `parameters`. With `every`, none may be left out."""
    names = domain.names[domain.dimension :]
    if every and (missing := [name for name in names if name not in values]):
        yield Fault("/parameters", f"Give a value for {', '.join(missing)} too.")
    for name, value in values.items():
        known = name in names
        detail = range_fault(domain, name, value) if known else unknown("parameter", name, names)
        if detail is not None:
            yield Fault(pointer_to(["parameters", name]), detail)


def fixed_columns(entries: list[str], domain: Domain, faults: list[Fault]) -> dict[str, float]:
    """Read a query's `at=NAME:VALUE`."""
    at: dict[str, float] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition(":"))
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            value = math.nan
        detail: str | None
        if not math.isfinite(value):
            detail = f"Write '{entry[:40]}' as NAME:VALUE, such as {domain.names[-1]}:0.5."
        elif name not in domain.names:
            detail = unknown(f"column as '{name[:40]}'", name, domain.names)
        elif name in at:
            detail = f"{name} is given twice. Keep one."
        else:
            at[name], detail = value, range_fault(domain, name, value)
        if detail is not None:
            faults.append(Fault("/query/at", detail))
    return at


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
