"""The marginals of a sum of Gaussians, which need no draws."""

import math
from collections.abc import Mapping

import numpy as np
import torch

from solver import work
from solver.densities.density import Frame
from solver.solution.densities.solution import DensitySolution
from solver.solution.evaluation import Array


def gaussian_frames(solution: DensitySolution, parameters: Mapping[str, float]) -> list[Frame]:
    """Return the Gaussians whose sum is u in all of space, or none if u is no such sum."""
    domain, density = solution.problem.domain.of_interest, solution.reading.density
    d, terms = domain.dimension, (density, *density.others)
    if (
        solution.reading.initial is not None
        or any(term.head or term.stage or term.envelope for term in terms)
        or any(map(math.isfinite, (*domain.low[:d], *domain.high[:d])))
        or domain.inside is not None
        or any(name not in parameters for name in domain.names[d:])
    ):
        return []
    row = torch.tensor([[parameters[name] for name in domain.names[d:]]], dtype=torch.float64)
    return [Frame.of(term.frame(term.variables(solution.time, row))) for term in terms]


def gaussian_marginal(frames: list[Frame], lines: Mapping[int, Array]) -> Array:
    """Integrate over all axes but some, and evaluate on the grid of their coordinates."""
    kept = list(lines)
    points = np.stack(np.meshgrid(*lines.values(), indexing="ij"), axis=-1)
    values = np.zeros(points.shape[:-1])
    for frame in frames:
        centre, whitening, level = (part[0].numpy() for part in frame)
        work.count("whitening", points.size * len(kept) + len(centre) ** 3)
        # A root of the kept axes' covariance. The covariance itself would square its condition.
        root = np.linalg.qr(np.linalg.inv(whitening)[kept].T, mode="r")
        z = (points - centre[kept]) @ np.linalg.inv(root)
        volume = np.linalg.slogdet(whitening)[1] + np.linalg.slogdet(root)[1]
        peak = level + (len(centre) - len(kept)) * math.log(2 * math.pi) / 2 - volume
        values += np.exp(peak - (z * z).sum(axis=-1) / 2)
    return values
