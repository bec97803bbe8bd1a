"""The density as an integral of u, on a lattice of phase space that moves with the flow.

The flow keeps volume and u, so a node keeps its weight in every integral. One pass over the nodes
then gives a step's density, however far back u was last known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from solver import work
from solver.cores import mapped
from solver.plasma.lattice import Background, Lattice
from solver.plasma.modes import Mesh, Modes
from solver.problem import Formula
from solver.tensors import Field

Poisson = Callable[[Tensor], Tensor]
"""From the modes (M,) of a density to those of the Laplacian of its potential, with its mean."""

# Nodes moved at a time. With fewer the calls cost most, and with more the cache overflows.
CHUNK = 1 << 17
# Steps between looks at the clock, and at what has left the velocity box.
LOOK_EVERY = 8
# A background helps while it leaves less than this share of u.
HELPFUL = 0.7
# In tolerances: the share of its peak below which u is left out, and what may lie at the rim.
NEGLIGIBLE, LEAK = 1e-6, 0.1


@dataclass(frozen=True)
class Record:
    """What markers leave at each of T times."""

    density: Tensor  # (T, M)
    moments: Tensor  # (T, d + 3): see `moments`
    escaped: float  # the largest u that was seen outside the velocity box


def moments(masses: Tensor, velocities: Tensor) -> Tensor:
    """Return the momentum, then the kinetic energy (d + 1, ...), of masses (..., N).

    Their velocities are (d, ..., N).
    """
    momenta = velocities * masses
    momentum = momenta.sum(dim=-1)
    return torch.cat([momentum, momenta.mul_(velocities).sum(dim=(0, -1))[None] / 2])


class _Chunk:
    """Some of the speeds of a lattice, at all of its places and in each of its B copies."""

    def __init__(self, mesh: Mesh, low: Tensor, lattice: Lattice, rows: slice) -> None:
        speeds, places, copies = lattice.speeds[rows], lattice.places, len(lattice.through)
        d, count = len(low), len(speeds) * len(places)
        self._mesh, self._x = mesh, ((places - low).T / mesh.cell).repeat(1, copies * len(speeds))
        v = speeds.T.repeat_interleave(len(places), dim=1).repeat(1, copies)
        parameters = lattice.through[:, 2 * d :].T.repeat_interleave(count, dim=1)
        self._columns = torch.cat([v, parameters]) if copies > 1 else v
        self.v = self._columns[:d].view(d, copies, count)
        self.masses = lattice.volume * lattice.values[:, rows].flatten(1)
        self._outermost = max(lattice.outermost - rows.start, 0) * len(places)
        self._cells = mesh.locate(self._x, copies)

    def spread(self, background: Background | None) -> tuple[Tensor, Tensor]:
        """Spread the masses less a background. Also sum their squares: all, and the outermost."""
        masses = self.masses
        if background is not None:
            profile = background.profile(0.0, self._columns.T).view_as(masses)
            masses = torch.addcmul(masses, background.factors, profile, value=-1)
        sizes = [torch.linalg.vector_norm(m, dim=1) for m in (masses, masses[:, : self._outermost])]
        return self._mesh.spread(self._cells, masses), torch.stack(sizes).square_()

    def advance(
        self, table: Tensor, behind: float, ahead: float, background: Background | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Finish the step behind with the new field, and start the one ahead."""
        work.count("marker", self._x.numel() * len(self._x))
        field = self._mesh.read(table, self._cells).view_as(self.v)
        sums = moments(self.masses, self.v.add_(field, alpha=behind / 2))
        self._x.addcmul_(self.v.add_(field, alpha=ahead / 2).flatten(1), ahead / self._mesh.cell)
        self._cells = self._mesh.locate(self._x, len(self.masses))
        return sums, *self.spread(background)


