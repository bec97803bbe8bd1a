"""A density at one time: its values anywhere, and weighted draws from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver import work
from solver.densities.characteristics import traced
from solver.densities.density import Density, Frame
from solver.problem import Formula
from solver.problem.dynamics import Dynamics
from solver.sampling.annealing import annealed, taken
from solver.sampling.gaussians import Gaussians
from solver.tensors import Field, Random, chunked

CHUNK = 2048
# Draws are annealed if fewer than this share of the envelope's are effective.
ENOUGH = 0.01


def log_density(density: Density, points: Tensor, time: float | Tensor) -> Tensor:
    """Return log u (N,) at any points (N, columns). It is -inf outside the faces."""

    def part(rows: Tensor) -> Tensor:
        at = rows[:, : points.shape[1]]
        values = density.log(at, rows[:, -1] if isinstance(time, Tensor) else time)
        work.count("density", len(rows) * (density.size + 1000))
        return values.where(density.chart.contains(at) & ~values.isnan(), -math.inf)

    rows = torch.cat([points, time[:, None]], dim=1) if isinstance(time, Tensor) else points
    return chunked(part, rows, CHUNK)


class _Independent(Gaussians):
    """Draws by plain chance, where Sobol points would be more even than a sample may be."""

    def draw(self, count: int, rng: Random) -> Tensor:
        groups, size, k = self.means.shape
        total = self.log_shares.exp().cumsum(dim=1)
        which = torch.searchsorted(total, rng.uniform(groups, count)).clamp_max(size - 1)
        points, normals = taken(self.means, which), rng.normal(groups, count, k)
        work.count("mixture", 4 * points.numel(), size)
        for component, factor in enumerate(self.factors.unbind(dim=1)):
            chosen = which == component
            if len(factor) == 1:
                points[chosen] += normals[chosen] @ factor[0].T
            else:
                points += chosen[..., None] * (normals @ factor.mT)
        return points


def weighted_draws(
    density: Density,
    times: Tensor,
    parameters: Tensor,
    count: int,
    enough: float,
    rng: Random,
    *,
    log: Field | None = None,
    independent: bool = False,
) -> tuple[Tensor, Tensor]:
    """Draw at each of G times (G,) and parameters (G, p), independently.

    Returns points (G, count, columns) and log weights (G, count), whose mean weight is the mass.
    Given another `log` u, the density serves only as the proposal for that one.
    """
    s = density.variables(times, parameters)
    frame, (groups, e) = Frame.of(density.frame(s)), (len(s), len(density.chart.sources))
    roots, volumes = torch.linalg.inv(frame.whitening), torch.linalg.slogdet(frame.whitening)[1]
    work.count("whitening", len(s) * e**3 * (1 + len(density.others)))
    shared = float(times[0]) if bool((times == times[0]).all()) else None

    def placed(z: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = (frame.centre[:, None] + z @ roots.mT).flatten(0, 1)
        axes, ratios = density.chart.unfolded(coordinates, density.radial_spreads)
        return torch.cat([axes, parameters.repeat_interleave(count, dim=0)], dim=1), ratios

    def target(z: Tensor) -> Tensor:
        points, ratios = placed(z)
        time = times.repeat_interleave(count) if shared is None else shared
        logs = log_density(density, points, time) if log is None else log(points)
        values = (logs + ratios).nan_to_num(-math.inf, -math.inf, -math.inf)
        return values.view(groups, count).sub(volumes[:, None])

    if density.others:
        proposal = _mixture([frame, *(Frame.of(other.frame(s)) for other in density.others)])
    elif density.envelope is None:
        identity = torch.eye(e).to(s)[None, None]
        proposal = Gaussians(s.new_zeros(groups, 1), s.new_zeros(groups, 1, e), identity)
    else:
        proposal = density.envelope.given(s)
    if independent:
        proposal = _Independent(proposal.log_shares, proposal.means, proposal.factors)
    z, log_weights = annealed(target, proposal, count, enough, rng)
    return placed(z)[0].view(groups, count, -1), log_weights


def _mixture(frames: list[Frame]) -> Gaussians:
    """Return the Gaussians that some frames stand for, in the first one's whitened coordinates."""
    centres, whitenings, levels = (torch.stack(part, dim=1) for part in zip(*frames, strict=True))
    first = whitenings[:, :1]
    roots = first @ torch.linalg.inv(whitenings)
    # A triangular root, without the product of two roots, which would square their condition.
    upper = torch.linalg.qr(roots.mT, mode="r").R
    factors = upper.mT * upper.diagonal(dim1=2, dim2=3).sign()[..., None, :]
    means = (first @ (centres - centres[:, :1])[..., None])[..., 0]
    masses = levels - torch.linalg.slogdet(whitenings)[1]
    return Gaussians(masses.log_softmax(dim=1), means, factors)


