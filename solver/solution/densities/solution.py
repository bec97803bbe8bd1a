"""A density at one time, as queries see it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solver.densities.reading import CHUNK, DensityAt
from solver.problem import Domain, Problem
from solver.problem.formulas.logarithms import logarithm
from solver.solution.density_files import loaded_densities
from solver.solution.evaluation import SLACK
from solver.tensors import with_gradient

# The step of the differences that give rates, as a share of the density's span of time.
TIME_DIFFERENCE = 1e-5


def is_density(problem: Problem) -> bool:
    """Tell whether a problem's steps hold densities."""
    return problem.form == "fokker-planck"


def answered_domain(problem: Problem) -> Domain:
    """Return the domain of the points that a query may name. A density is 0 beyond its faces."""
    domain = problem.domain
    if not is_density(problem):
        return domain
    opened = [i < domain.dimension and not cyclic for i, cyclic in enumerate(domain.periodic)]
    low = tuple(-math.inf if free else end for free, end in zip(opened, domain.low, strict=True))
    high = tuple(math.inf if free else end for free, end in zip(opened, domain.high, strict=True))
    return replace(domain, low=low, high=high, inside=None)


@dataclass(frozen=True, eq=False)
class DensitySolution:
    """u at one time, or its logarithm if the `quantity` is `log`. Autograd can follow both."""

    problem: Problem
    reading: DensityAt
    quantity: str = "u"

    @staticmethod
    def of(
        problem: Problem, network: bytes, time: float, quantity: str | None = None
    ) -> "DensitySolution":
        """Take the file of the first step that ends at `time` or later."""
        assert problem.dynamics is not None
        [density] = loaded_densities(network, problem.domain)
        initial = None if time or problem.steady else logarithm(problem.initial)
        reading = DensityAt(problem.dynamics, density, time, initial)
        return DensitySolution(problem, reading, quantity or "u")

    @property
    def time(self) -> float:
        """The time that this is the density of."""
        return self.reading.time

    def __call__(self, points: Tensor) -> Tensor:
        """Return the quantity (N,) at any points (N, columns)."""
        logs = self.log(points)
        return logs if self.quantity == "log" else logs.exp()

    def log(self, points: Tensor) -> Tensor:
        """Return log u (N,), which is -inf outside the domain."""
        if not len(points):
            return points[:, 0]
        domain = self.problem.domain
        low, high = points.new_tensor([domain.low, domain.high])
        # Rounding may have moved a point of a face just beyond it.
        within = domain.wrap(points).clamp(low, high)
        return self.reading.log(within).where(domain.contains(points, SLACK), -math.inf)

    def where_defined(self, points: Tensor) -> Tensor:
        """Return the quantity (N,), with NaN outside the domain and where it is not finite."""
        values = self(points)
        known = self.problem.domain.of_interest.contains(points, SLACK)
        return values.where(known & values.isfinite(), torch.nan)

    def gradients(self, points: Tensor) -> Tensor:
        """Return the quantity's gradient (N, columns). It is 0 where there is no mass."""
        if not len(points):
            return points
        logs, slopes = with_gradient(self.log, points, CHUNK)
        return self._scaled(logs[:, None], slopes)

    def rates(self, points: Tensor) -> Tensor:
        """Return the quantity's derivative (N,) in time."""
        logs, density = self.log(points), self.reading.density
        if self.problem.steady:
            return torch.zeros_like(logs)
        if self.reading.initial is not None:
            return self._scaled(logs, self._rates_by_equation(points))
        # Towards the middle of the span, so that all three values come out of one network.
        length, middle = density.stop - density.start, (density.start + density.stop) / 2
        dt = math.copysign(TIME_DIFFERENCE * length, middle - self.time)
        near, far = (
            replace(self, reading=replace(self.reading, time=self.time + steps * dt)).log(points)
            for steps in (1, 2)
        )
        return self._scaled(logs, (2 * near - 1.5 * logs - 0.5 * far) / dt)

    def _scaled(self, logs: Tensor, derivatives: Tensor) -> Tensor:
        """Turn derivatives of log u into those of the quantity."""
        scaled = derivatives if self.quantity == "log" else derivatives * logs.exp()
        return scaled.where(logs.isfinite(), 0.0)

    def _rates_by_equation(self, points: Tensor) -> Tensor:
        """Return d(log u)/dt (N,) as the equation has it, for a formula that knows no time."""
        dynamics, d = self.reading.dynamics, self.problem.domain.dimension
        drift, correction, expansion = dynamics.conservative(self.time, points)
        velocity = drift if correction is None else drift - 2 * correction
        with torch.enable_grad():
            at = points.detach().requires_grad_()

            def slopes_of(values: Tensor) -> Tensor:
                total = values.sum() + 0 * at.sum()  # a constant would have no graph
                return torch.autograd.grad(total, at, create_graph=True)[0][:, :d]

            slopes = slopes_of(self.log(at))
            rates = -expansion - (velocity * slopes).sum(dim=1)
            for way in dynamics.factor(self.time, points).unbind(dim=2):
                along = (slopes * way).sum(dim=1)
                rates = rates + (along.square() + (slopes_of(along) * way).sum(dim=1)) / 2
        return rates.detach()
