"""What every solve of a density is assembled from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from solver.budget import Budget, Clock
from solver.densities import events
from solver.densities.density import Density, unit_parameters
from solver.densities.initial import Initial
from solver.densities.mass import LogMass
from solver.densities.particles import Particles
from solver.densities.paths import Paths
from solver.densities.reading import log_density, weighted_draws
from solver.densities.tails import unseen_mass
from solver.methods.densities.cloud import Draw, Seeded, at_rest
from solver.methods.history import History
from solver.methods.report import resumed
from solver.methods.start import budget_for
from solver.networks.polynomials import Polynomial, highest_degree, up_to
from solver.problem import Problem
from solver.solution.density_files import loaded_densities
from solver.steps import Progress, Step
from solver.tensors import Random

# The particles hold so many numbers for each second of the budget, within these counts.
NUMBERS_PER_SECOND, PARTICLES = 2500, (4096, 65536)
# With parameters they form groups, of at least so many particles for each coordinate.
GROUPS, PER_COORDINATE = 192, 24
HELD_OUT, PILOT = 4096, 2048
# The mass of an initial density that is no Gaussian is found from so many draws for each particle.
MASS_DRAWS = 4
# Below this tolerance the rounding of float32 would show in the residual.
FLOAT32_TOLERANCE = 2e-4


@dataclass(frozen=True)
class DensityStart:
    """A solve before its first new step."""

    problem: Problem
    paths: Paths
    budget: Budget
    stored: Sequence[Step]  # by an earlier attempt
    past: History[Density]
    seeded: Seeded

    @staticmethod
    def of(
        problem: Problem,
        device: str,
        stored: Sequence[Step],
        on_progress: Callable[[Progress], None] | None,
        clock: Clock | None,
    ) -> "DensityStart":
        """Take over the steps of an earlier attempt."""
        past = History[Density](problem)
        for step in stored:
            past.append(resumed(step, loaded_densities(step.network, problem.domain, device)[0]))
        budget = budget_for(problem, stored, on_progress, clock, lambda: past.time)
        seeded = partial(Random, problem.settings.seed, device=device)
        return DensityStart(problem, Paths(problem), budget, stored, past, seeded)

    @property
    def dtype(self) -> torch.dtype:
        """That of the passes through a head. Particles and frames are always in float64."""
        settings = self.problem.settings
        fine = settings.precision is None and settings.tolerance < FLOAT32_TOLERANCE
        return torch.float64 if fine else self.problem.dtype

    @cached_property
    def initial(self) -> Initial:
        """The initial density."""
        return Initial(self.problem, self.paths.chart, self.seeded(0, 2))

    @cached_property
    def stops(self) -> list[float]:
        """The times that end a step in any case."""
        return events.stops(self.problem)

    @property
    def count(self) -> int:
        """The number of particles from which paths start."""
        wanted = (
            NUMBERS_PER_SECOND * self.problem.settings.max_seconds / self.paths.dynamics.dimension
        )
        return min(max(1 << round(math.log2(wanted + 1)), PARTICLES[0]), PARTICLES[1])

    def parameters(self, count: int, rng: Random) -> Tensor:
        """Draw (count, p) evenly spread parameters, or (1, 0) if there are none."""
        domain = self.problem.domain
        columns = range(domain.dimension, len(domain.names))
        if not columns:
            return rng.uniform(1, 0)
        return domain.restricted(columns).sample(count, rng.seed(), rng.device)

    def grouped(self, count: int, rng: Random) -> tuple[Tensor, int]:
        """Split about `count` particles into groups. Returns their parameters, and their size."""
        least = PER_COORDINATE * len(self.paths.chart.sources)
        parameters = self.parameters(min(max(count // least, 8), GROUPS), rng)
        return parameters, max(count // len(parameters), least)

    def particles(self, count: int, rng: Random) -> Particles:
        """Draw about so many from the initial density."""
        parameters, size = self.grouped(count, rng)
        points = self.initial.particles(parameters, size, rng)
        return Particles(self.paths, points.flatten(0, 1), len(parameters))

    @cached_property
    def first_draw(self) -> Draw:
        """The particles of time 0, and the mass."""
        rng = self.seeded(0, 0)
        particles, held_out = self.particles(self.count, rng), self.particles(HELD_OUT, rng)
        unit = at_rest(particles, held_out, (0.0, 0.0), lambda p: p.new_zeros(len(p)), rng)
        return at_rest(particles, held_out, (0.0, 0.0), self._log_mass(unit), rng)

    @cached_property
    def unseen(self) -> float:
        """The share of the initial mass that lies beyond all particles, in heavy tails."""
        draw, rng = self.first_draw, self.seeded(0, 8)
        return unseen_mass(self.initial.log, draw.gaussians[0], draw.after, draw.log_mass, rng)

    def _log_mass(self, draw: Draw) -> LogMass:
        """Find the initial mass by importance sampling, as a polynomial in the parameters."""
        initial, rng, domain = self.initial, draw.rng, self.problem.domain
        parameters = (
            self.parameters(GROUPS, rng) if initial.has_parameters else draw.after.parameters[:1]
        )
        if peaks := initial.gaussians(parameters):
            masses = peaks.log_masses.logsumexp(dim=1)
        else:
            # A huge margin leaves the Gaussian unbounded, and its envelope as the proposal.
            proposal = replace(draw.enveloped(draw.gaussians[0]), margin=math.inf)
            each = 1 << round(math.log2(self.count / len(parameters)))
            parts = []
            for _ in range(MASS_DRAWS):
                times = parameters.new_zeros(len(parameters))
                points, log_weights = weighted_draws(proposal, times, parameters, each, 0.0, rng)
                points = points.flatten(0, 1)
                ratios = (initial.log(points) - log_density(proposal, points, 0.0)).view_as(
                    log_weights
                )
                parts.append((log_weights + ratios).nan_to_num(-math.inf, -math.inf, -math.inf))
            masses = torch.cat(parts, dim=1).logsumexp(dim=1) - math.log(MASS_DRAWS * each)
        if not initial.has_parameters:
            return lambda given: masses.expand(len(given))
        p = parameters.shape[1]
        terms = up_to(highest_degree(p, GROUPS // (3 if peaks else 8), 8), range(p))
        polynomial = Polynomial.fitted(terms, unit_parameters(domain, parameters), masses[:, None])
        return lambda given: polynomial(unit_parameters(domain, given))[:, 0]
