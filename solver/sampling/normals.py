"""Normal numbers for random paths, spread more evenly than chance would spread them.

Each start gets the same Sobol points under a digital shift of its own, so its mean is unbiased and
independent of every other start's (Glasserman, "Monte Carlo Methods in Financial Engineering",
sections 5.4 and 5.5).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from solver import work

# The bits that float32 holds exactly. The largest normal number is then 5.3.
BITS = 23
# Later coordinates are plain random numbers: they matter little, and Sobol's are poor there.
SOBOL_COORDINATES = 512
# The shape of a path is settled in at least so many steps, before finer ones are drawn.
COARSE_STEPS = 16


def sobol_normals(
    starts: int, paths: int, size: int, seed: int, even: int = SOBOL_COORDINATES
) -> Tensor:
    """Return (size, starts * paths) numbers in float32, with the paths of a start side by side.

    `paths` is a power of two. The first coordinates are the most evenly spread, up to `even`.
    """
    work.count("normals", starts * paths * size)
    random, even = np.random.default_rng(seed), min(size, even)
    bits = np.empty((size, starts, paths), dtype=np.int32)
    shifts = random.integers(1 << BITS, size=(even, starts, 1), dtype=np.int32)
    if even:
        np.bitwise_xor(_sobol_points(even, paths)[:, None], shifts, out=bits[:even])
    bits[even:] = random.integers(1 << BITS, size=bits[even:].shape, dtype=np.int32)
    centred = torch.from_numpy(bits).view(size, -1).float().mul_(2.0 ** (1 - BITS))
    return centred.add_(2.0**-BITS - 1).erfinv_().mul_(math.sqrt(2))


def reflected(normals: Tensor, direction: Tensor) -> Tensor:
    """Mirror normals (size, N) in place, so that the first coordinate runs along a unit vector."""
    normal = direction.to(normals) * math.copysign(1.0, float(direction[0]))
    normal[0] += 1
    normal /= normal.norm()
    leading = normals[: len(normal)]
    leading.addr_(normal, normal @ leading, alpha=-2)
    return normals


def increments(normals: Tensor, steps: int) -> Tensor:
    """Build paths by Brownian bridges: normals (steps * m, N) give (steps, m, N), of variance 1.

    The first m normals fix where a path ends, the next its middle, and so on. So the first half of
    the normals gives the same path in half as many steps, if `steps` is even.
    """
    levels = normals.view(steps, -1, normals.shape[1])
    moves = levels[: steps // (steps & -steps)]
    while (count := len(moves)) < steps:
        detail = levels[count : 2 * count]
        moves = torch.stack([moves + detail, moves - detail], dim=1).flatten(0, 1)
        moves *= math.sqrt(0.5)
    return moves


@dataclass(frozen=True, eq=False)
class Moves:
    """The normals (m, N) of each step of some paths, made only when they are needed.

    `normals` give the paths in `coarse` steps. Each of those is then split by a Brownian bridge.
    """

    normals: Tensor
    coarse: int
    split: int
    details: Callable[[int, int], Tensor]
    """Gives so many rows of normals for a coarse step. Fewer rows are the first of more."""

    def __len__(self) -> int:
        return self.coarse * self.split

    def __iter__(self) -> Iterator[Tensor]:
        for index, move in enumerate(increments(self.normals, self.coarse)):
            if self.split == 1:
                yield move
            else:
                details = self.details(index, (self.split - 1) * len(move))
                yield from increments(torch.cat([move, details]), self.split)

    def halved(self) -> "Moves":
        """Return the same paths in half as many steps."""
        if self.split > 1:
            return replace(self, split=self.split // 2)
        return replace(
            self, normals=self.normals[: len(self.normals) // 2], coarse=self.coarse // 2
        )


def split_of(steps: int) -> int:
    """Return how many steps to make of each coarse one."""
    split = 1
    while steps % (2 * split) == 0 and steps // (2 * split) >= max(COARSE_STEPS, 2 * split):
        split *= 2
    return split


@lru_cache(maxsize=16)
def _sobol_points(size: int, count: int) -> np.ndarray:
    """Return the leading bits (size, count) of scrambled Sobol points."""
    engine = SobolEngine(size, scramble=True, seed=0)  # type: ignore[no-untyped-call]
    points = engine.draw(count, dtype=torch.float64).cpu().numpy()
    return np.ascontiguousarray((points.T * (1 << BITS)).astype(np.int32))
