"""The three ways in which a step finds its network. All fit the same kind of target."""

import math
import time
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol

import torch

from solver.fitting.training import Fit
from solver.methods.affine import exact_stage, warm_starts, with_stage
from solver.methods.budget import MARGIN
from solver.methods.heads import HeadFit, Task
from solver.methods.mass import Mass
from solver.methods.run import Run
from solver.methods.schedule import Strain, even_times
from solver.methods.stages import Stages
from solver.methods.step_control import StepControl, Stride
from solver.networks.network import Network
from solver.tensors import affine_fit, weighted_rms, weighted_std

# A saved time is fitted to this share of the tolerance, which leaves room for sampling error.
GOAL = 0.6
# With stages, the first head and all stages together have these shares of it.
HEAD_GOAL, STAGES_GOAL = 0.35, 0.5
# A traced step that is not saved only supplies the next one's starting weights.
LOOSE_GOAL, LOOSE_EFFORT = 10, 0.25
# The strain of one stage, and of one step that refits the head.
STAGE_STRAIN, STEP_STRAIN = 0.5, 1.0
MAX_STAGES, MAX_STEPS = 64, 24
SECONDS_PER_STAGE = 0.5
SURVEY_POINTS = 2048


@dataclass(frozen=True)
class Outcome:
    """A step's network. `anchor` says that it was fitted to the tolerance."""

    time: float
    network: Network
    fit: Fit
    anchor: bool = True
    metrics: dict[str, float | bool] = field(default_factory=dict)
    mend: Task | None = None
    """What to refit if the tolerance is missed. Only a target that is the truth can mend that."""


class Stepper(Protocol):
    """Fits the initial condition, and then each step after the run's latest."""

    def first(self) -> Outcome:
        """Fit the initial condition."""

    def next(self) -> Outcome:
        """Take one step."""


def stepper_for(run: Run) -> Stepper:
    """Choose how to step, from the equation and the user's settings."""
    if run.transport.diffusion is not None:
        return Diffusing(run)
    network, carried = run.settings.network, _survey(run)
    ends = run.problem.saved_times[1:]
    affine = all(exact_stage(run, 0.0, t) for t in (*ends[-3:], 0.382 * ends[-1]))
    if carried and (affine or (network.layers is None and network.residual is not False)):
        return Carrying(run, affine)
    return Refitting(run, affine)


def _survey(run: Run) -> bool:
    """Tell whether u is its initial values moved about, up to a factor and an offset.

    On the way it finds how much u varies at the saved times, which sets the tolerance's scale.
    """
    transport, walls = run.transport, run.transport.walls
    if not transport.reacts and not walls.dirichlet[transport.timing.inflow].any():
        return True
    sample = run.sampler.uniform(SURVEY_POINTS, run.rng)
    points, ends, carried = sample.points, run.problem.saved_times[1:], True
    for t in {*ends[:: math.ceil(len(ends) / 4)], ends[-1]}:
        if run.sampler.hotspots is not None:
            points = torch.cat(
                [sample.points, transport.carried(run.sampler.hotspots, 0.0, t, run.rng)]
            )
        values, even = (
            transport.step(transport.initial, 0.0, t)(points),
            torch.ones_like(points[:, 0]),
        )
        feet = transport.motion.trace(points, t, 0.0, torch.zeros_like(walls.dirichlet)).points
        moved = transport.initial(walls.confined(feet)).nan_to_num(0.0)
        slope, offset = affine_fit(moved[:, None], values[:, None], even)[0]
        missed = weighted_rms(values - slope * moved - offset, even)
        carried &= missed <= 0.1 * run.settings.tolerance * weighted_std(values, even)
        if run.sampler.hotspots is None:
            deviation = weighted_std(values[:SURVEY_POINTS], sample.weights)
            run.deviation = max(
                run.deviation, 0.9 * deviation if deviation > 1e-12 * values.abs().max() else 0
            )
    return carried


def _initial(run: Run, goal: float, share: float, periodic_features: bool = False) -> Outcome:
    goal *= run.settings.tolerance
    task = Task(
        0.0, run.transport.initial, goal, run.deadline(share), periodic_features=periodic_features
    )
    return Outcome(0.0, *HeadFit(run, task, []).fitted(), mend=task)


def _stage_strain(run: Run) -> float:
    """A looser tolerance lets each stage learn a longer step."""
    factor = (run.settings.tolerance / 1e-3) ** 0.33
    return STAGE_STRAIN * min(max(float(factor), 1.0), 2.0)


