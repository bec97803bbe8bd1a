"""The region in which a problem is posed: a box of axes and parameters, cut by `inside`."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from solver import work
from solver.errors import SolveError
from solver.names import columns_meant, owner, vectors_among
from solver.problem.coordinates import POLE, RADIAL, jacobian, scale_factors
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.spec import CoordinateSystem

# Candidates drawn at a time: 12 MB with the most columns.
BATCH = 1 << 15
# Enough to find a volume to about 1e-4 in few dimensions, and to see a fill of 1e-4 at all.
VOLUME_POINTS = 1 << 18
# Rejection gives up after this many candidates, or this many for each point if that is more.
MAX_CANDIDATES = 1 << 22
MAX_CANDIDATES_PER_POINT = 64
# Moves that spread copies of the accepted points over the domain when rejection gives up.
WALK_STEPS = 32
SIDES = "-+"


@lru_cache(maxsize=64)
def _as_tensors(
    low: tuple[float, ...],
    high: tuple[float, ...],
    periodic: tuple[bool, ...],
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a box's lowest corner, its size and its periodic columns. They are asked for often."""
    with torch.inference_mode(False):
        first, last = torch.tensor([low, high], device=device, dtype=dtype)
        return first, last - first, torch.tensor(periodic, device=device)


@dataclass(frozen=True)
class Domain:
    """`names`, `low`, `high` and `periodic` have an entry a column: axes, then parameters.

    The columns of a vector are named x[1], x[2] and so on. An open end is infinite, and only a
    `bounded` domain can be sampled.
    """

    names: tuple[str, ...]
    dimension: int
    low: tuple[float, ...]
    high: tuple[float, ...]
    periodic: tuple[bool, ...]
    inside: Formula | None = None
    coordinates: CoordinateSystem = "cartesian"
    interest: tuple[tuple[int, float, float], ...] = ()
    """(axis, low, high) for each axis of which only a part is asked for."""

    @cached_property
    def vectors(self) -> Mapping[str, range]:
        """The columns of each axis or parameter that has a `size`."""
        return {name: self.columns_named(name) for name in vectors_among(self.names)}

    def declaration(self, column: int) -> int:
        """Return the place of a column's axis in `axes`, where a vector counts once."""
        return len(set(map(owner, self.names[: column + 1]))) - 1

    def columns_named(self, name: str) -> range:
        """Return the columns that a name means: all of a vector's, or one, as x[3] or x3 does."""
        meant = columns_meant(self.names, name)
        first = self.names.index(meant[0]) if meant else 0
        return range(first, first + len(meant))

    @cached_property
    def bounded(self) -> bool:
        """Whether no end is open."""
        return all(map(math.isfinite, self.low + self.high))

    @cached_property
    def of_interest(self) -> "Domain":
        """The part on which the tolerance holds and queries are answered: by default, all."""
        if not self.interest:
            return self
        low, high, periodic = list(self.low), list(self.high), list(self.periodic)
        for axis, start, stop in self.interest:
            low[axis], high[axis], periodic[axis] = start, stop, False
        return replace(
            self, low=tuple(low), high=tuple(high), periodic=tuple(periodic), interest=()
        )

    @cached_property
    def scale_factors(self) -> FormulaList:
        """For each axis, the length of a step of 1 along it. Only degrees differ from 1."""
        return scale_factors(self.coordinates, self.dimension)

    @cached_property
    def jacobian(self) -> Formula:
        """The true volume of a unit of `volume`, such as 2 pi r: the weight of every integral."""
        return jacobian(self.coordinates, self.dimension)

    def has_area(self, face: tuple[int, int]) -> bool:
        """Tell whether a face (axis, side) is a boundary. r = 0, poles and open ends are not."""
        axis, side = face
        place = (self.low, self.high)[side][axis]
        if math.isinf(place):
            return False
        if self.coordinates in RADIAL:
            return axis != 0 or place != 0
        return self.coordinates != "geographic" or axis != 1 or abs(place) != POLE

    def restricted(self, columns: Sequence[int]) -> "Domain":
        """Return the box of some columns alone, without `inside`."""
        rows = list(zip(self.names, self.low, self.high, self.periodic, strict=True))
        names, low, high, periodic = zip(*(rows[column] for column in columns), strict=True)
        return Domain(names, sum(c < self.dimension for c in columns), low, high, periodic)

    def wrap(self, points: Tensor) -> Tensor:
        """Bring the periodic coordinates of points (N, columns) into the box."""
        if not any(self.periodic):
            return points
        low, size, periodic = self._as_tensors(points)
        if not self.bounded:
            low, size = low.where(periodic, 0.0), size.where(periodic, 1.0)
        turns = (points.detach() - low).div_(size).floor_()
        return torch.addcmul(points, turns, size * periodic, value=-1)

    def contains(self, points: Tensor, slack: float = 0.0) -> Tensor:
        """Tell which points (N, columns) are within `slack` box sizes of the domain: (N,)."""
        points = points.detach()
        low, size, periodic = self._as_tensors(points)
        high = points.new_tensor(self.high)
        if not self.bounded:
            # An open axis has no size: there the slack is relative to the point itself.
            size = size.where(size.isfinite(), points.abs().nan_to_num(0.0, 0.0).clamp(min=1))
        within = (points >= low - slack * size) & (points <= high + slack * size)
        in_box = (within | periodic).all(dim=1)
        if self.inside is None:
            return in_box
        if any(self.periodic[column] for column in self.inside.columns):
            points = self.wrap(points)
        accepted = in_box & (self.inside(0.0, points) > 0)
        if slack > 0:
            doubtful = (in_box & ~accepted).nonzero()[:, 0]
            reach = (slack * size).expand_as(points)[doubtful]
            accepted[doubtful] = self._near_wall(self.inside, points[doubtful], reach)
        return accepted

    def sample(self, count: int, seed: int, device: torch.device | str = "cpu") -> Tensor:
        """Return (count, columns) scrambled Sobol points of the domain, in float64."""
        with torch.device("cpu"):
            return self._sample(count, seed).to(device)

    def _sample(self, count: int, seed: int) -> Tensor:
        if self.inside is None or count == 0:
            return self.sample_box(count, seed)
        budget = max(MAX_CANDIDATES, MAX_CANDIDATES_PER_POINT * count)
        parts, found = [], 0
        for candidates in self._batches(budget, seed, first=2 * count):
            parts.append(candidates[self.inside(0.0, candidates) > 0])
            found += len(parts[-1])
            if found >= count:
                return torch.cat(parts)[:count]
        if not found:
            raise SolveError("No point of the box is in the domain. Change 'domain.inside'.")
        return self._multiplied(torch.cat(parts), count, seed)

    def sample_box(self, count: int, seed: int) -> Tensor:
        """Return (count, columns) scrambled Sobol points of the whole box, in float64."""
        empty = torch.empty(0, len(self.names), dtype=torch.float64)
        return torch.cat([empty, *self._batches(count, seed)])

    @cached_property
    def fill(self) -> float:
        """The share of the box that the domain takes up."""
        if self.inside is None:
            return 1.0
        batches = self._batches(VOLUME_POINTS, seed=0)
        return sum(int((self.inside(0.0, batch) > 0).sum()) for batch in batches) / VOLUME_POINTS

    @property
    def volume(self) -> float:
        """The volume of the axes' region in coordinates, sampled if there is an `inside`."""
        return self.fill * math.prod(self.high[i] - self.low[i] for i in range(self.dimension))

    @cached_property
    def wall_gradient(self) -> FormulaList:
        """The gradient of `inside` along the axes."""
        inside = self.inside or Formula.of(1.0)
        return FormulaList(inside.derivative(axis) for axis in range(self.dimension))

    def _near_wall(self, inside: Formula, points: Tensor, reach: Tensor) -> Tensor:
        """Tell which points outside are within about `reach` (N, columns) of the domain: (N,)."""
        slope = (self.wall_gradient(0.0, points) * reach[:, : self.dimension]).norm(dim=1)
        near: Tensor = inside(0.0, points) + slope.nan_to_num(0.0, 0.0) > 0
        # A formula that is flat outside, as max(0, ...) is, has no slope to go by.
        flat = (~near & (slope == 0)).nonzero()[:, 0]
        for axis in inside.columns if len(flat) else ():
            for shift in (-reach[flat, axis], reach[flat, axis]):
                moved = points[flat]
                moved[:, axis] += shift
                near[flat] |= inside(0.0, moved) > 0
        return near

    def _as_tensors(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _as_tensors(self.low, self.high, self.periodic, like.device, like.dtype)

    def _batches(self, total: int, seed: int, first: int = BATCH) -> Iterator[Tensor]:
        """Yield `total` points of the box, in batches that grow from `first` to `BATCH`."""
        engine = SobolEngine(len(self.names), scramble=True, seed=seed)  # type: ignore[no-untyped-call]
        # The engine rounds its first point to float32, which could put it on a face.
        margin = 0.5 ** (SobolEngine.MAXBIT + 1)
        while total > 0:
            count = min(first, BATCH, total)
            work.count("sample", count * len(self.names))
            unit = engine.draw(count, dtype=torch.float64).clamp_(margin, 1 - margin)
            low, size, _ = self._as_tensors(unit)
            yield unit.mul_(size).add_(low)
            total, first = total - count, 2 * count

    def _multiplied(self, found: Tensor, count: int, seed: int) -> Tensor:
        """Make `count` points of too few, by a Metropolis walk that keeps them uniform."""
        generator = torch.Generator().manual_seed(seed)
        walkers = found[torch.arange(count - len(found)) % len(found)]
        # Steps between accepted points have the domain's own size and shape.
        for step in range(WALK_STEPS):
            a, b = torch.randint(len(found), (2, len(walkers)), generator=generator)
            length = torch.rand(len(walkers), 1, generator=generator, dtype=found.dtype)
            moved = self.wrap(walkers + length * 0.5 ** (step % 4) * (found[a] - found[b]))
            walkers = torch.where(self.contains(moved)[:, None], moved, walkers)
        return torch.cat([found, walkers])


def face_key(domain: Domain, face: tuple[int, int]) -> str:
    """Return a face's key in `boundary`, such as "x-"."""
    return domain.names[face[0]] + SIDES[face[1]]


def face_keys(domain: Domain, face: tuple[int, int]) -> list[str]:
    """Return the keys that may set a face: its own, such as "x[2]-", and then its vector's."""
    vectors = [name for name, columns in domain.vectors.items() if face[0] in columns]
    return [face_key(domain, face), *(name + SIDES[face[1]] for name in vectors)]


def boundary_key(domain: Domain, face: tuple[int, int], given: Container[str]) -> str:
    """Return the one of the `given` keys that sets a face, or "default"."""
    return next((key for key in face_keys(domain, face) if key in given), "default")