@dataclass(frozen=True, eq=False)
class DensityAt:
    """A time from the `start` to the `stop` of a density."""

    dynamics: Dynamics
    density: Density
    time: float
    initial: Formula | None = None
    """log u itself, where a formula gives it. The density then only guides the draws."""
    enough: float = ENOUGH
    independent: bool = False
    """Whether draws are by plain chance, and not spread evenly."""

    @property
    def stored(self) -> bool:
        """Whether the network holds this time. If not, characteristics lead to one that it does."""
        return self.density.stage is None or self.time == self.density.stop

    def log(self, points: Tensor) -> Tensor:
        """Return log u (N,) at any points (N, columns). Autograd can differentiate it."""
        if self.initial is not None:
            return chunked(self._from_formula, points, CHUNK)
        if self.stored:
            return log_density(self.density, points, self.time)
        return chunked(self._through_stop, points)

    def draws(self, parameters: Tensor, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        """Return `weighted_draws` for each row of parameters (G, p), where p may be 0."""
        if self.density.stage is not None:
            return self._carried(parameters, count, rng)
        times = parameters.new_full((len(parameters),), self.time)
        log = None if self.initial is None else self.log
        return weighted_draws(
            self.density,
            times,
            parameters,
            count,
            self.enough,
            rng,
            log=log,
            independent=self.independent,
        )

    def _carried(self, parameters: Tensor, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        """Carry draws of the density before the first stage, as a bent cloud is too thin to hit."""
        stages: list[DensityAt] = []
        root = self.density
        while root.stage is not None:
            stages.insert(0, replace(self, density=root, time=root.stop))
            root = root.stage.earlier
        first = replace(self, density=root, time=stages[0].density.start)
        starts, log_weights = first.draws(parameters, count, rng)

        def carried(points: Tensor) -> Tensor:
            logs = first.log(points)
            for stage in stages:
                points, gains = stage._traced(points, stage.density.start, stage.time)
                logs = logs + gains
            ratios = stages[-1].log(points) - logs
            if not self.stored:
                points = self._traced(points, self.density.stop, self.time)[0]
            return torch.cat([root.chart.domain.wrap(points), ratios[:, None]], dim=1)

        rows = chunked(carried, starts.flatten(0, 1)).view(*starts.shape[:2], -1)
        log_weights = (log_weights + rows[..., -1]).nan_to_num(-math.inf, -math.inf, -math.inf)
        return rows[..., :-1], log_weights

    def _from_formula(self, points: Tensor) -> Tensor:
        assert self.initial is not None
        values = self.initial(0.0, points)
        return values.where(self.density.chart.contains(points) & ~values.isnan(), -math.inf)

    def _through_stop(self, points: Tensor) -> Tensor:
        ends, gains = self._traced(points, self.time, self.density.stop)
        values = log_density(self.density, ends, self.density.stop) - gains
        return values.where(~values.isnan(), -math.inf)

    def _traced(self, points: Tensor, start: float, stop: float) -> tuple[Tensor, Tensor]:
        density = self.density
        assert density.stage is not None
        share = abs(stop - start) / (density.stop - density.start)
        return traced(self.dynamics, points, start, stop, math.ceil(share * density.stage.strides))
