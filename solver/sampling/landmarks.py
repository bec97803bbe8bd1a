"""Finding narrow features of a formula that no sample of uniform points would meet.

A formula can only change quickly where one of its inner expressions is near zero: the argument
of an exponential, a denominator, the two sides of a comparison. Those expressions vary smoothly
over the whole domain, so descent on them leads to the feature from far away.
"""

from collections.abc import Iterator
from functools import partial, reduce

import torch
from torch import Tensor

from solver.problem import Formula
from solver.problem.box import Box
from solver.problem.formulas import graph
from solver.problem.formulas.branches import signed
from solver.sampling.sampler import PARTICLES
from solver.tensors import TINY, Random, with_gradient

MAX_LANDMARKS, MAX_FACTORS = 24, 256
SURVEY_POINTS = 4096
STARTS = 48
NEWTON_STEPS = 40
# A landmark that is near zero on less of the domain than this marks a narrow feature.
NARROW = 0.01
# It must also change the formula by this share of its range.
NOTICEABLE = 1e-3
WALK_STEPS = 40
# A feature thinner than this many half-widths of the box is a jump.
JUMP_WIDTH = 1e-8
# These functions bend where their argument is within this of zero.
BEND = 2.0
_BENDING = frozenset({"exp", "tanh", "erf", "erfc", "atan", "cosh"})
_SWITCHING = frozenset({"lt", "le", "min", "max"})


def narrow_features(formula: Formula, t: float, box: Box, rng: Random) -> Tensor | None:
    """Return particles (N, columns) that cover the formula's narrow features at time t."""
    domain = box.domain
    landmarks = _landmarks(formula)
    if not landmarks:
        return None
    survey = domain.sample(SURVEY_POINTS, rng.seed(), rng.device)
    usual = formula(t, survey).nan_to_num(0.0, 0.0, 0.0)
    clouds = []
    for parent, landmark, kind in landmarks:
        region = _Region.around(landmark, kind, t, box, survey)
        if region is None or (cloud := region.cover(rng)) is None:
            continue
        typical = graph.constant(float(Formula(parent)(t, survey).nanmedian()))
        without = Formula(graph.substitute(formula.node, {parent: typical}))
        effect = (formula(t, cloud) - without(t, cloud)).nan_to_num(0.0, 0.0, 0.0)
        if effect.abs().max() > NOTICEABLE * (usual.max() - usual.min()):
            clouds.append(cloud)
    if not clouds:
        return None
    particles = torch.cat(clouds)
    return particles[rng.permutation(len(particles))[: 2 * PARTICLES]]


def _landmarks(formula: Formula) -> list[tuple[graph.Node, Formula, str]]:
    """List the inner expressions whose zeros matter, outermost first, with users and kinds."""
    nodes = graph.ordered([formula.node])
    # A product or a conjunction counts as a whole: it can be narrow though no part of it is.
    parts = {
        argument
        for node in nodes
        for argument in node.arguments
        if argument.operation == node.operation in ("mul", "and")
    }
    found: dict[graph.Node, tuple[graph.Node, str]] = {}
    for node in reversed(nodes):
        for landmark, kind in () if node in parts else _landmarks_of(node):
            if landmark.columns:
                found.setdefault(landmark, (node, kind))
    return [(user, Formula(node), kind) for node, (user, kind) in found.items()][:MAX_LANDMARKS]


def _landmarks_of(node: graph.Node) -> Iterator[tuple[graph.Node, str]]:
    operation, arguments = node.operation, node.arguments
    power = arguments[1].constant or 0 if operation == "pow" else 0
    if operation in _BENDING:
        yield arguments[0], "bend"
    elif operation in _SWITCHING:
        yield graph.apply("sub", *arguments), "switch"
    elif operation in ("sign", "and"):
        yield arguments[0] if operation == "sign" else signed(graph.as_number(node)), "switch"
    elif operation == "div" or power < 0:
        yield arguments[operation == "div"], "pole"
    elif power > graph.MAX_PRODUCT_POWER:
        logarithm = graph.apply("log", graph.apply("abs", arguments[0]))
        yield graph.apply("mul", logarithm, arguments[1]), "bend"
    elif operation == "mul":
        yield from _landmarks_of_product(node)


