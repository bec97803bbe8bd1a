"""The mass in an initial density's far tails, which particles that start from its peaks lack."""

import math
from dataclasses import replace

import torch

from solver.densities.density import Density
from solver.densities.mass import LogMass
from solver.densities.particles import Particles
from solver.densities.reading import weighted_draws
from solver.sampling.gaussians import Gaussians
from solver.tensors import Field, Random

# The tails lie beyond all but this share of the particles.
OUTER = 0.02
# They are searched by so many Gaussians, each this much wider than the last.
WIDTHS, WIDER = 24, 1.6
GROUPS, DRAWS, STANDARD_ERRORS = 16, 1024, 4.0


def unseen_mass(
    log: Field, gaussian: Density, particles: Particles, log_mass: LogMass, rng: Random
) -> float:
    """Return the share of the mass that is clearly missing. `gaussian` has the particles' frame."""
    s, _, z = gaussian.whitened(particles.picked(min(len(particles), GROUPS * DRAWS), rng), 0.0)
    radius, v = z.norm(dim=1).quantile(1 - OUTER), s.shape[1]
    widths = z.new_ones(WIDTHS, v + z.shape[1])
    widths[:, v:] = WIDER ** torch.arange(WIDTHS).to(z)[:, None]
    shares = z.new_full((1, WIDTHS), -math.log(WIDTHS))
    wide = Gaussians(shares, torch.zeros_like(widths)[None], torch.diag_embed(widths)[None])
    parameters = particles.parameters[torch.arange(GROUPS) % particles.groups]
    points, log_weights = weighted_draws(
        replace(gaussian, envelope=wide), z.new_zeros(GROUPS), parameters, DRAWS, 0.0, rng, log=log
    )
    outside = gaussian.whitened(points.flatten(0, 1), 0.0)[2].norm(dim=1) > radius
    weights = (log_weights - log_mass(parameters)[:, None]).exp().nan_to_num(0, 0, 0)
    found = (weights * outside.view_as(weights)).mean(dim=1)
    noise = math.sqrt(float(found.var()) / GROUPS + OUTER / len(z))
    excess = float(found.mean()) - OUTER
    return min(excess, 1.0) if excess > STANDARD_ERRORS * noise else 0.0
