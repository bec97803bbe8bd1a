"""Weighted draws from a density that is known up to a factor.

Importance sampling where a proposal is good enough. Otherwise the sequential Monte Carlo sampler of
Del Moral, Doucet and Jasra (2006), with the differential-evolution moves of ter Braak (2006).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from solver.sampling.gaussians import Gaussians
from solver.tensors import Random, bisected

LogDensity = Callable[[Tensor], Tensor]
"""Takes points (G, n, k), and gives (G, n), with -inf where the density is 0."""

# Each stage keeps this share of the draws effective. The last takes whatever is left.
KEPT, MAX_STAGES = 0.5, 24
MOVES = 8


def effective_share(log_weights: Tensor) -> Tensor:
    """Return, for each group of draws (G, n), its effective size over n."""
    shares = log_weights.softmax(dim=1)
    return (1 / shares.square().sum(dim=1) / shares.shape[1]).nan_to_num(0.0)


def resampled(log_weights: Tensor, count: int, rng: Random) -> Tensor:
    """Pick (G, count) places in proportion to weights (G, n), in random order."""
    total = log_weights.softmax(dim=1).nan_to_num(1 / log_weights.shape[1]).cumsum(dim=1)
    marks = (rng.permutation(count) + rng.uniform(len(total), 1)) / count
    return torch.searchsorted(total, marks).clamp_max(total.shape[1] - 1)


def taken(values: Tensor, places: Tensor) -> Tensor:
    """Take places (G, m) of each group's values (G, n, ...)."""
    return values[torch.arange(len(places), device=places.device)[:, None], places]


def annealed(
    target: LogDensity, proposal: Gaussians, count: int, enough: float, rng: Random
) -> tuple[Tensor, Tensor]:
    """Return points (G, count, k) and log weights (G, count), whose mean weight is the mass.

    The proposal's own draws are kept if their effective share is `enough`.
    """
    points = proposal.draw(count, rng)
    base = proposal.log(points)
    ratios = target(points) - base
    if float(effective_share(ratios).mean()) >= enough or not ratios.isfinite().any(dim=1).all():
        return points, ratios
    reached, mass = 0.0, ratios.new_zeros(len(ratios), 1)
    for stage in range(MAX_STAGES):
        rise = 1 - reached if stage == MAX_STAGES - 1 else _rise(ratios, 1 - reached)
        mass += (rise * ratios).logsumexp(dim=1, keepdim=True) - math.log(count)
        places, reached = resampled(rise * ratios, count, rng), reached + rise
        points, base, ratios = (taken(each, places) for each in (points, base, ratios))
        for _ in range(MOVES):
            trial = points + _leaps(points, rng)
            new_base = proposal.log(trial)
            new_ratios = target(trial) - new_base
            gain = new_base - base + reached * (new_ratios - ratios)
            moves = rng.uniform(*gain.shape).log() < gain
            points = torch.where(moves[..., None], trial, points)
            base, ratios = new_base.where(moves, base), new_ratios.where(moves, ratios)
        if reached >= 1 - 1e-12:
            break
    return points, mass.expand_as(ratios)


def _rise(ratios: Tensor, most: float) -> float:
    """Return the rise of the target's power that leaves `KEPT` of the possible draws effective."""
    wanted = KEPT * ratios.isfinite().double().mean()

    def too_far(exponent: Tensor) -> Tensor:
        return effective_share(ratios * exponent.exp()).mean() < wanted

    top = ratios.new_tensor(math.log(most))
    return float(bisected(too_far, top - 40, top, 12)[1].exp()) if too_far(top) else most


def _leaps(points: Tensor, rng: Random) -> Tensor:
    """Differences of other points, at scales from 1, which jumps between peaks, down to 1/30."""
    groups, count, k = points.shape
    differences = points[:, rng.permutation(count)] - points[:, rng.permutation(count)]
    scales = (4.0 * (0.15 - rng.uniform(groups, count, 1))).clamp_max(0).exp()
    # Half of the leaps move only a few columns, as densities that are products need.
    chances = torch.where(rng.uniform(groups, count, 1) < 0.5, 1.0, 1.5 / k)
    return differences * scales * (rng.uniform(groups, count, k) < chances)
