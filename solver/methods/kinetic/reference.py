"""The field of the whole run, from traced values of u, with what is known of its error."""

import math
from dataclasses import asdict, dataclass, replace

import torch
from torch import Tensor

from solver.budget import Allowance, Budget
from solver.errors import SolveError
from solver.methods.collocation import Collocation
from solver.methods.schedule import even_times
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.history import FieldHistory
from solver.plasma.levels import Discretisation, Resolutions
from solver.plasma.markers import FieldSolver
from solver.plasma.poisson import PotentialNetwork
from solver.plasma.refinement import FieldRefinement
from solver.plasma.survey import Survey, surveyed
from solver.solution.attachments import Attachments

# Once a plasma is chaotic its field converges slowly, and is the better use of time. With
# `previous` targets it is only compared with.
TIME_SHARE, COMPARISON_TIME_SHARE = 0.6, 0.25
# Potential networks may take this share of the time.
POTENTIAL_TIME_SHARE = 0.3
# The coarsest step, in radians of the quickest oscillation.
RADIANS = 0.4
# Landau's rate is at most this many plasma frequencies, times u at the wave's speed over its peak.
TAIL_DAMPING = 300
# The fields that are stored as JSON.
_FACTS = ("lattice", "hurried", "steps_matter_most", "field_size", "from_beyond")


@dataclass(frozen=True)
class ReferenceField:
    """The `best` field that was found, with its errors."""

    survey: Survey
    best: Evolution
    planned: Evolution | None
    """The field that the solve follows, if that is another one and known in advance."""
    step_errors: Tensor  # (steps + 1, 2): the RMS error of E, and of the density
    u_errors: Tensor  # (saved times, 2, 2): from the steps and from the resolution; RMS and largest
    lattice: tuple[int, ...]
    hurried: bool  # whether the budget cut the refinement short
    steps_matter_most: bool  # for the error of E
    field_size: float  # what the error of E is measured against
    from_beyond: float  # how much E would change if u went on beyond the velocity box

    @property
    def followed(self) -> Evolution:
        """The field of a solve with `traced` targets."""
        return self.planned or self.best

    @staticmethod
    def of(draw: Collocation, budget: Budget, probes: ProbeParticles) -> "ReferenceField":
        """Refine the field for as long as the tolerance asks and the budget allows."""
        problem, settings, box = draw.problem, draw.problem.settings, draw.box
        initial, columns = probes.initial, problem.initial.columns
        survey = surveyed(box, initial, columns, probes.sample, problem.end, draw.rng)
        steps = settings.steps or math.ceil(problem.end * survey.frequency / RADIANS)
        parameters = sorted(column for column in columns if column >= box.dimension)
        times = [0.0, *even_times(problem.saved_times, steps)]
        solver = FieldSolver(problem.initial, settings.tolerance, survey.peak, budget.watch)
        refinement = FieldRefinement(Resolutions(box, survey, parameters, times), solver, probes)

        traced = settings.targets != "previous"
        pinn = traced and settings.poisson == "pinn"
        allowance = Allowance(budget, TIME_SHARE if traced and not pinn else COMPARISON_TIME_SHARE)
        levels, hurried = refinement.refined(allowance, fixed_steps=settings.steps is not None)
        best, grid = refinement.solved(levels), refinement.resolutions.at(levels)
        if not best.history.density.isfinite().all():
            raise SolveError("The field is not finite. Check 'initial' for a singularity.")
        step_errors, u_errors = refinement.errors(levels, problem.saved_times)
        from_steps, from_resolution = step_errors[:, :, 0].amax(dim=0).tolist()
        from_beyond = _from_beyond(solver, grid, survey, best.history)
        planned = None
        if pinn:
            allowance = Allowance(budget, POTENTIAL_TIME_SHARE)
            potentials = [
                PotentialNetwork(grid.modes, settings.tolerance, allowance, draw.rng)
                for _ in range(len(grid.polynomials))
            ]
            planned = solver.evolution(grid, initial, potentials)
        return ReferenceField(
            survey,
            best,
            planned,
            step_errors.norm(dim=1),
            u_errors,
            lattice=grid.counts,
            hurried=hurried,
            steps_matter_most=from_steps > from_resolution,
            field_size=refinement.field_size(levels),
            from_beyond=from_beyond,
        )

    def attach(self, file: Attachments) -> None:
        """Put it into the first step's file, from which a new attempt takes it."""
        facts = {name: getattr(self, name) for name in _FACTS}
        file.put("forecast", facts, step_errors=self.step_errors, u_errors=self.u_errors)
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
            **file.facts("forecast"),
        )


def _from_beyond(
    solver: FieldSolver, grid: Discretisation, survey: Survey, history: FieldHistory
) -> float:
    """Return how much E changes if u goes on beyond the velocity box, as its formula does.

    A faint tail still damps a wave that travels at its speed.
    """
    box, damping = grid.modes.box, TAIL_DAMPING * survey.frequency * survey.edge / survey.peak
    if damping * grid.times[-1] < solver.tolerance:
        return 0.0

    def continued(points: Tensor) -> Tensor:
        values = solver.initial(0.0, points)
        outside = ((points - box.centre).abs() > box.half)[:, : box.dimension].any(dim=1)
        return torch.where(outside, values.clamp(0, survey.edge), values)

    wider = solver.evolution(replace(grid, widened=True), continued).history
    return float(history.distances(wider)[:, 0].max())