def _planned(run: Run, strain: Strain, per_step: float) -> list[float]:
    """Return the ends of the steps: those that the user asked for, or pieces of equal strain."""
    saved = run.problem.saved_times
    if run.settings.steps is not None:
        return even_times(saved, run.settings.steps)
    return [t for a, b in pairwise(saved) for t in strain.cuts(a, b, per_step)]


class Refitting:
    """Without diffusion: each step refits the head, from an affine warm start."""

    def __init__(self, run: Run, affine: bool) -> None:
        self._run, self._affine, strain = run, affine, Strain(run)
        self._traced = run.settings.targets != "previous"
        total = strain.between(0, run.problem.end)
        self._times = _planned(run, strain, max(STEP_STRAIN, total / MAX_STEPS))
        self._goal = GOAL if self._traced else GOAL / math.sqrt(len(self._times) + 1)

    def _effort(self, t: float) -> float:
        return LOOSE_EFFORT if self._traced and t not in self._run.problem.saved_times else 1.0

    def first(self) -> Outcome:
        """Fit the initial condition."""
        share = 1 / (1 + sum(map(self._effort, self._times)))
        return _initial(self._run, self._goal, max(share, 0.2), not self._affine)

    def next(self) -> Outcome:
        """Take one step."""
        run, start = self._run, self._run.time
        ahead = [t for t in self._times if t > start]
        stop, effort = ahead[0], self._effort(ahead[0])
        deadline = run.deadline(effort / sum(map(self._effort, ahead)))
        run.move_on(stop)
        goal = run.settings.tolerance * (self._goal if effort == 1 else LOOSE_GOAL)
        task = Task(stop, run.target(stop), goal, deadline, periodic_features=not self._affine)
        starts = warm_starts(run, run.networks[-1], start, stop)
        network, fit = HeadFit(run, task, starts).fitted()
        return Outcome(stop, network, fit, anchor=effort == 1, mend=task if self._traced else None)


class Carrying:
    """When u is only moved about: each step puts stages in front of the previous network."""

    def __init__(self, run: Run, affine: bool) -> None:
        self._run, self._strain = run, Strain(run)
        self._traced = run.settings.targets != "previous"
        saved = run.problem.saved_times
        # Where the flow has undone itself, a traced target is the initial network again.
        self._shortcuts = {
            t: stage
            for t in (saved[1:] if self._traced and not affine else ())
            if (stage := exact_stage(run, 0.0, t)) is not None
        }
        intervals = [(a, b) for a, b in pairwise(saved) if b not in self._shortcuts]
        if run.settings.steps is not None:
            intervals = [(0.0, saved[-1])]
        total = 0.0 if affine else sum(self._strain.between(a, b) for a, b in intervals)
        most = min(MAX_STAGES, max(4.0, run.settings.max_seconds / SECONDS_PER_STAGE))
        self._per_stage = math.inf if affine else max(_stage_strain(run), total / most)
        self._times = _planned(run, self._strain, self._per_stage)
        if run.settings.steps is None:
            self._times = [
                t for t in self._times if t in saved or any(a < t < b for a, b in intervals)
            ]
        pairs = pairwise([0.0, *self._times])
        self._cuts = [
            t
            for a, b in pairs
            if not affine and b not in self._shortcuts
            for t in self._strain.cuts(a, b, self._per_stage)
        ]
        self._stages = Stages(run) if self._cuts else None

    def first(self) -> Outcome:
        """Fit the initial condition."""
        if self._cuts:
            return _initial(self._run, HEAD_GOAL, max(0.25, 1 / (1 + len(self._cuts))))
        return _initial(self._run, GOAL, 0.9)

    def next(self) -> Outcome:
        """Take one step."""
        run, start = self._run, self._run.time
        ahead = [t for t in self._times if t > start]
        stop, network = ahead[0], run.networks[-1]
        run.move_on(stop)
        fits: list[Fit] = []
        if stop in self._shortcuts:
            network = replace(run.networks[0], stages=(self._shortcuts[stop],))
        elif self._stages is None:
            stage = exact_stage(run, start, stop)
            network = with_stage(run, network, stage) if stage else network
        elif network.scale:
            network, fits = self._staged(self._stages, network, start, stop)

        saved = stop in run.problem.saved_times
        if self._traced and (fits or self._stages is None) and not saved:
            return Outcome(stop, network, joined([Fit(network.head, 0.0), *fits]), anchor=False)
        share = 1 / len(ahead) if self._cuts else 2 / (1 + len(ahead))
        deadline = run.deadline(share, plan=not fits)
        task = Task(stop, run.target(stop), GOAL * run.settings.tolerance, deadline)
        if self._traced and not run.transport.reacts and network.scale:
            return Outcome(stop, network, joined([Fit(network.head, 0.0), *fits]), saved, mend=task)
        # The head cannot mend what the stages missed, so only another kind of error refits it.
        enough = 3 * math.hypot(*(fit.error for fit in fits))
        goal = task.goal if self._traced else task.goal / math.sqrt(len(self._times))
        network, fit = HeadFit(
            run, replace(task, goal=goal, keep=max(goal, enough)), [network]
        ).fitted()
        return Outcome(stop, network, joined([*fits, fit]), mend=task if self._traced else None)

    def _staged(
        self, stages: Stages, network: Network, start: float, stop: float
    ) -> tuple[Network, list[Fit]]:
        run, fits = self._run, []
        goal = STAGES_GOAL * run.settings.tolerance / math.sqrt(len(self._cuts))
        ahead = [t for t in self._cuts if t > start]
        for done, cut in enumerate(t for t in ahead if t <= stop):
            # The first stage starts from nothing, and the others from the one before.
            effort = 1.2 if network.stages else 2.5
            deadline = run.deadline(effort / (effort + len(ahead) - done - 0.7))
            network, fit = stages.extended(network, start, cut, goal, deadline)
            fits.append(fit)
            start = cut
        return network, fits


