"""Integrals of a density, by importance sampling from its envelope."""

import torch

from solver.solution.densities.draws import Draws
from solver.solution.integrals import Integrals, Quadrature, Terms, summed


def density_integrals(draws: Draws, wanted: Quadrature) -> Integrals:
    """Integrate over the region of interest. Marginals span the ranges that hold the mass."""
    solution = draws.solution
    names = solution.problem.domain.names

    def batch(count: int) -> Terms:
        points, log_weights = draws.batch(count)
        mass = log_weights.exp() / len(points)
        # A draw with no mass may lie anywhere, even at infinity.
        points = points.where((mass > 0)[:, None], points[mass.argmax()])
        return Terms(points, mass, torch.zeros_like(mass), mass)

    ranges = {name: draws.range_of(names.index(name)) for name in wanted.marginals}
    return summed(solution.problem, solution.time, batch, draws.batch_size, ranges, wanted)
