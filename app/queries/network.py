"""Answering `network`: a saved time as a program."""

from collections.abc import Collection

from app.documents import refusal
from app.queries.checks import every_field, snap
from app.queries.results import Results
from solver.problem import Problem
from solver.solution.export import TooLargeError, as_onnx, as_pt2


def saved_time(time: float, times: Collection[float]) -> float:
    """The saved time that a query names."""
    if (time := snap(time, times)) not in times:
        raise refusal(
            "/query/time",
            f"No network is saved at {time!r}. The saved times are "
            f"{', '.join(map(repr, sorted(times)))}; list others in the problem's time.save.",
        )
    return time


def check_exportable(problem: Problem, kind: str) -> None:
    if problem.settings.method == "grid" and kind != "safetensors":
        raise refusal(
            "/query/format",
            f"This job's solution is a grid, which has no {kind} form. Ask for "
            "safetensors, or for a slice of it from 'field'.",
        )


def program_file(results: Results, time: float, kind: str) -> bytes:
    """Every field at a saved time, as `onnx` or `pt2`."""
    check_exportable(results.problem, kind)
    fields = [results.at(time, name) for name in every_field(results.problem, None, "")]
    try:
        return as_onnx(*fields) if kind == "onnx" else as_pt2(*fields)
    except TooLargeError as error:
        advice = "Ask for safetensors, or solve with 'solver.boundary_enforcement' set to weak."
        raise refusal("/query/format", f"{error} {advice}") from None