def joined(fits: list[Fit]) -> Fit:
    """Sum up the fits of one step."""
    return replace(
        fits[-1],
        iterations=sum(fit.iterations for fit in fits),
        points=max(fit.points for fit in fits),
        dtype=torch.float64 if any(fit.dtype == torch.float64 for fit in fits) else torch.float32,
        limit=next((fit.limit for fit in fits if fit.limit), None),
    )


class Diffusing:
    """With diffusion: each step refits the head to the mean of the previous network at its feet."""

    # No more than about this many fits' errors are alive at one time.
    REMEMBERED = 32

    def __init__(self, run: Run) -> None:
        self._run, steps = run, run.settings.steps
        self._times = None if steps is None else even_times(run.problem.saved_times, steps)
        self._affine = exact_stage(run, 0.0, 0.382 * run.problem.end) is not None
        self._control, self._mass = StepControl(run, self._affine), Mass(run)

    def first(self) -> Outcome:
        """Fit the initial condition."""
        return _initial(self._run, GOAL / 1.5, 0.3, not self._affine)

    def next(self) -> Outcome:
        """Take one step."""
        run, start, started = self._run, self._run.time, time.monotonic()
        metrics: dict[str, float | bool] = {}
        if self._times is None:
            stride = self._control.next()
            metrics = {
                "step_error": stride.error,
                "next_step": stride.next,
                "hurried": stride.hurried,
            }
        else:
            ahead = [t for t in self._times if t > start]
            stride = Stride(ahead[0], len(ahead))
        stop, saved = stride.stop, stride.stop in run.problem.saved_times
        deadline = run.deadline(self._share(stride))
        if run.budget.spent < (1 - MARGIN / 2) * run.budget.seconds:
            # A step with no training at all would spoil every step after it.
            deadline = max(deadline, time.monotonic() + self._control.usual_cost())
        run.move_on(stop)
        # The fits' errors add up a little less than independent ones, as diffusion smooths them.
        count = min(len(run.steps) + stride.remaining, self.REMEMBERED)
        goal = GOAL * run.settings.tolerance / count**0.4
        goal = goal if saved else max(goal, stride.error / 2)
        # Without training, the same error comes back at every step, and adds up in full.
        keep = GOAL * run.settings.tolerance / (len(run.steps) + stride.remaining) / 2
        task = Task(
            stop,
            run.target(stop),
            goal,
            deadline,
            keep,
            polish=True,
            periodic_features=not self._affine,
        )
        fitting = HeadFit(run, task, warm_starts(run, run.networks[-1], start, stop))
        prepared = time.monotonic()
        network, fit = fitting.fitted()
        self._control.note_cost(prepared - started, time.monotonic() - prepared)
        if (factor := self._mass.factor(network.in_precision(run.dtype))) != 1:
            network = replace(network, offset=network.offset * factor, scale=network.scale * factor)
            metrics["mass_factor"] = factor
        return Outcome(stop, network, fit, metrics=metrics)

    def _share(self, stride: Stride) -> float:
        """Return a step's share of the time left. Early steps, whose data are roughest, get more."""
        early = max(1.5, 6 - len(self._run.steps) / 4) if self._times is None else 1.5
        return early / (stride.remaining + early - 1)
