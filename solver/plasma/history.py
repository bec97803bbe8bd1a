"""The density at every time step, from which the electric field follows."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from solver.plasma.modes import Mesh, Modes
from solver.plasma.polynomials import Polynomials

# Steps on each side that give the density between two of them. Cubics add nothing to their error.
NEIGHBOURS = 2


@dataclass(frozen=True, eq=False)
class FieldHistory:
    """`density` is (times, polynomials, modes), and complex."""

    times: list[float]
    density: Tensor
    modes: Modes
    polynomials: Polynomials

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh on which its field is tabulated."""
        return Mesh(self.modes)

    def at(self, t: float) -> Tensor:
        """Return the density's coefficients (B, M) at any time."""
        after = bisect_left(self.times, t)
        if after < len(self.times) and self.times[after] == t:
            return self.density[after]
        first = max(min(after - NEIGHBOURS, len(self.times) - 2 * NEIGHBOURS), 0)
        near = self.times[first : first + 2 * NEIGHBOURS]
        weights = [math.prod((t - b) / (a - b) for b in near if b != a) for a in near]
        rows = self.density[first : first + len(near)]
        return (rows.new_tensor(weights)[:, None, None] * rows).sum(dim=0)

    def between(self, start: float, stop: float) -> "FieldHistory":
        """Return the part from one of its times to another."""
        rows = slice(bisect_left(self.times, start), bisect_left(self.times, stop) + 1)
        return replace(self, times=self.times[rows], density=self.density[rows])

    def then(self, later: "FieldHistory") -> "FieldHistory":
        """Go on with another history, from the time at which that starts."""
        kept = bisect_left(self.times, later.times[0])
        density = torch.cat([self.density[:kept], later.density])
        return replace(later, times=[*self.times[:kept], *later.times], density=density)

    def field_sizes(self) -> Tensor:
        """Return the RMS of |E| over positions and parameters, at each time."""
        return self.modes.field_squares(self.density).sum(dim=1).sqrt()

    def density_sizes(self) -> Tensor:
        """Return the RMS of the density less its mean over the positions, at each time."""
        return self.modes.density_squares(self.density).sum(dim=1).sqrt()

    def distances(self, other: "FieldHistory", times: list[float] | None = None) -> Tensor:
        """Return the RMS differences (times, 2) in E and the density, at its own times or others.

        The other history may have any resolution.
        """
        times = times or self.times
        modes = Modes(self.modes.box, list(map(max, self.modes.tops, other.modes.tops)))
        polynomials = max(self.polynomials, other.polynomials, key=len)
        difference = self.density.new_zeros(len(times), len(polynomials), len(modes))
        for sign, history in ((1, self), (-1, other)):
            density = torch.stack([history.at(t) for t in times])
            difference[:, : density.shape[1]] += sign * history.modes.among(modes, density)
        change = FieldHistory(times, difference, modes, polynomials)
        return torch.stack([change.field_sizes(), change.density_sizes()], dim=1)
