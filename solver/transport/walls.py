"""The boundary: how far a point is beyond each side, where it meets it, and what holds there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from solver import work
from solver.problem import Condition, Formula, FormulaList, Problem
from solver.problem.box import Box
from solver.problem.domain import face_key
from solver.tensors import TINY, Random, rows_of

NEWTON_STEPS = 6
_ZERO_GRADIENT = Condition("neumann", Formula.of(0.0))
_EMPTY = Condition("dirichlet", Formula.of(0.0))


@dataclass(frozen=True)
class Contact:
    """For each of N points, its nearest point on one side of the domain."""

    side: Tensor  # (N,)
    point: Tensor  # (N, columns)
    normal: Tensor  # (N, columns): outward, of length 1, and 0 along the parameters
    depth: Tensor  # (N,): how far beyond the side the point is, in the user's units

    def rows(self, rows: Tensor) -> "Contact":
        """Return some of the contacts."""
        return Contact(self.side[rows], self.point[rows], self.normal[rows], self.depth[rows])


class Walls:
    """The sides of a domain: the faces that are not periodic, then the curved wall if any."""

    def __init__(self, problem: Problem, box: Box) -> None:
        domain, device = problem.domain, box.low.device
        self.box = box
        faces = list(problem.faces)
        self.names = [face_key(domain, face) for face in faces]
        self.given = list(problem.faces.values())
        self.flat = len(faces)
        self._axes = torch.tensor([axis for axis, _ in faces], dtype=torch.long, device=device)
        self._signs = box.low.new_tensor([2.0 * side - 1 for _, side in faces])
        self._level = None
        if domain.inside is not None:
            self._level = FormulaList([domain.inside, *domain.wall_gradient])
            self.names.append("wall")
            self.given.append(problem.wall)
        conditions = [condition or _ZERO_GRADIENT for condition in self.given]
        if problem.diffusion is None:
            # With no diffusion the flux is a u, so nothing flows in where u is 0.
            conditions = [_EMPTY if c.kind == "no-flux" else c for c in conditions]
        self.conditions = list(dict.fromkeys(conditions))
        indices = [self.conditions.index(condition) for condition in conditions]
        self._condition_of = torch.tensor(indices, dtype=torch.long, device=device)
        self.dirichlet = self.of_kind("dirichlet")
        self.has_slopes = any(
            c.kind == "robin" or (c.kind == "neumann" and c.value.constant != 0) for c in conditions
        )
        """Whether some side asks for a normal derivative that is not zero."""

    def __len__(self) -> int:
        return len(self.names)

    def of_kind(self, kind: str) -> Tensor:
        """Tell which sides (S,) have this type of condition."""
        flags = [condition.kind == kind for condition in self.conditions]
        return self._condition_of.new_tensor(flags, dtype=torch.bool)[self._condition_of]

    def depths(self, points: Tensor) -> Tensor:
        """Return how far points are beyond each side (N, S), in half-widths of the box."""
        work.count("depth", len(points) * len(self))
        depths = self.box.to_unit(points)[:, self._axes].mul_(self._signs).sub_(1)
        if self._level is None:
            return depths
        level, slopes = self._level_and_slopes(points)
        curved = -level / (slopes * self.box.half).norm(dim=1).clamp_min(TINY)
        return torch.cat([depths, curved.nan_to_num(1.0).clamp(-4, 4)[:, None]], dim=1)

    def outside(self, points: Tensor) -> Tensor:
        """Tell which points (N, columns) are beyond some side. Quicker than `depths`."""
        box = self.box
        beyond = (((points - box.centre).abs_() > box.half) & ~box.periodic).any(dim=1)
        if self._level is None:
            return beyond
        return beyond | ~(self._level[0](0.0, box.domain.wrap(points)) >= 0)

    def contact(self, points: Tensor, side: Tensor | int) -> Contact:
        """Project points on one side, or each on its own (N,). A face is an endless plane."""
        side = torch.as_tensor(side, device=points.device).expand(len(points))
        work.count("contact", points.numel())
        point, normal = points.clone(), torch.zeros_like(points)
        flat = rows_of(side < self.flat)
        axes, signs = self._axes[side[flat]], self._signs[side[flat]]
        point[flat, axes] = torch.where(signs > 0, self.box.high[axes], self.box.low[axes])
        normal[flat, axes] = signs
        if len(flat) < len(points):
            curved = rows_of(side == self.flat)
            point[curved], normal[curved] = self._onto_wall(points[curved])
        return Contact(side, point, normal, ((points - point) * normal).sum(dim=1))

    def crossed(self, points: Tensor) -> Contact:
        """Return the contact of each outside point with the side that it is beyond.

        The wall comes before a face, as it may have cut that part of the face away.
        """
        depths = self.depths(points)
        side, wall = depths.argmax(dim=1), self.flat
        if self._level is not None and len(rows := rows_of((depths[:, -1] > 0) & (side < wall))):
            on_wall = self.holds(self.contact(points[rows], wall))
            side[rows[on_wall]] = wall
        return self.contact(points, side)

    def holds(self, contact: Contact) -> Tensor:
        """Tell which contacts (N,) are on the boundary, and not on a side's continuation."""
        depths, own = self.depths(contact.point), contact.side[:, None]
        on_side = depths.gather(1, own)[:, 0].abs() < 1e-7
        return on_side & (depths.scatter(1, own, -1.0).amax(dim=1) < 1e-12)

    def confined(self, points: Tensor) -> Tensor:
        """Move the points that are outside to the boundary nearby."""
        box = self.box
        points = torch.where(box.periodic, points, points.clamp(box.low, box.high))
        if self._level is not None and len(rows := rows_of(self.outside(points))):
            moved, _ = self._onto_wall(points[rows])
            points[rows] = torch.where(box.periodic, moved, moved.clamp(box.low, box.high))
        return points

    def data(self, t: float | Tensor, contact: Contact, coefficient: bool = False) -> Tensor:
        """Return each side's `value`, or its Robin `coefficient`, at the contacts: (N,).

        A boundary formula means nothing off the boundary. Past a face's edge it is continued
        linearly from points on the face.
        """
        result = torch.zeros_like(contact.depth)
        which = self._condition_of[contact.side]
        for index, condition in enumerate(self.conditions):
            formula = condition.coefficient if coefficient else condition.value
            if formula is None or not len(rows := rows_of(which == index)):
                continue
            if formula.constant is not None:
                result[rows] = formula.constant
                continue
            times = t[rows] if isinstance(t, Tensor) else t
            points, wrap = contact.point[rows], self.box.domain.wrap
            edge = self.confined(points)
            values = formula(times, wrap(edge))
            past = rows_of(((edge - points).abs() > 1e-9 * self.box.half).any(dim=1))
            if len(past):
                mirror = wrap(self.confined(2 * edge[past] - points[past]))
                times = times[past] if isinstance(times, Tensor) else times
                values[past] = 2 * values[past] - formula(times, mirror)
            result[rows] = values
        return result

    def sample(self, count: int, rng: Random) -> Contact:
        """Draw at most `count` points of the boundary, about as many on each side."""
        points = self.box.domain.sample(count, rng.seed(), rng.device)
        side = rng.permutation(count) % len(self)
        found = self.contact(points, side)
        return found.rows(rows_of(self.holds(found)))

    def _level_and_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        assert self._level is not None
        both = self._level(0.0, self.box.domain.wrap(points))
        padding = (0, points.shape[1] - self.box.dimension)
        return both[:, 0], torch.nn.functional.pad(both[:, 1:].nan_to_num(0.0, 0.0, 0.0), padding)

    def _onto_wall(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curved wall's points near these, by Newton's method, and its normals."""
        for _ in range(NEWTON_STEPS):
            level, slopes = self._level_and_slopes(points)
            length = slopes.norm(dim=1, keepdim=True).clamp_min(1e-150)
            normal = -slopes / length
            move = (normal * (level[:, None] / length)).nan_to_num(0.0, 0.0, 0.0)
            size = (move / self.box.half).norm(dim=1, keepdim=True)
            points = points + move / size.clamp_min(1)
            if not len(points) or size.max() < 1e-13:
                break
        return points, normal
