"""What is stored of a density's solve, and what its user is warned of."""

from collections.abc import Sequence
from typing import Any

import torch

from solver.budget import Budget
from solver.densities.density import Density
from solver.errors import SolveError
from solver.methods.history import Entry, History, State
from solver.methods.report import USELESS, StepReport
from solver.problem import Problem
from solver.solution.density_files import saved_densities
from solver.steps import Step

MORE_TIME = "Raise 'solver.max_seconds' or 'solver.tolerance'."


def sharp_edges(smoothing: float) -> list[str]:
    """Warn of the time that the noise is given to smooth them, if there is one."""
    caution = (
        f"The initial density has sharp edges. Between t = 0 and t = {smoothing:.3g} the answer is "
        "that of the later time. To get an earlier one, add it to 'time.save'."
    )
    return [caution] if smoothing else []


def heavy_tails(unseen: float) -> list[str]:
    """Warn of the share of the initial mass that no particle stands for, if there is one."""
    caution = (
        f"'initial' has heavy tails, or peaks that were not found: {unseen:.2g} of its mass is not "
        "followed, and counts as error. Make the tails fall faster, or write the peaks as a sum."
    )
    return [caution] if unseen else []


class DensityReport(StepReport[Density]):
    """`scheme` names the way in which the density is carried."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        stored: Sequence[Step],
        scheme: str,
        cautions: Sequence[str] = (),
    ) -> None:
        super().__init__(problem, budget, stored)
        self._scheme, self._own_cautions = scheme, cautions

    def _file(self, state: State[Density]) -> bytes:
        return saved_densities([state.network])

    def _weights(self, state: State[Density]) -> int:
        return state.network.size

    def _cautions(self, past: History[Density]) -> list[str]:
        cautions, error = list(self._own_cautions), _error(past[0])["relative"]
        if not self._problem.steady and error > self._problem.settings.tolerance:
            cautions.append(
                f"The stored network of time 0 has an error of {error:.2g}. Queries at that time "
                "use 'initial' itself, and the estimates of later times allow for this."
            )
        return cautions

    def _misses(self, past: History[Density]) -> list[str]:
        tolerance = self._problem.settings.tolerance
        if not (judged := self._judged(past)):
            return []
        worst = max(judged, key=lambda entry: _error(entry)["range"][1])
        error, at = _error(worst), f"The estimated error at t = {worst.plan.time:.6g} is"
        if error["relative"] > tolerance:
            size = f"{error['relative']:.2g}, above the tolerance of {tolerance:.2g}"
        elif error["range"][1] > tolerance:
            size = (
                f"within the tolerance, but its sampling noise allows up to {error['range'][1]:.2g}"
            )
        else:
            return []
        return [f"{at} {size}. {self._cause(past, worst)}"]

    def _judged(self, past: History[Density]) -> list[Entry[Density]]:
        """Return the saved times at which a network gives the answers."""
        return [e for e in past if e.snapshot and (e.plan.time or self._problem.steady)]

    def _cause(self, past: History[Density], worst: Entry[Density]) -> str:
        settings = self._problem.settings
        limits = {entry.state.fit.limit for entry in past if entry.plan.time <= worst.plan.time}
        if settings.network.layers or settings.points or settings.steps:
            return "Leave out 'solver.network', 'points' and 'steps', or raise them."
        if "time" in limits:
            return f"The time budget cut the fits short. {MORE_TIME}"
        if self._problem.spec.parameters:
            mend = "Narrow the parameters' ranges"
        else:
            mend = "Try another 'solver.seed'" if self._problem.steady else "End the solve sooner"
        return f"The fits stopped improving. {mend}, or raise 'solver.tolerance'."

    def _settings(self, past: History[Density]) -> dict[str, Any]:
        settings, state = self._problem.settings, past[-1].state
        units = state.network.head.units if state.network.head else ()
        return {
            "tolerance": settings.tolerance,
            "max_seconds": settings.max_seconds,
            "method": settings.method,
            "scheme": self._scheme,
            "steps": len(past) - 1,
            "network": {
                "units": [[each.kind, len(each.weights)] for each in units],
                "weights": state.network.size,
            },
            "points": max(entry.state.fit.points for entry in past),
            "seed": settings.seed,
            "precision": "float64" if state.fit.dtype == torch.float64 else "float32",
            "device": state.network.frame.coefficients.device.type,
        }

    def _check_useful(self, past: History[Density]) -> None:
        if not any(entry is past[-1] for entry in self._judged(past)):
            return
        if not (error := _error(past[-1])["relative"]) < max(
            USELESS, self._problem.settings.tolerance
        ):
            raise SolveError(
                f"At t = {past.time:.6g} the network is no better than 0 (relative error "
                f"{error:.2g}). {self._cause(past, past[-1])}"
            )


def _error(entry: Entry[Density]) -> dict[str, Any]:
    assert entry.snapshot is not None
    return dict(entry.snapshot["estimated_error"])
