"""A finished step as the service stores it, with the choices made and the verdict so far."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from solver.methods.run import Run
from solver.methods.steppers import Outcome
from solver.networks.network import Network
from solver.solution.files import saved
from solver.steps import Step

# A step with this relative error has lost the solution, unless it is within this share of the
# first saved time of a start or a switch, where rough data are soon smoothed.
LOST, SETTLING = 0.05, 0.05


def reported(run: Run, outcome: Outcome, measures: dict[str, Any] | None) -> Step:
    """Describe a step, with its snapshot if its time is saved."""
    t, network, fit = outcome.time, outcome.network, outcome.fit
    metrics = {
        "residual": fit.error,
        **outcome.metrics,
        "limited_by": fit.limit,
        "iterations": fit.iterations,
        "points": fit.points,
        "weights": network.size,
        "precision": str(fit.dtype).removeprefix("torch."),
        "seconds": run.budget.spent - (run.steps[-1].seconds if run.steps else 0.0),
    }
    content = saved([(t, network)])
    step = Step(len(run.steps), t, content, outcome.anchor, metrics, measures, {}, run.budget.spent)
    steps = [*run.steps, step]
    misses = [*_misses(run, steps, outcome.cause), *outcome.doubts]
    return replace(
        step,
        settings=_settings(run, network, steps) | outcome.settings,
        warnings=[*_cautions(run, steps), *misses],
        converged=not misses if t == run.problem.end else None,
    )


def _settings(run: Run, network: Network, steps: Sequence[Step]) -> dict[str, Any]:
    """Return the solver's settings as they were used."""
    settings, head, diffuses = run.settings, network.head, run.transport.diffusion is not None
    fine = any(step.metrics["precision"] == "float64" for step in steps)
    return {
        "tolerance": settings.tolerance,
        "max_seconds": settings.max_seconds,
        "method": settings.method,
        "steps": len(steps) - 1,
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
        "optimizer": "natural-gradient" if run.rules.natural_gradient else "adam",
        "points": settings.points or max(step.metrics["points"] for step in steps),
        "sampling": run.sampling,
        "boundary_enforcement": settings.boundary_enforcement or "weak",
        "seed": settings.seed,
        "precision": settings.precision or ("float64" if fine else "float32"),
        "device": run.box.low.device.type,
    }


def _cautions(run: Run, steps: Sequence[Step]) -> list[str]:
    """Return what the user should know, however accurate the solve is."""
    walls = run.transport.walls
    cautions = [
        f"The flow enters through '{walls.names[side]}', which has no boundary condition, so u has "
        f"zero gradient there. Give 'boundary' an entry '{walls.names[side]}' to say what flows in."
        for side in (run.transport.inflow if None in walls.given else ())
        if walls.given[side] is None
    ]
    empty = [s.time for s in steps if s.snapshot and s.snapshot["min"] >= 0]
    if run.problem.level_set and empty:
        cautions.append(
            f"No region with u < 0 was found at t = {empty[0]:.6g}, so the error there is the RMS "
            "error. Check the sign of 'initial'."
        )
    return cautions


def _misses(run: Run, steps: Sequence[Step], cause: str | None) -> list[str]:
    """Return a warning for each way in which a saved time misses the tolerance."""
    tolerance, misses = run.settings.tolerance, []
    errors = [(step, step.snapshot["estimated_error"]) for step in steps if step.snapshot]
    step, error = max(errors, key=lambda pair: pair[1]["relative"])
    if error["relative"] > tolerance:
        misses.append(
            f"The estimated error at t = {step.time:.6g} is {error['relative']:.2g}, above the "
            f"tolerance of {tolerance:.2g}. "
            f"{cause or _cause(run, steps[: step.index + 1], error)}"
        )
    step, error = max(errors, key=lambda pair: pair[1]["narrow_features"] or 0)
    if (error["narrow_features"] or 0) > tolerance and (
        not misses or error["narrow_features"] > 0.05
    ):
        misses.append(
            f"A narrow feature is not resolved at t = {step.time:.6g}: the error on it is "
            f"{error['narrow_features']:.2g} of the range of u. "
            f"{cause or _cause(run, steps[: step.index + 1], error)}"
        )
    if reckless := [step.time for step in steps if step.metrics.get("reckless")]:
        setting = "max_seconds" if run.settings.steps is None else "steps"
        misses.append(
            f"The time step to t = {reckless[0]:.6g} is too long for how quickly the data change "
            f"or pile u up, and the estimates may not show it. Raise 'solver.{setting}'."
        )
    misses += _leaks(run, steps)
    # Paths estimate small errors well. Past a step that lost the solution, they prove nothing.
    settled = SETTLING * min(t for t in run.problem.saved_times if t)
    lost = [
        step
        for step in steps
        if run.transport.diffusion is not None
        and not any(0 <= step.time - t <= settled for t in (0.0, *run.transport.timing.switches))
        and step.metrics["residual"] + step.metrics.get("step_error", 0) > max(LOST, 10 * tolerance)
    ]
    if lost and not misses:
        misses.append(
            f"The step to t = {lost[0].time:.6g} had a large error, so the estimates after it are "
            "not reliable. Raise 'solver.max_seconds'."
        )
    return misses


def _leaks(run: Run, steps: Sequence[Step]) -> list[str]:
    """Warn if diffusion has stepped over a thin wall."""
    barrier = min(run.transport.barriers, key=lambda each: each.longest_step, default=None)
    if barrier is None or all(b.time - a.time <= barrier.longest_step for a, b in pairwise(steps)):
        return []
    warning = (
        f"A wall or a dip in the diffusion is only {barrier.width:.2g} wide along "
        f"'{run.problem.domain.names[barrier.axis]}'. The time steps pass over it, so u leaks "
        "through, and the estimates do not show that. Widen it, solve each side alone, or raise "
        f"'solver.steps' above {run.problem.end / barrier.longest_step:.2g}."
    )
    return [warning]


def _cause(run: Run, steps: Sequence[Step], error: dict[str, Any]) -> str:
    """Name the main cause of an error, and the setting to change."""
    settings = run.settings
    if error["from_time_steps"] > 0.6 * error["rms"]:
        if settings.steps is None and any(step.metrics.get("hurried") for step in steps):
            return "The time budget allowed too few time steps. Raise 'solver.max_seconds'."
        order = ", or set 'solver.diffusion_order' to 2" if settings.diffusion_order == 1 else ""
        count = settings.steps or len(steps) - 1
        return f"The time step is too long. Raise 'solver.steps' above {count}{order}."
    limits = {step.metrics["limited_by"] for step in steps}
    fixed = {
        "network.layers": settings.network.layers,
        "network.activation": settings.network.activation,
        "points": settings.points,
        "sampling": settings.sampling == "uniform",
        "precision": settings.precision == "float32",
        "optimizer": settings.optimizer == "adam",
    }
    names = " and ".join(f"'solver.{name}'" for name, value in fixed.items() if value)
    if "time" in limits:
        other = f", or leave out {names}" if names else ""
        return f"The time budget ran out. Raise 'solver.max_seconds' or 'solver.tolerance'{other}."
    if "stall" in limits:
        mend = f"Leave out {names}" if names else "Smooth the data"
        return (
            "The fit stalled on a feature that it cannot resolve, such as a jump or a thin layer. "
            f"{mend}, or raise 'solver.tolerance'."
        )
    return (
        "Each fit met its goal, but their errors added up to more. Ask for a lower "
        "'solver.tolerance' than you need"
        + (", or fewer 'solver.steps'." if settings.steps else ".")
    )