def _landmarks_of_product(product: graph.Node) -> Iterator[tuple[graph.Node, str]]:
    """Join the exponents of a product's factors, and its factors that are 0 unless a test holds."""
    factors: list[graph.Node] = []
    pending = [product]
    while pending and len(factors) < MAX_FACTORS:
        node = pending.pop()
        if node.operation == "mul":
            pending.extend(node.arguments)
        else:
            factors.append(node)
    exponents = [f.arguments[0] for f in factors if f.operation == "exp"]
    tests = [
        f.arguments[0] for f in factors if f.operation == "where" and f.arguments[2] is graph.ZERO
    ]
    if len(exponents) > 1:
        yield reduce(partial(graph.apply, "add"), exponents), "bend"
    if len(tests) > 1:
        yield signed(graph.as_number(reduce(partial(graph.apply, "and"), tests))), "switch"


class _Region:
    """The part of the domain in which a landmark lies between `low` and `high`."""

    def __init__(self, landmark: Formula, t: float, box: Box, low: float, high: float) -> None:
        self._landmark, self._t, self._box, self._low, self._high = landmark, t, box, low, high
        self.seeds = box.centre[None][:0]

    @staticmethod
    def around(
        landmark: Formula, kind: str, t: float, box: Box, survey: Tensor
    ) -> "_Region | None":
        """Find the landmark's region, unless uniform points see it well or it is empty."""
        values = landmark(t, survey).nan_to_num(torch.inf)
        # The usual sign is made positive, so that the region is always below.
        if values.median() < 0:
            landmark, values = Formula(graph.apply("neg", landmark.node)), -values
        # A Gaussian in n dimensions has its mass where its exponent is about n / 2.
        bend = BEND + len(landmark.columns) / 2
        low, high = {"bend": (-bend, bend), "switch": (-torch.inf, 0.0)}.get(kind, (0.0, 0.0))
        if ((values >= low) & (values <= high)).double().mean() > NARROW:
            return None
        region = _Region(landmark, t, box, low, high)
        starts = survey[values.abs().argsort()[: STARTS // 2]]
        region.seeds = region.descend(torch.cat([starts, survey[: STARTS // 2]]), kind == "switch")
        if kind == "pole":
            region._high = 4 * float(landmark(t, region.seeds).abs().min())
            if (values <= region._high).double().mean() > NARROW:
                return None
        region.seeds = region.seeds[region.holds(region.seeds)]
        return region if len(region.seeds) else None

    def holds(self, points: Tensor) -> Tensor:
        """Tell which points are in the region."""
        values = self._landmark(self._t, points)
        return (values >= self._low) & (values <= self._high) & self._box.domain.contains(points)

    def descend(self, points: Tensor, beyond: bool) -> Tensor:
        """Run Newton's method towards the landmark's zero, or a little beyond it."""
        box, function = self._box, partial(self._landmark, self._t)
        trust = torch.ones_like(points[:, :1])
        for _ in range(NEWTON_STEPS):
            values, slopes = with_gradient(function, points)
            slopes = slopes * box.half
            # Coordinates that press on a face cannot help.
            unit = box.to_unit(points)
            pressed = (unit.abs() >= 1 - 1e-12) & (unit * slopes * values[:, None] < 0)
            slopes = slopes.masked_fill(pressed & ~box.periodic, 0)
            move = slopes * (values / slopes.square().sum(dim=1).clamp_min(TINY))[:, None]
            trial = box.from_unit(box.wrap(unit - 1.2 * trust * move).clamp(-1, 1))
            new = function(trial)
            better = (new < values) & (values > 0) if beyond else new.abs() < values.abs()
            points = torch.where(better[:, None], trial, points)
            trust = torch.where(better[:, None], (2 * trust).clamp_max(1), trust / 4)
        return points

    def cover(self, rng: Random) -> Tensor | None:
        """Spread particles over the region by a Metropolis walk that learns its size and shape."""
        box, count = self._box, PARTICLES // 2
        points = self.seeds[torch.arange(count, device=rng.device) % len(self.seeds)]
        strides = torch.full_like(points[:, :1], 1e-2)
        free = torch.ones_like(box.periodic)
        free[list(self._landmark.columns)] = False
        points = torch.where(free, box.from_unit(2 * rng.uniform(*points.shape) - 1), points)
        for step in range(WALK_STEPS):
            jump = strides * rng.normal(*points.shape)
            if step > WALK_STEPS // 2 and step % 2:
                others = box.wrap((points[rng.permutation(count)] - points.roll(1, 0)) / box.half)
                jump = others * rng.uniform(count, 1) / points.shape[1] ** 0.5
            trial = box.domain.wrap(points + jump.masked_fill(free, 0) * box.half)
            accepted = self.holds(trial)[:, None]
            points = torch.where(accepted, trial, points)
            strides = torch.where(accepted, strides * 2, strides / 1.7).clamp_max(1)
        points = points[box.domain.contains(points)]
        return points if len(points) > 1 and strides.median() > JUMP_WIDTH else None
