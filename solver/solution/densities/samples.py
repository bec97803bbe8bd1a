"""Independent draws of equal weight from a density, by rejection.

Each candidate has the key weight / uniform. Those whose keys pass a level are exact draws from the
density cut off at that level times the proposal. The level is the one that just enough keys pass,
and it rises as candidates are added, until what it cuts off is negligible.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.solution.densities.draws import PILOT, Draws
from solver.tensors import Random

# The mass that may be cut off, as a share of the solve's tolerance.
NEGLIGIBLE = 0.1
# Candidates stop at this many for each draw, whatever is then cut off.
MOST_CANDIDATES = 1000
# Annealed candidates have equal weights, but some are kin. Only one in this many is kept.
THINNING = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """`error` is the share of the mass that the points (N, columns) miss, if it is known."""

    points: Tensor
    error: float | None


def candidates_per_draw(draws: Draws) -> float:
    """Estimate the fewest candidates that it takes to get one draw."""
    _, log_weights = draws.pilot
    return (THINNING if draws.annealed else 1) * float(
        len(log_weights) * log_weights.softmax(dim=0).square().sum()
    )


def sampled(draws: Draws, count: int, most_candidates: int, rng: Random) -> Sample:
    """Draw `count` points. They fall short only if too few candidates have any mass."""
    goal = NEGLIGIBLE * draws.solution.problem.settings.tolerance
    fewest = THINNING * count if draws.annealed else count + 1
    most = max(min(most_candidates, MOST_CANDIDATES * max(count, PILOT)), fewest)
    leaders = _Leaders(count)
    size = min(max(fewest, PILOT), draws.batch_size)
    while leaders.seen < most:
        # Ranking is done once for many batches, as it handles every point that is held.
        for _ in range(math.ceil(count / 4 / size)):
            points, log_weights = draws.batch(size, independent=True)
            leaders.add(points, log_weights, log_weights - rng.uniform(len(points)).log())
        leaders.rank()
        if leaders.seen >= fewest and leaders.cut_off <= (0.5 if draws.annealed else goal):
            break
    points = leaders.points
    return Sample(points[rng.permutation(len(points))], None if draws.annealed else leaders.cut_off)


class _Leaders:
    """The candidates with the `count` highest keys. Weights, keys and the level are logarithms."""

    def __init__(self, count: int) -> None:
        self._count, self._level, self.seen = count, -math.inf, 0
        self._held: list[tuple[Tensor, Tensor, Tensor]] = []
        self._total = torch.tensor(-math.inf, dtype=torch.float64)

    def add(self, points: Tensor, weights: Tensor, keys: Tensor) -> None:
        passed = keys > self._level
        self._held.append((points[passed], weights[passed], keys[passed]))
        self._total = self._total.logaddexp(weights.logsumexp(dim=0))
        self.seen += len(points)

    def rank(self) -> None:
        points, weights, keys = map(torch.cat, zip(*self._held, strict=True))
        if len(keys) > self._count:
            best = keys.topk(self._count + 1)
            self._level, kept = float(best.values[-1]), best.indices[:-1]
            points, weights, keys = points[kept], weights[kept], keys[kept]
        self._held = [(points, weights, keys)]

    @property
    def points(self) -> Tensor:
        return self._held[0][0]

    @property
    def cut_off(self) -> float:
        """The share of the mass above the level. A key is no less than its weight: all are held."""
        if self._level == -math.inf:
            return 1.0
        excess = (self._held[0][1] - self._total).exp() - (self._level - self._total).exp()
        return float(excess.clamp_min(0).sum())
