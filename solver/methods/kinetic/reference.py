"""The field of the whole run, from traced values of u, with what is known of its error."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solver.budget import Allowance, Budget
from solver.errors import SolveError
from solver.methods.collocation import Collocation
from solver.methods.schedule import even_times
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.levels import STEP, Levels, Resolutions
from solver.plasma.markers import Marking
from solver.plasma.poisson import PotentialNetwork
from solver.plasma.refinement import FieldRefinement, Goals
from solver.plasma.survey import Survey, surveyed
from solver.problem import Problem
from solver.sampling.sampler import Sample
from solver.solution.attachments import Attachments

# The field's errors may take these shares of the tolerance: in u, where the fits need the rest,
# and in E itself.
U_GOAL, FIELD_GOAL = 0.6, 0.8
# Once a plasma is chaotic its field converges slowly, and is the better use of time. With
# `previous` targets it is only compared with.
TIME_SHARE, COMPARISON_TIME_SHARE = 0.6, 0.25
# A potential network may take this share of the time, and miss by this share of the tolerance.
POTENTIAL_TIME_SHARE, POTENTIAL_GOAL = 0.3, 0.05
# The coarsest step, in radians of the quickest oscillation.
RADIANS = 0.4
# A density that varies by this share of itself does so by rounding alone.
ROUNDING = 1e-9
# Saved times at which u is compared under different fields. The others take the next one's figure.
COMPARED_TIMES = 8
# Landau's rate is at most this many plasma frequencies, times u at the wave's speed over its peak.
TAIL_DAMPING = 300


@dataclass(frozen=True)
class ReferenceField:
    """The `best` field that was found, with its errors."""

    survey: Survey
    best: Evolution
    planned: Evolution | None
    """The field that the solve follows, if that is another one and known in advance."""
    step_errors: Tensor  # (steps + 1, 2): the RMS error of E, and of the density
    u_errors: Tensor  # (saved times, 2, 2): from the steps and from the resolution; RMS and largest
    facts: dict[str, Any]

    @property
    def followed(self) -> Evolution:
        """The field of a solve with `traced` targets."""
        return self.planned or self.best

    @staticmethod
    def of(
        draw: Collocation, budget: Budget, sample: Sample, probes: ProbeParticles
    ) -> "ReferenceField":
        """Refine the field for as long as the tolerance asks and the budget allows."""
        problem, settings, box = draw.problem, draw.problem.settings, draw.box
        initial = draw.transport.initial
        survey = surveyed(box, initial, problem.initial.columns, sample, problem.end, draw.rng)
        traced = settings.targets != "previous"
        steps = settings.steps or math.ceil(problem.end * survey.frequency / RADIANS)
        resolutions = Resolutions(
            box,
            survey,
            sorted(column for column in problem.initial.columns if column >= box.dimension),
            [0.0, *even_times(problem.saved_times, steps)],
            settings.steps is not None,
        )
        marking = partial(Marking, problem.initial, settings.tolerance, survey.peak, budget.watch)
        least = ROUNDING * survey.density * float(box.half[: box.dimension // 2].max())
        goals = Goals(
            U_GOAL * settings.tolerance * probes.deviation,
            FIELD_GOAL * settings.tolerance,
            least,
        )
        pinn = traced and settings.poisson == "pinn"
        refinement = FieldRefinement(resolutions, initial, marking, probes)
        share = TIME_SHARE if traced and not pinn else COMPARISON_TIME_SHARE
        levels, hurried = refinement.refined(goals, Allowance(budget, share))
        reference = refinement.solved(levels)
        if not reference.history.density.isfinite().all():
            raise SolveError("The field is not finite. Check 'initial' for a singularity.")
        step_errors, u_errors = _errors(problem, budget, refinement, levels, probes)
        from_steps, from_resolution = step_errors[:, :, 0].amax(dim=0).tolist()
        facts = {
            "lattice": resolutions.counts(levels),
            "hurried": hurried,
            "steps_matter_most": from_steps > from_resolution,
            "field_size": max(float(reference.history.field_sizes().max()), least),
            "from_beyond": _from_beyond(problem, refinement, levels),
        }
        planned = _with_networks(draw, budget, refinement, levels) if pinn else None
        return ReferenceField(survey, reference, planned, step_errors.norm(dim=1), u_errors, facts)

    def attach(self, file: Attachments) -> None:
        """Put it into the first step's file, from which a new attempt takes it."""
        file.put("forecast", self.facts, step_errors=self.step_errors, u_errors=self.u_errors)
        file.put("survey", asdict(self.survey))
        file.put_evolution("reference", self.best)
        if self.planned is not None:
            file.put_evolution("planned", self.planned)

    @staticmethod
    def attached(file: Attachments) -> "ReferenceField":
        """Read it back."""
        return ReferenceField(
            Survey(**file.facts("survey")),
            file.evolution("reference"),
            file.evolution("planned") if "planned" in file else None,
            file.tensor("forecast", "step_errors"),
            file.tensor("forecast", "u_errors"),
            file.facts("forecast"),
        )


def _with_networks(
    draw: Collocation, budget: Budget, refinement: FieldRefinement, levels: Levels
) -> Evolution:
    """Solve again, with a network for the potential at each node of the parameters."""
    allowance, goal = (
        Allowance(budget, POTENTIAL_TIME_SHARE),
        POTENTIAL_GOAL * draw.problem.settings.tolerance,
    )
    modes, nodes = refinement.resolutions.modes(levels), refinement.resolutions.nodes(levels)
    return refinement.solved_otherwise(
        levels, [PotentialNetwork(modes, goal, allowance, draw.rng) for _ in range(nodes)]
    )


def _from_beyond(problem: Problem, refinement: FieldRefinement, levels: Levels) -> float:
    """Return how much E changes if u goes on beyond the velocity box, as its formula does.

    A faint tail still damps a wave that travels at its speed.
    """
    survey, history = refinement.resolutions.survey, refinement.solved(levels).history
    damping = TAIL_DAMPING * survey.frequency * survey.edge / survey.peak
    if damping * problem.end < problem.settings.tolerance:
        return 0.0
    wider = refinement.solved_otherwise(levels, beyond=survey.edge).history
    return float(history.minus(wider, history.times).field_sizes().max())


def _errors(
    problem: Problem,
    budget: Budget,
    refinement: FieldRefinement,
    levels: Levels,
    probes: ProbeParticles,
) -> tuple[Tensor, Tensor]:
    """Return the errors at each step and at each saved time, from the steps and from the rest."""
    history, saved = refinement.solved(levels).history, problem.saved_times
    rivals = {knob: refinement.rival(levels, knob) for knob in refinement.resolutions.knobs}
    squares = probes.values.new_zeros(len(history.times), 2, 2)
    for knob, (rival, factor) in rivals.items():
        change = history.minus(rival, history.times)
        sizes = torch.stack([change.field_sizes(), change.density_sizes()], dim=1)
        squares[:, int(knob != STEP)] += (factor * sizes) ** 2
    u_squares, first = squares.new_zeros(len(saved), 2, 2), 1
    for last in sorted({*np.linspace(1, len(saved) - 1, COMPARED_TIMES).round().astype(int)}):
        for knob, (rival, factor) in rivals.items():
            sizes = squares.new_tensor(probes.difference(history, rival, saved[last]))
            u_squares[first : last + 1, int(knob != STEP)] += (factor * sizes) ** 2
        first = last + 1
        budget.watch()
    return squares.sqrt(), u_squares.sqrt()
