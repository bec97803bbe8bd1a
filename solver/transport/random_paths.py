"""One step of dX = b dt + sigma dW, of weak order 2, or exact where the formulas allow it.

The general step has the terms of the simplified Taylor scheme of Kloeden and Platen, "Numerical
Solution of Stochastic Differential Equations", section 14.2. It takes most derivatives as
differences in one random direction, so its cost does not grow with the number of noises.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial, reduce

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from solver import work
from solver.problem import Domain
from solver.problem.dynamics import Dynamics
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.derivatives import along
from solver.problem.formulas.formula import ArrayFormula, ArrayFormulas
from solver.problem.formulas.graph import Node, apply
from solver.problem.formulas.jacobians import own_slopes
from solver.problem.formulas.structure import is_affine

Time = float | Tensor
"""One time, or length of time, for all points, or one each: (N,)."""

# Formulas are read this far inside a face, in widths of its axis: sqrt has a finite slope there.
MARGIN = 1e-14
# The digit of a normal number at this scale is as good as a fresh coin.
COIN = 4096.0


def beside(*parts: Tensor) -> Tensor:
    """Join columns (N, k), keeping the points fastest in memory, as formulas like them."""
    filled = [part for part in parts if part.shape[1]]
    return filled[0] if len(filled) == 1 else torch.cat([part.T for part in filled]).T


def with_axes(root: Node, vector: Node, first: int = 0) -> Node:
    """Put the entries of a vector in place of the columns from `first` on."""
    entries = {graph.column(first + i): arrays.entry(vector, i) for i in range(vector.size)}
    return graph.substitute(root, entries)


class RandomStep:
    """Moves points (N, columns) by one step. It is quickest on transposes of contiguous tensors.

    A step may carry a point past a face. The point stays there, and formulas are read at the face:
    the full truncation of Lord, Koekkoek and van Dijk, which keeps square roots real.
    """

    def __init__(self, dynamics: Dynamics, domain: Domain, four_stages: bool = False) -> None:
        """With `four_stages` the drift alone has order 4, which pays where the noise is weak."""
        self._four_stages = four_stages
        self.dynamics, self._domain, self._d = dynamics, domain, dynamics.dimension
        drift, noise = dynamics.drift_formula, dynamics.noise_formula
        self.geometric = dynamics.affine and not dynamics.additive and self._proportional()
        """Whether each axis has a drift and a noise in proportion to itself."""
        only_axes = all(column < self._d for column in drift.columns)
        steady = not dynamics.uses_time
        self.brownian = all(column >= self._d for column in drift.columns) and dynamics.additive
        """Whether neither the drift nor the noise depends on an axis."""
        self._linear = dynamics.affine and only_axes and noise.values is not None and steady
        enough = dynamics.wiener >= self._d or dynamics.noiseless
        self.exact = steady and (self.geometric or self.brownian or (self._linear and enough))
        """Whether a step of any length has the right distribution."""
        self._transition = lru_cache(256)(self._linear_transition)

    def __call__(self, t: Time, h: Time, points: Tensor, normals: Tensor) -> Tensor:
        """Return the points at t + h, given independent standard normals (N, m) of their dtype."""
        step: Callable[[Time, Time, Tensor, Tensor], Tensor] = self._general
        if self.geometric:
            step = self._in_logarithms
        elif self.brownian or self.dynamics.additive:
            step = self._by_matrices if self._linear and not self.brownian else self._additive
        work.count("random step", len(points) * self._d * (4 if step == self._general else 1))
        return self._placed(step(t, h, points, normals), points)

    def confined(self, points: Tensor) -> Tensor:
        """Return the nearest points just inside the box, where every formula has a value."""
        if self._ends is None:
            return points
        low, high = self._ends[points.dtype].to(points.device)
        rows = points.detach().T
        # Most often nothing is outside, and the gradient of `clamp` is dear.
        within = (
            len(points) and (rows.amin(dim=1) >= low).all() and (rows.amax(dim=1) <= high).all()
        )
        return points if within else points.clamp(low, high)

    @cached_property
    def _ends(self) -> dict[torch.dtype, Tensor] | None:
        domain = self._domain
        ends = np.array([domain.low, domain.high])
        free = np.array(domain.periodic) | (np.arange(len(domain.names)) >= self._d)
        ends[:, free] = [[-math.inf], [math.inf]]
        if np.isinf(ends).all():
            return None
        widths = np.subtract(domain.of_interest.high, domain.of_interest.low)
        least = MARGIN * np.nan_to_num(widths, posinf=1.0)
        sizes, inward = np.abs(np.nan_to_num(ends, posinf=0, neginf=0)), np.array([[1], [-1]])
        return {
            dtype: torch.tensor(
                ends + inward * np.maximum(torch.finfo(dtype).eps * sizes, least), dtype=dtype
            )
            for dtype in (torch.float32, torch.float64)
        }

    def _placed(self, axes: Tensor, points: Tensor) -> Tensor:
        return beside(axes, points[:, self._d :])

    def _in_logarithms(self, t: Time, h: Time, points: Tensor, normals: Tensor) -> Tensor:
        rates, noise = self._rates.evaluate(t + h / 2, points, rows=1)
        kick = _times(noise, self._correlated(normals)) * _column(h) ** 0.5
        return points[:, : self._d] * (kick + rates * _column(h)).exp()

    def _additive(self, t: Time, h: Time, points: Tensor, normals: Tensor) -> Tensor:
        dynamics, length = self.dynamics, _column(h)
        start = points if self.brownian else self.confined(points)
        moved = points[:, : self._d] + dynamics.spread(t + h / 2, start, normals) * length**0.5
        if self.brownian:
            return moved + dynamics.drift_formula.compact(t + h / 2, start) * length
        return moved + self._mean_drift(t, h, points, moved, dynamics.drift(t, start)) * length

    def _mean_drift(
        self, t: Time, h: Time, points: Tensor, kicked: Tensor, first: Tensor
    ) -> Tensor:
        """Average the drift over a step, by Heun's rule or the classical Runge-Kutta one.

        Half of the weight lies on stages that have had the whole kick, which gives weak order 2.
        """

        def stage(axes: Tensor, drift: Tensor, share: float) -> Tensor:
            moved = self._placed(axes + drift * (share * _column(h)), points)
            return self.dynamics.drift(t + share * h, self.confined(moved))

        if not self._four_stages:
            return (first + stage(kicked, first, 1)) / 2
        second = stage(points[:, : self._d], first, 0.5)
        third = stage(kicked, second, 0.5)
        return torch.add(first + stage(kicked, third, 1), second + third, alpha=2) / 6

    def _general(self, t: Time, h: Time, points: Tensor, normals: Tensor) -> Tensor:
        dynamics, length, axes = self.dynamics, _column(h), points[:, : self._d]

        def at(places: Tensor) -> Tensor:
            return self.confined(self._placed(places, points))

        start, moves = self.confined(points), normals * length**0.5
        # These stand in for the areas between two noises, and give the direction of differences.
        coins = (normals.detach() * COIN).floor_().int().bitwise_and_(1).to(normals.dtype)
        coins = (2 * coins - 1) * length**0.5
        drift, kick = dynamics.drift(t, start), dynamics.spread(t, start, moves)
        ahead, probe = axes + drift * length, dynamics.spread(t, start, coins)
        above, below = (
            dynamics.spread(t + h, at(x), moves) for x in (ahead + probe, ahead - probe)
        )
        area = math.sqrt(0.5)
        turned = self._correlated(torch.add(moves, coins, alpha=-area))
        bend, mean_bend = self._bends(t, beside(start, kick, turned))
        drift = 2 * self._mean_drift(t, h, points, axes + kick, drift) - mean_bend.nan_to_num(
            0, 0, 0
        )
        total = torch.add(axes, kick + bend.nan_to_num(0, 0, 0) + drift * length, alpha=0.5)
        return total.add_(above, alpha=(1 + area) / 4).add_(below, alpha=(1 - area) / 4)

    def _by_matrices(self, t: Time, h: Time, points: Tensor, normals: Tensor) -> Tensor:
        if isinstance(h, Tensor):
            lengths, counts = (x.tolist() for x in torch.unique_consecutive(h, return_counts=True))
            groups = torch.split(points, counts), torch.split(normals, counts)
            parts = zip(lengths, *groups, strict=True)
            return torch.cat([self._by_matrices(0.0, *part).T for part in parts], dim=1).T
        flow, shift, spread = (part.to(points) for part in self._transition(h))
        return torch.addmm(shift[:, None], flow, points.T[: self._d]).addmm_(spread, normals.T).T

    def _linear_transition(self, h: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return F, f and G, where the step is F x + f + G normals."""
        d, dynamics = self._d, self.dynamics
        units = torch.eye(d + 1, len(self._domain.names), dtype=torch.float64, device="cpu")
        units[d] = 0
        drifts, factor = dynamics.drift(0.0, units).numpy(), dynamics.factor(0.0, units)[0].numpy()
        slope = (drifts[:d] - drifts[d]).T
        # Van Loan's block exponentials overflow for stiff drifts, so a short step is doubled.
        doublings = max(0, math.ceil(math.log2(np.abs(slope).sum(axis=1).max() * h + 1e-300)))
        short, zero = h / 2**doublings, np.zeros((d, d))
        flow, integral = np.hsplit(
            linalg.expm(short * np.block([[slope, np.eye(d)], [zero, zero]]))[:d], 2
        )
        block = np.block([[-slope, factor @ factor.T], [zero, slope.T]])
        covariance = flow @ linalg.expm(short * block)[:d, d:]
        for _ in range(doublings):
            covariance = covariance + flow @ covariance @ flow.T
            integral, flow = integral + flow @ integral, flow @ flow
        # The mean given the Wiener increment has order 2. Enough normals allow an exact root.
        spread = integral @ factor / math.sqrt(h)
        if dynamics.wiener >= d:
            sizes = np.sqrt(covariance.diagonal().clip(1e-300))[:, None]
            variances, ways = np.linalg.eigh(covariance / sizes / sizes.T)
            root = ways * np.sqrt(variances.clip(0))
            spread = sizes * root @ linalg.polar(root.T @ (spread / sizes))[0]
        return torch.tensor(flow), torch.tensor(integral @ drifts[d]), torch.tensor(spread)

    def _correlated(self, normals: Tensor) -> Tensor:
        root = self.dynamics.correlation_root
        return normals if root is None else (root.to(normals) @ normals.T).T

    def _proportional(self) -> bool:
        """An affine formula is in proportion to its axis if it is so at some random points."""
        dynamics, d = self.dynamics, self._d
        if not is_affine(dynamics.noise_formula.node, d):
            return False
        random, domain = np.random.default_rng(0), self._domain
        points = random.uniform(1, 2, (8, len(domain.names)))
        points[:, d:] = random.uniform(domain.low[d:], domain.high[d:], points[:, d:].shape)
        at, times = torch.from_numpy(points), torch.from_numpy(random.uniform(size=8))
        ones = self._placed(torch.ones_like(at[:, :d]), at)
        return all(
            torch.allclose(
                formula(times, at).movedim(1, -1).movedim(0, -2),
                formula(times, ones).movedim(1, -1).movedim(0, -2) * at[:, :d],
                rtol=1e-10,
                atol=0,
            )
            for formula in (dynamics.drift_formula, dynamics.noise_formula)
        )

    @cached_property
    def _rates(self) -> ArrayFormulas:
        """The drift and the noise of the logarithms."""
        ones, dynamics = graph.filled(graph.ONE, (self._d,)), self.dynamics
        drift = with_axes(dynamics.drift_formula.node, ones)
        noise = with_axes(dynamics.noise_formula.node, ones)
        halved = apply("mul", variances(noise, dynamics.correlation), graph.constant(0.5))
        return ArrayFormulas([apply("sub", drift, halved), noise])

    @cached_property
    def _bends(self) -> ArrayFormulas:
        """Milstein's term, for a kick and a noise that follow the columns, and its mean rate."""
        d, first, dynamics = self._d, len(self._domain.names), self.dynamics
        noise, root = dynamics.noise_formula.node, dynamics.correlation_root
        rate = along(noise, graph.columns(first, d))
        bend = _applied(rate, graph.columns(first + d, dynamics.wiener))
        if dynamics.noise_shape == "matrix":
            ways = np.eye(dynamics.wiener) if root is None else root.numpy().T
            fields = [arrays.matmul(noise, graph.array(way)) for way in ways]
            return ArrayFormulas([bend, reduce(partial(apply, "add"), map(along, fields, fields))])
        # Entry i is the slope of g_i(x + g(x) y) along column i of the correlation, at y = 0.
        x, y = graph.columns(first, d), graph.columns(0, d)
        shifted = with_axes(noise, apply("add", x, apply("mul", with_axes(noise, x), y)))
        slopes = own_slopes(shifted, np.eye(d) if root is None else (root @ root.T).numpy())
        at_zero = with_axes(slopes, graph.filled(graph.ZERO, (d,)))
        return ArrayFormulas([bend, with_axes(at_zero, y, first)])

    @cached_property
    def variance_rates(self) -> ArrayFormula:
        """The diagonal of sigma rho sigma^T."""
        return ArrayFormula(variances(self.dynamics.noise_formula.node, self.dynamics.correlation))


def variances(noise: Node, correlation: np.ndarray | None) -> Node:
    """Return the diagonal (d,) of sigma rho sigma^T."""
    if len(noise.shape) == 1:
        return apply("mul", noise, noise)
    mixed = noise if correlation is None else arrays.matmul(noise, graph.array(correlation))
    return arrays.matmul(apply("mul", noise, mixed), graph.filled(graph.ONE, noise.shape[1:]))


def _applied(noise: Node, vector: Node) -> Node:
    return apply("mul", noise, vector) if len(noise.shape) == 1 else arrays.matmul(noise, vector)


def _times(noise: Tensor, moves: Tensor) -> Tensor:
    """Apply a noise (N or 1, d) or (N or 1, d, m) to moves (N, m)."""
    if noise.ndim == 2:
        return moves * noise
    return (noise[0] @ moves.T).T if len(noise) == 1 else (noise * moves[:, None]).sum(dim=2)


def _column(h: Time) -> Time:
    return h[:, None] if isinstance(h, Tensor) else h
