"""Linear drift with additive noise, which maps a Gaussian to a Gaussian."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.budget import Budget
from solver.densities.density import Frame
from solver.densities.particles import inverse_root
from solver.errors import SolveError
from solver.problem.dynamics import Dynamics

# Numbers in the block matrices whose exponentials are taken together.
BATCH_NUMBERS = 1 << 21
MOST_HALVINGS = 17
# After so many times the slowest decay's time, no digit remembers the start.
FORGETTING = 100.0


class Transition(NamedTuple):
    """X becomes flow X + shift + a Gaussian of this covariance. There may be batches of them.

    With a flow of 0 it is a Gaussian itself, and `then` carries that on.
    """

    flow: Tensor  # (..., d, d)
    shift: Tensor  # (..., d, 1)
    covariance: Tensor  # (..., d, d)

    def then(self, later: "Transition") -> "Transition":
        """Follow this by another."""
        flow = later.flow
        covariance = flow @ self.covariance @ flow.mT + later.covariance
        return Transition(flow @ self.flow, flow @ self.shift + later.shift, covariance)

    def at(self, index: int | slice) -> "Transition":
        """Pick along the first axis of the batch."""
        return Transition(*(part[index] for part in self))

    def frame(self, log_masses: Tensor) -> Frame:
        """Return the frames of Gaussians with these masses, with their batch flattened."""
        whitening, d = inverse_root(self.covariance), self.flow.shape[-1]
        volumes = whitening.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        level = log_masses + volumes - d / 2 * math.log(2 * math.pi)
        return Frame(self.shift.reshape(-1, d), whitening.reshape(-1, d, d), level.flatten())


def carried(
    gaussians: Transition,
    dynamics: Dynamics,
    start: float,
    stop: float,
    parameters: Tensor,
    halvings: int,
    accuracy: float,
    budget: Budget,
) -> Transition:
    """Carry Gaussians (..., G) from start to stop, in ever more strides until they agree."""
    fine = gaussians.then(transition(dynamics, start, stop, parameters, halvings))
    while dynamics.uses_time and halvings < MOST_HALVINGS and not budget.late:
        coarse, halvings = fine, halvings + 1
        fine = gaussians.then(transition(dynamics, start, stop, parameters, halvings))
        masses = torch.zeros_like(fine.shift[..., 0, 0])
        if fine.frame(masses).distance(coarse.frame(masses)) < accuracy:
            return Transition(*(a + (a - b) / 3 for a, b in zip(fine, coarse, strict=True)))
    return fine


def stationary(dynamics: Dynamics, parameters: Tensor) -> Transition:
    """Return the steady Gaussians at parameters (G, p). Raises `SolveError` if one is lacking."""
    slopes, offsets, variances = coefficients(dynamics, parameters.new_zeros(1), parameters)
    rates = -torch.linalg.eigvals(slopes)
    slowest = float(rates.real.min())
    if not slowest > 1e-12 * float(rates.abs().max()):
        raise SolveError(
            f"There is no steady density, or there are many: the drift has an eigenvalue whose "
            f"real part is {-slowest:.3g}. Make all of them negative, or solve in time."
        )
    return _held(slopes, offsets, variances, FORGETTING / slowest).at(0)


def transition(
    dynamics: Dynamics, start: float, stop: float, parameters: Tensor, halvings: int
) -> Transition:
    """Return that from start to stop for each of some parameters (G, p).

    The coefficients are held at the middles of 2^halvings strides. That is exact if they are
    constant, however stiff they are, and otherwise of second order.
    """
    count, d = 1 << halvings * dynamics.uses_time, dynamics.dimension
    if count > 1 and count * len(parameters) * 4 * d * d > BATCH_NUMBERS:
        middle = (start + stop) / 2
        first = transition(dynamics, start, middle, parameters, halvings - 1)
        return first.then(transition(dynamics, middle, stop, parameters, halvings - 1))
    h = (stop - start) / count
    times = start + h * (torch.arange(count).to(parameters) + 0.5)
    strides = _held(*coefficients(dynamics, times, parameters), h)
    while len(strides.flow) > 1:
        strides = strides.at(slice(0, None, 2)).then(strides.at(slice(1, None, 2)))
    return strides.at(0)


def coefficients(
    dynamics: Dynamics, times: Tensor, parameters: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return J, c and A (K, G, d, .) at times (K,), for the drift J x + c."""
    d, shape = dynamics.dimension, (len(times), len(parameters))
    origins = torch.nn.functional.pad(parameters, (d, 0)).repeat(len(times), 1)
    times = times.repeat_interleave(len(parameters))
    offsets, factor = dynamics.drift(times, origins), dynamics.factor(times, origins)
    # So long a probe that no offset costs the slopes a digit. It is a power of two.
    probe = 2.0**100
    probes = origins[:, None] + probe * torch.eye(d, origins.shape[1]).to(origins)
    moved = dynamics.drift(times.repeat_interleave(d), probes.flatten(0, 1)).view(-1, d, d)
    slopes = (moved - offsets[:, None]).mT / probe
    variances = (factor @ factor.mT).expand_as(slopes)
    return (
        slopes.reshape(*shape, d, d),
        offsets.reshape(*shape, d, 1),
        variances.reshape(*shape, d, d),
    )


def _held(slopes: Tensor, offsets: Tensor, variances: Tensor, h: float) -> Transition:
    """Sum the Taylor series over a short time, and double that time until it is h."""
    size = float(slopes.abs().sum(dim=-1).max().nan_to_num(0, 0, 0)) * h
    doublings, d = max(math.ceil(math.log2(32 * size + 1e-300)), 0), slopes.shape[-1]
    work.count("gram", slopes.numel() * (d + 60) * 8 * (24 + 3 * doublings))
    short = h / 2**doublings
    slopes = slopes * short
    terms = total = Transition(slopes, offsets * short, variances * short)
    for order in range(2, 10):
        spread = slopes @ terms.covariance
        parts = (slopes @ terms.flow, slopes @ terms.shift, spread + spread.mT)
        terms = Transition(*(part / order for part in parts))
        total = Transition(*map(torch.add, total, terms))
    # The flow is kept less the identity, or the slow rates of a stiff drift would be lost.
    identity = torch.eye(d).to(slopes)
    for _ in range(doublings):
        whole = total._replace(flow=total.flow + identity)
        total = whole.then(whole)._replace(flow=2 * total.flow + total.flow @ total.flow)
    return total._replace(flow=total.flow + identity)