class Markers:
    """The nodes of a lattice, each with its mass.

    A function of the velocities alone adds nothing to the field. So a background of that kind is
    taken off the masses, which takes most of the lattice's error with it (the delta-f method).
    That stops for good if it no longer helps, or if more than a share `leak` of what is left lies
    at the lattice's rim, beyond which the background would count in place of u.
    """

    def __init__(self, modes: Modes, lattice: Lattice, initial: Formula, leak: float) -> None:
        self._box, self._volume, self._leak = modes.box, lattice.volume, leak
        self._mesh = Mesh(modes, lattice.counts)
        self._background: Background | None = lattice.background(initial)
        nodes = lattice.values.numel()
        parts = 1 if nodes < CHUNK // 2 else 2 * math.ceil(nodes / CHUNK / 2)
        each = math.ceil(len(lattice.speeds) / parts)
        self._chunks = [
            _Chunk(self._mesh, modes.low, lattice, slice(first, first + each))
            for first in range(0, len(lattice.speeds), each)
        ]
        values = lattice.values.flatten(1)
        self._totals = lattice.volume * torch.stack([values.sum(1), values.square().sum(1)])
        self._mean = self._totals[0] / modes.lengths.prod()
        self._helpful = HELPFUL**2 * lattice.volume * self._totals[1]

    def march(
        self, times: Sequence[float], solvers: Sequence[Poisson], watch: Callable[[], None]
    ) -> list[Record]:
        """Step each copy from the first time through the others. It uses the markers up.

        Each step is the paper's predictor and corrector (section 4.6.1) in Verlet's form: the old
        field predicts the new density, and the mean of the old and new fields gives the velocity.
        The moments are the momentum, the kinetic energy, the mass and the integral of u^2.
        """
        density = self._density(*self._spread())
        densities, rows, escaped = [], [], 0.0
        neighbours = zip([times[0], *times], times, [*times[1:], times[-1]], strict=False)
        for step, (before, now, after) in enumerate(neighbours):
            densities.append(torch.stack([s(row) for s, row in zip(solvers, density, strict=True)]))
            advance = partial(
                _Chunk.advance,
                table=self._mesh.tabulate(densities[-1]).flatten(1),
                behind=now - before,
                ahead=after - now,
                background=self._background,
            )
            sums, spread, squares = map(_total, zip(*mapped(advance, self._chunks), strict=True))
            density = self._density(spread, squares)
            rows.append(torch.cat([sums, self._totals]))
            if step % LOOK_EVERY == 0 or now == after:
                escaped = max(escaped, self._escaped())
                watch()
        each = zip(torch.stack(densities, dim=1), torch.stack(rows).permute(2, 0, 1), strict=True)
        return [Record(*pair, escaped) for pair in each]

    def _spread(self) -> list[Tensor]:
        parts = [chunk.spread(self._background) for chunk in self._chunks]
        return [_total(each) for each in zip(*parts, strict=True)]

    def _density(self, spread: Tensor, squares: Tensor) -> Tensor:
        left, at_rim = squares
        helps = (left <= self._helpful) & (at_rim <= self._leak**2 * left)
        if self._background and not helps.all():
            self._background = None
            spread, _ = self._spread()
        density = self._mesh.density(spread)
        density[:, 0] = self._mean
        return density

    def _escaped(self) -> float:
        box, d = self._box, self._box.dimension // 2
        centre, half = box.centre[d : 2 * d, None, None], box.half[d : 2 * d, None, None]
        masses = [
            (chunk.masses * ((chunk.v - centre).abs_() > half)).max() for chunk in self._chunks
        ]
        return float(torch.stack(masses).max()) / self._volume


def _total(parts: Sequence[Tensor]) -> Tensor:
    for part in parts[1:]:
        parts[0].add_(part)
    return parts[0]


@dataclass(frozen=True)
class Marking:
    """How markers are laid and stepped. The lattice may be `shifted` along one axis."""

    initial: Formula
    tolerance: float
    peak: float  # of u
    watch: Callable[[], None]
    modes: Modes
    counts: Sequence[int]
    shifted: int | None = None
    beyond: float = 0.0
    """If positive, the initial formula goes on beyond the velocity box, up to this value."""

    def records(
        self, u: Field, through: Tensor, times: Sequence[float], solvers: Sequence[Poisson]
    ) -> list[Record]:
        """Step u at the parameters of each point (B, columns). Small lattices go together."""
        negligible, records = NEGLIGIBLE * self.tolerance * self.peak, []
        widened = self.beyond > 0
        u = self._continued if widened else u
        together = max(CHUNK // math.prod(self.counts), 1)
        for first in range(0, len(through), together):
            rows = slice(first, first + together)
            lattice = Lattice.of(
                self.modes.box, self.counts, u, through[rows], negligible, self.shifted, widened
            )
            markers = Markers(self.modes, lattice, self.initial, LEAK * self.tolerance)
            records += markers.march(times, solvers[rows], self.watch)
        return records

    def _continued(self, points: Tensor) -> Tensor:
        box, values = self.modes.box, self.initial(0.0, points)
        outside = ((points - box.centre).abs() > box.half)[:, : box.dimension].any(dim=1)
        return torch.where(outside, values.clamp(0, self.beyond), values)
