"""Answering `network`: a job's networks as files."""

from app.documents import refusal
from app.queries.checks import NotReachedError, stored_solution
from app.queries.context import QueryContext
from app.queries.schemas import NetworkChoice
from app.queries.stored import snap, stored_problem
from solver.solution import bundle
from solver.solution.export import TooLargeError, as_onnx, as_pt2
from worker.store import results


def network_file(context: QueryContext, _: bytes, *, job_id: str, wanted: NetworkChoice) -> bytes:
    """Without a time, safetensors holds every saved time and a program holds the end."""
    problem = stored_problem(context.database, job_id)
    if problem.settings.method == "grid" and wanted.format != "safetensors":
        raise refusal(
            "/query/format",
            f"This job's solution is a grid, which has no {wanted.format} form. Ask for "
            "safetensors, or for a slice of it from 'field'.",
        )
    saved = results.anchors(context.database, job_id, saved_only=True)
    times = {*problem.saved_times, *saved}
    if (time := snap(problem.end if wanted.time is None else wanted.time, times)) not in times:
        raise refusal(
            "/query/time",
            f"No network is saved at {time!r}. The saved times are "
            f"{', '.join(map(repr, sorted(times)))}; list others in the problem's time.save.",
        )
    if time not in saved:
        raise NotReachedError(f"The times saved so far are {', '.join(map(repr, saved))}.")
    if wanted.format == "safetensors":
        indices = list(saved.values()) if wanted.time is None else [saved[time]]
        return bundle(problem, results.networks(context.database, job_id, indices))
    export = as_onnx if wanted.format == "onnx" else as_pt2
    try:
        return export(stored_solution(context.database, job_id, time))
    except TooLargeError as error:
        advice = "Ask for safetensors, or solve with 'solver.boundary_enforcement' set to weak."
        raise refusal("/query/format", f"{error} {advice}") from None
