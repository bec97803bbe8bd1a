"""A finished step as the service stores it, and the way back from there to a resumed solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic

import torch

from solver.budget import Budget
from solver.errors import SolveError
from solver.fitting.training import Fit, Rules
from solver.methods import warnings
from solver.methods.collocation import Collocation
from solver.methods.history import Entry, Held, History, Plan, State
from solver.networks.network import Network
from solver.problem import Problem
from solver.solution.files import saved
from solver.steps import Step

# The fields of a `Plan` that are stored among a step's metrics.
PLANNED = (
    *("step_error", "next_step", "hurried", "reckless"),
    *("time_steps", "time_error", "damping", "level"),
)
# A result is useless if a constant would be this close to it, and this far from the tolerance.
USELESS, FAR = 0.95, 0.1
LARGER = (
    "Raise 'solver.max_seconds'; if 'solver.network', 'points' or 'steps' are given, raise them "
    "or leave them out."
)


class StepReport(ABC, Generic[Held]):
    """Describes steps, with the choices made and the verdict so far."""

    def __init__(self, problem: Problem, budget: Budget, stored: Sequence[Step]) -> None:
        self._problem, self._budget = problem, budget
        self._reported = sum(bool(step.network) for step in stored)
        self._seconds = self._work = stored[-1].seconds if stored else 0.0

    def steps(self, past: History[Held]) -> Iterator[Step]:
        """Yield what is not stored yet. Raises `SolveError` if the latest step is useless."""
        if len(past) > self._reported:
            yield self._step(past)

    def _step(self, past: History[Held]) -> Step:
        (plan, state, snapshot), budget, seconds = past[-1], self._budget, self._budget.elapsed
        self._check_useful(past)
        planned = {name: getattr(plan, name) for name in PLANNED}
        metrics = {
            "residual": state.fit.error,
            **{name: value for name, value in planned.items() if value is not None},
            **({} if state.mass_factor == 1 else {"mass_factor": state.mass_factor}),
            "limited_by": state.fit.limit,
            "iterations": state.fit.iterations,
            "points": state.fit.points,
            "weights": self._weights(state),
            "precision": str(state.fit.dtype).removeprefix("torch."),
            "seconds": seconds - self._seconds,
            "work": budget.spent - self._work,
            "allowance": budget.adjusted,
        }
        self._reported, self._seconds, self._work = len(past), seconds, budget.spent
        misses = self._misses(past)
        return Step(
            index=len(past) - 1,
            time=state.time,
            network=self._file(state),
            anchor=plan.anchor,
            metrics=metrics,
            snapshot=snapshot,
            settings=self._settings(past),
            seconds=seconds,
            warnings=[*self._cautions(past), *misses],
            converged=not misses if state.time == self._problem.end else None,
        )

    @abstractmethod
    def _file(self, state: State[Held]) -> bytes:
        """Return the safetensors file of a state."""

    @abstractmethod
    def _weights(self, state: State[Held]) -> int:
        """Count the weights of a state."""

    @abstractmethod
    def _cautions(self, past: History[Held]) -> list[str]:
        """Say what the user should know, whether or not the tolerance is met."""

    @abstractmethod
    def _misses(self, past: History[Held]) -> list[str]:
        """Warn of each way in which the tolerance is missed. With any, it has not converged."""

    @abstractmethod
    def _settings(self, past: History[Held]) -> dict[str, Any]:
        """Return the solver's settings as they were used."""

    @abstractmethod
    def _check_useful(self, past: History[Held]) -> None:
        """Raise `SolveError` if the latest step is of no use."""


class Report(StepReport[Network]):
    """The report of a solve in a box. A method may add to it."""

    def __init__(self, sampler: Collocation, budget: Budget, stored: Sequence[Step]) -> None:
        super().__init__(sampler.problem, budget, stored)
        self._transport, self._sampling = sampler.transport, sampler.sampling

    def _file(self, state: State) -> bytes:
        return saved([(state.time, state.network)])

    def _weights(self, state: State) -> int:
        return state.network.size

    def _cautions(self, past: History) -> list[str]:
        return warnings.cautions(self._transport, past)

    def _misses(self, past: History) -> list[str]:
        return [*warnings.misses(self._transport, past, self._cause(past)), *self._doubts(past)]

    def _cause(self, past: History) -> str | None:
        """Say why the tolerance is missed, and what to change. By default the fits tell."""
        return None

    def _doubts(self, past: History) -> list[str]:
        """Warn of errors that no estimate shows. With any, the solve has not converged."""
        return []

    def _useless(self, past: History) -> tuple[str, str]:
        """Name what is no better than a constant, and say what to change."""
        return "the network", LARGER

    def _settings(self, past: History) -> dict[str, Any]:
        settings, network, head = self._problem.settings, past.network, past.network.head
        diffuses, fits = self._transport.diffusion is not None, [e.state.fit for e in past]
        fine = any(fit.dtype == torch.float64 for fit in fits)
        return {
            "tolerance": settings.tolerance,
            "max_seconds": settings.max_seconds,
            "method": settings.method,
            "steps": len(past) - 1,
            "targets": "previous" if diffuses else settings.targets or "traced",
            "diffusion_order": settings.diffusion_order or (2 if diffuses else None),
            "direction": settings.direction or "backward",
            "network": {
                "layers": head.layers,
                "activation": "+".join(dict.fromkeys(head.activations[:-1])) or None,
                "residual": head.residual,
                "positive": bool(settings.network.positive),
                "features": "fourier" if network.fourier else "plain",
                "stages": [stage.layers for stage in network.stages],
                "weights": network.size,
            },
            "optimizer": "natural-gradient" if Rules.of(self._problem).natural_gradient else "adam",
            "points": settings.points or max(fit.points for fit in fits),
            "sampling": self._sampling,
            "boundary_enforcement": settings.boundary_enforcement or "weak",
            "seed": settings.seed,
            "precision": settings.precision or ("float64" if fine else "float32"),
            "device": self._transport.box.low.device.type,
        }

    def _check_useful(self, past: History) -> None:
        if (snapshot := past[-1].snapshot) is None:
            return
        problem, error = self._problem, snapshot["estimated_error"]
        flat = error["rms"] > USELESS * snapshot["standard_deviation"] and not problem.level_set
        far = error["relative"] > max(FAR, problem.settings.tolerance)
        if ((flat or error["relative"] > USELESS) and far) or not math.isfinite(error["rms"]):
            subject, mend = self._useless(past)
            raise SolveError(
                f"At t = {past.time:.6g} {subject} is no better than a constant (relative error "
                f"{error['relative']:.2g}). {mend}"
            )


def resumed(step: Step, network: Held) -> Entry[Held]:
    """Read back a step, given the network in its file."""
    metrics = step.metrics
    planned: dict[str, Any] = {name: metrics.get(name) for name in PLANNED}
    fit = Fit(
        network,
        metrics["residual"],
        metrics["iterations"],
        metrics["points"],
        getattr(torch, metrics["precision"]),
        metrics["limited_by"],
    )
    state = State(step.time, network, fit, metrics.get("mass_factor", 1.0))
    return Entry(Plan(step.time, None, step.anchor, **planned), state, step.snapshot)
