"""Answering `verify`: plain Monte Carlo beside the values of a backward problem's network."""

import numpy as np
import torch

from app.documents import refusal
from app.queries.checks import snap
from app.queries.results import Json
from solver.errors import SolveError
from solver.problem import Problem
from solver.solution.evaluation import Array

MAX_VERIFIED_POINTS = 256


def monte_carlo(
    problem: Problem, points: Array, times: Array | float, seconds: float, pointer: str
) -> Json:
    """The members of `MonteCarlo`, with arrays for lists. `pointer` is where it was asked for."""
    from solver.methods.backward.verification import path_means  # few processes ever need it

    if problem.form != "backward":
        raise refusal(pointer, "Only the form 'backward' is a mean over paths. Remove this.")
    if problem.nonlinear:
        detail = "The source uses u, so u is no plain mean over paths. Remove this"
        raise refusal(pointer, f"{detail}, and read the estimated error in the metrics.")
    if len(points) > MAX_VERIFIED_POINTS:
        raise refusal("/points", f"Send at most {MAX_VERIFIED_POINTS} points to be verified.")
    each = [snap(time, [problem.end]) for time in np.broadcast_to(times, len(points)).tolist()]
    try:
        means = path_means(
            problem, torch.tensor(each, dtype=torch.float64), torch.tensor(points), seconds
        )
    except SolveError as error:
        raise refusal(pointer, str(error)) from None
    arrays = {name: getattr(means, name).numpy() for name in ("values", "errors", "bias")}
    return arrays | {"paths": means.paths, "steps": means.steps}
