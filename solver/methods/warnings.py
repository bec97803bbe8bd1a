"""What a user must be told of a solve: each way in which it misses the tolerance, and why."""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

from solver.methods.history import Entry, History
from solver.problem import SolverSettings
from solver.transport.step import Transport

# A step with this relative error has lost the solution, unless it is within this share of the
# first saved time of a start or a switch, where rough data are soon smoothed.
LOST, SETTLING = 0.05, 0.05


def cautions(transport: Transport, past: History) -> list[str]:
    """Return what the user should know, however accurate the solve is."""
    walls = transport.walls
    cautions = [
        f"The flow enters through '{walls.names[side]}', which has no boundary condition, so u has "
        f"zero gradient there. Give 'boundary' an entry '{walls.names[side]}' to say what flows in."
        for side in (transport.inflow if None in walls.given else ())
        if walls.given[side] is None
    ]
    empty = [e.plan.time for e in past if e.snapshot and e.snapshot["min"] >= 0]
    if transport.problem.level_set and empty:
        cautions.append(
            f"No region with u < 0 was found at t = {empty[0]:.6g}, so the error there is the RMS "
            "error. Check the sign of 'initial'."
        )
    return cautions


def misses(transport: Transport, past: History, cause: str | None) -> list[str]:
    """Return a warning for each way in which a saved time misses the tolerance."""
    settings = transport.problem.settings
    tolerance, misses = settings.tolerance, []
    times = [entry.plan.time for entry in past]
    errors = [(n, e.snapshot["estimated_error"]) for n, e in enumerate(past) if e.snapshot]
    index, error = max(errors, key=lambda pair: pair[1]["relative"])
    if error["relative"] > tolerance:
        misses.append(
            f"The estimated error at t = {times[index]:.6g} is {error['relative']:.2g}, above the "
            f"tolerance of {tolerance:.2g}. "
            f"{cause or _cause(settings, past.entries[: index + 1], error)}"
        )
    index, error = max(errors, key=lambda pair: pair[1]["narrow_features"] or 0)
    if (error["narrow_features"] or 0) > tolerance and (
        not misses or error["narrow_features"] > 0.05
    ):
        misses.append(
            f"A narrow feature is not resolved at t = {times[index]:.6g}: the error on it is "
            f"{error['narrow_features']:.2g} of the range of u. "
            f"{cause or _cause(settings, past.entries[: index + 1], error)}"
        )
    index, high = max(((n, e.get("range", (0, 0))[1]) for n, e in errors), key=lambda pair: pair[1])
    if high > tolerance and not misses:
        misses.append(
            f"The estimated error at t = {times[index]:.6g} is within the tolerance of "
            f"{tolerance:.2g}, but its sampling noise allows up to {high:.2g}. Ask for a lower "
            "'solver.tolerance' than you need, or raise 'solver.max_seconds'."
        )
    if reckless := [entry.plan.time for entry in past if entry.plan.reckless]:
        setting = "max_seconds" if settings.steps is None else "steps"
        misses.append(
            f"The time step to t = {reckless[0]:.6g} is too long for how quickly the data change "
            f"or pile u up, and the estimates may not show it. Raise 'solver.{setting}'."
        )
    misses += _leaks(transport, past)
    # Paths estimate small errors well. Past a step that lost the solution, they prove nothing.
    settled = SETTLING * min(filter(None, transport.problem.saved_times), default=0.0)
    lost = [
        plan.time
        for plan, state, _ in (past if transport.diffusion is not None else ())
        if not any(0 <= plan.time - t <= settled for t in (0.0, *transport.timing.switches))
        and state.fit.error + (plan.step_error or 0) > max(LOST, 10 * tolerance)
    ]
    if lost and not misses:
        misses.append(
            f"The step to t = {lost[0]:.6g} had a large error, so the estimates after it are "
            "not reliable. Raise 'solver.max_seconds'."
        )
    return misses


def _leaks(transport: Transport, past: History) -> list[str]:
    """Warn if diffusion has stepped over a thin wall."""
    barrier = min(transport.barriers, key=lambda each: each.longest_step, default=None)
    if barrier is None or all(
        b.plan.time - a.plan.time <= barrier.longest_step for a, b in pairwise(past)
    ):
        return []
    name = transport.problem.domain.names[barrier.axis]
    warning = (
        f"A wall or a dip in the diffusion is only {barrier.width:.2g} wide along '{name}'. The "
        "time steps pass over it, so u leaks through, and the estimates do not show that. Widen "
        "it, solve each side alone, or raise 'solver.steps' above "
        f"{transport.problem.end / barrier.longest_step:.2g}."
    )
    return [warning]


def _cause(settings: SolverSettings, steps: Sequence[Entry], error: dict[str, Any]) -> str:
    """Name the main cause of an error, and the setting to change."""
    if error["from_time_steps"] > 0.6 * error["rms"]:
        if settings.steps is None and any(step.plan.hurried for step in steps):
            return "The time budget allowed too few time steps. Raise 'solver.max_seconds'."
        order = ", or set 'solver.diffusion_order' to 2" if settings.diffusion_order == 1 else ""
        count = settings.steps or len(steps) - 1
        return f"The time step is too long. Raise 'solver.steps' above {count}{order}."
    return fit_cause(settings, {step.state.fit.limit for step in steps})


def fit_cause(settings: SolverSettings, limits: Collection[str | None]) -> str:
    """Say why fits that ended at these limits miss the tolerance, and what to change."""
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
