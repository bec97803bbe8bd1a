"""What is stored of a backward solve, and what its user is warned of."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from solver.budget import Budget
from solver.errors import SolveError
from solver.methods.history import Entry, History, State
from solver.methods.report import LARGER, USELESS, StepReport
from solver.networks.network import Network
from solver.problem import Problem
from solver.solution.files import saved
from solver.steps import Step

# The network of all times aims at this many tolerances. It and the diagonal are warned of beyond.
BETWEEN = 3.0
MORE_TIME = "Raise 'solver.max_seconds' or 'solver.tolerance'."
CAUTIONS = {
    "between": "Between the saved times the estimated error is {:.2g}. If you need such a time to "
    "the tolerance, add it to 'time.save'.",
    "diagonal": "Where all axes are equally far along their ranges, the estimated error is {:.2g}. "
    "Such points are far from the typical ones that the tolerance covers. If you need one, narrow "
    "'domain.interest' around it.",
}


class BackwardReport(StepReport[Network]):
    """`facts` describes the paths. What it leaves out stands as an earlier attempt stored it."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        stored: Sequence[Step],
        facts: Callable[[], dict[str, object]],
    ) -> None:
        super().__init__(problem, budget, stored)
        self._facts, self._earlier = facts, stored[-1].settings["paths"] if stored else {}

    def _paths(self) -> dict[str, Any]:
        return dict(self._earlier | self._facts())

    def _file(self, state: State) -> bytes:
        return saved([(state.time, state.network)])

    def _weights(self, state: State) -> int:
        return state.network.size

    def _cautions(self, past: History) -> list[str]:
        first, allowed = past[0].snapshot or {}, BETWEEN * self._problem.settings.tolerance
        errors = {name: first[name]["relative"] for name in CAUTIONS if name in first}
        return [CAUTIONS[name].format(error) for name, error in errors.items() if error > allowed]

    def _misses(self, past: History) -> list[str]:
        tolerance = self._problem.settings.tolerance
        worst = max(past, key=lambda entry: _error(entry)["range"][1])
        error, at = _error(worst), f"The estimated error at t = {worst.plan.time:.6g} is"
        misses = []
        if error["relative"] > tolerance:
            misses.append(
                f"{at} {error['relative']:.2g}, above the tolerance of {tolerance:.2g}. "
                f"{self._cause(worst)}"
            )
        elif error["range"][1] > tolerance:
            misses.append(
                f"{at} within the tolerance of {tolerance:.2g}, but its sampling noise allows "
                f"up to {error['range'][1]:.2g}. {MORE_TIME}"
            )
        return [*misses, *self._doubts(past)]

    def _doubts(self, past: History) -> Iterator[str]:
        """Warn of errors that no estimate shows."""
        problem, paths, first = self._problem, self._paths(), past[0].snapshot or {}
        for face, share in paths["reached"].items():
            yield (
                f"About {100 * share:.2g} % of the paths reach the face '{face}', which has no "
                "condition, so the problem does not say what they pay. The estimates do not show "
                f"that. Give 'boundary' a 'dirichlet' entry '{face}', or open the axis at that end."
            )
        if paths["too_coarse"]:
            yield (
                "The paths' steps are too long for how quickly the data change in time, and the "
                "estimates may not show it. Raise 'solver.max_seconds', or leave out "
                "'solver.steps'."
            )
        data = [problem.terminal, problem.source, *(c.value for c in problem.conditions)]
        if first["min"] == first["max"] == 0 and any(f and f.constant != 0 for f in data):
            yield (
                "No path paid anything, so u is given as 0. If it is not, it rests on events too "
                "rare to sample. Move 'domain.interest' towards them."
            )

    def _cause(self, entry: Entry) -> str:
        error, settings = _error(entry), self._problem.settings
        if error["from_time_steps"] > 0.6 * error["rms"]:
            mend = "Raise 'solver.steps', or leave it out." if settings.steps else MORE_TIME
            return f"The paths' time step is too long. {mend}"
        if error["from_linearising"] > 0.6 * error["rms"]:
            return f"The iteration on the source's use of u has not settled. {MORE_TIME}"
        if entry.state.fit.limit == "stall":
            fixed = settings.network.layers or settings.network.activation or settings.points
            mend = (
                "Leave out 'solver.network' and 'points'" if fixed else "Narrow 'domain.interest'"
            )
            return f"The network stopped improving. {mend}, or raise 'solver.tolerance'."
        return f"The time budget allowed too few paths or weights. {MORE_TIME}"

    def _settings(self, past: History) -> dict[str, Any]:
        settings, paths, state = self._problem.settings, self._paths(), past[0].state
        head = state.network.head
        return {
            "tolerance": settings.tolerance,
            "max_seconds": settings.max_seconds,
            "method": settings.method,
            "steps": paths["steps"][-1],
            "paths": paths,
            "network": {
                "layers": head.layers,
                "activation": head.activations[-2],
                "inputs": len(state.network.inputs or ()),
                "weights": head.size,
            },
            "optimizer": "natural-gradient",
            "points": state.fit.points,
            "seed": settings.seed,
            "precision": "float64" if state.fit.dtype == torch.float64 else "float32",
            "device": state.network.box.low.device.type,
        }

    def _check_useful(self, past: History) -> None:
        error = _error(past[-1])
        far = error["relative"] > max(USELESS, self._problem.settings.tolerance)
        if far or not math.isfinite(error["rms"]):
            cause = "The source may make u blow up before then: try a shorter 'time.end'. "
            raise SolveError(
                f"At t = {past.time:.6g} the network is no better than 0 (relative error "
                f"{error['relative']:.2g}). {cause * bool(self._problem.nonlinear)}{LARGER}"
            )


def _error(entry: Entry) -> dict[str, Any]:
    assert entry.snapshot is not None
    return dict(entry.snapshot["estimated_error"])
