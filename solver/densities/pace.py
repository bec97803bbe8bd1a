"""How long a stride of the paths may be."""

import torch
from torch import Tensor

from solver import work
from solver.densities.characteristics import traced
from solver.densities.density import turned
from solver.densities.particles import Particles
from solver.densities.residual import whitened_noise
from solver.tensors import Random

# A stride is this over the fastest rate, which so many particles show at this quantile.
STRIDE, PROBES, QUANTILE = 0.2, 48, 0.9
# Turning changes a density's shape for longer than decay does, so its rate counts more.
TURNING = 2.0
# A stride moves the mean of the particles wrongly by at most this many deviations. Formulas that
# use the time are looked at so often within it.
ACCURACY, LOOKS = 3e-3, 32
MOST_SHORTENINGS, SHORTER = 60, 0.6


def spreading_rate(particles: Particles, t: float, rng: Random) -> float:
    """Return the rate at which the noise widens the cloud, where that is narrowest."""
    paths, (points, whitening) = particles.paths, _probes(particles, rng)
    noise = whitened_noise(paths.chart, whitening, paths.dynamics.factor(t, points), points)
    return float(torch.linalg.matrix_norm(noise.nan_to_num(0, 0, 0), 2).quantile(QUANTILE)) ** 2


def fastest_rate(particles: Particles, t: float, rng: Random) -> float:
    """Return the larger of that and the drift's own rate."""
    rates = _drift_rates(particles, t, _probes(particles, rng)[0])
    return max(spreading_rate(particles, t, rng), float(rates.quantile(QUANTILE)))


def stride_length(
    particles: Particles, t: float, stop: float, longest: float, strides: int, rng: Random
) -> float:
    """Return the length, up to `longest`, of the next few strides. None goes past `stop`."""
    paths, (points, whitening) = particles.paths, _probes(particles, rng)
    h = min(longest, STRIDE / max(fastest_rate(particles, t, rng), 1e-300))
    for _ in range(MOST_SHORTENINGS):
        errors = [_error_of_heun(particles, t, min(h, stop - t), points, whitening)]
        if paths.dynamics.uses_time:
            starts = [at for k in range(strides) if (at := t + h * k) < stop]
            errors += [
                _error_in_time(particles, at, min(h, stop - at), points[:8], whitening[:8])
                for at in starts
            ]
        if not max(errors) > ACCURACY:
            break
        h *= SHORTER
    return h


def _probes(particles: Particles, rng: Random) -> tuple[Tensor, Tensor]:
    """Pick a few particles, with the whitening of each."""
    rows = rng.permutation(len(particles))[:PROBES]
    whitening = particles.moments.frame.whitening[particles.group_of(rows)]
    return particles.paths.step.confined(particles.points[rows]), whitening


def _drift_rates(particles: Particles, t: float, points: Tensor) -> Tensor:
    """Return the size (N,) of the largest eigenvalue of the drift's Jacobian at some points."""
    dynamics, d = particles.paths.dynamics, particles.paths.dynamics.dimension
    work.count("gram", 3000 * len(points) * d**2 * (d + 30) / 30)
    sizes = 1e-5 * particles.points[:, :d].std(dim=0)
    nudged = points[:, None] + sizes[:, None] * torch.eye(d, points.shape[1]).to(points)
    moved = dynamics.drift(t, nudged.flatten(0, 1)).view(-1, d, d)
    jacobians = ((moved - dynamics.drift(t, points)[:, None]) / sizes).nan_to_num(0, 0, 0)
    values = torch.linalg.eigvals(jacobians)
    return torch.hypot(values.real, TURNING * values.imag).amax(dim=1)


def _error_of_heun(
    particles: Particles, t: float, h: float, points: Tensor, whitening: Tensor
) -> float:
    dynamics, d = particles.paths.dynamics, particles.paths.dynamics.dimension
    first, guess = dynamics.drift(t, points), points.clone()
    guess[:, :d] += h * first
    heun = points[:, :d] + h / 2 * (first + dynamics.drift(t + h, guess))
    errors = heun - traced(dynamics, points, t, t + h, 1)[0][:, :d]
    return _size(particles, errors, points, whitening)


def _error_in_time(
    particles: Particles, t: float, h: float, points: Tensor, whitening: Tensor
) -> float:
    """Set the trapezoidal rule beside a finer one, for the drift and the noise at fixed points."""
    paths, count = particles.paths, len(points)
    times = (
        torch.linspace(t, t + h, LOOKS + 1, dtype=points.dtype).to(points).repeat_interleave(count)
    )
    weights = points.new_full((LOOKS + 1,), h / LOOKS)
    weights[[0, -1]] = h / LOOKS / 2 - h / 2
    repeated = points.repeat(LOOKS + 1, 1)
    drifts = paths.dynamics.drift(times, repeated).reshape(LOOKS + 1, count, -1)
    factor = paths.dynamics.factor(times, repeated)
    noise = whitened_noise(paths.chart, whitening.repeat(LOOKS + 1, 1, 1), factor, repeated)
    spread = (weights @ noise.square().sum(dim=2).view(LOOKS + 1, -1)).abs().nanmean()
    moved = _size(particles, torch.tensordot(weights, drifts, 1), points, whitening)
    return max(moved, float(spread))


def _size(particles: Particles, moves: Tensor, points: Tensor, whitening: Tensor) -> float:
    """Return how far moves (N, d) take the bulk of the particles, in deviations."""
    chart = particles.paths.chart
    if not chart.plain:
        moves = chart.slopes(points)[0] * moves[:, chart.sources]
    return float(turned(whitening, moves).nanmedian(dim=0).values.norm())
