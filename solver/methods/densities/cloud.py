"""The sampler of a density: particles that follow the stochastic dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solver.densities.density import Density, Frame
from solver.densities.envelope import enveloped
from solver.densities.events import within
from solver.densities.mass import LogMass
from solver.densities.particles import Particles, fitted_frame, nearest_rotation
from solver.methods.history import History
from solver.tensors import Random

# A frame has at most this degree in time. It gets the second if the first misses the centres of
# the particles by more than so many deviations.
DEGREE, HIGHER_DEGREE, MISFIT = 3, 6, 0.01
# An envelope is fitted to so many particles, or to so many numbers in their products.
ENVELOPE_POINTS, ENVELOPE_NUMBERS = 12288, 12_000_000

Seeded = Callable[..., Random]
"""Makes the random numbers of a task, given integers that name it."""


@dataclass(frozen=True, eq=False)
class Draw:
    """The particles of one span."""

    before: Particles  # at its start
    after: Particles  # at its end
    held_out: Particles  # at its end. No fit has seen them, nor their parameters
    gaussians: Sequence[Density]  # with the particles' moments, in frames that turn differently
    times: Tensor  # (K,), of
    points: Tensor  # (K, columns): some particles from all of the span
    log_mass: LogMass
    rng: Random

    def enveloped(self, density: Density) -> Density:
        """Give a density the envelope of these particles."""
        return enveloped(density, self.times, self.points, self.rng)


def at_rest(
    particles: Particles,
    held_out: Particles,
    span: tuple[float, float],
    log_mass: LogMass,
    rng: Random,
) -> Draw:
    """Return the draw for a density that is fitted at the end of its span alone."""
    frame = _with_mass(particles.moments.frame, particles, log_mass)
    polynomial = fitted_frame(particles, [0.0], [frame], 0)
    gaussian = Density(particles.paths.chart, *span, polynomial, particles.radial_spreads)
    points = particles.picked(min(_envelope_points(particles), len(particles)), rng)
    times = span[0] + (span[1] - span[0]) * rng.uniform(len(points))
    return Draw(particles, particles, held_out, [gaussian], times, points, log_mass, rng)


class Cloud:
    """Moves the particles from span to span. `strides` takes the time at which a span ends."""

    def __init__(
        self, start: Draw, strides: Callable[[float], int], smoothing: float, seeded: Seeded
    ) -> None:
        """A span that ends at the time `smoothing` is fitted there alone."""
        self._start, self._strides, self._smoothing, self._seeded = (
            start,
            strides,
            smoothing,
            seeded,
        )
        self._particles, self._held_out = start.after, start.held_out

    def catch_up(self, past: History[Any]) -> None:
        """Move the particles just as an earlier attempt did."""
        for index, (earlier, later) in enumerate(pairwise(past), start=1):
            times = self._times(earlier.state.time, later.state.time)
            self._advance(index, times, lambda _: None)

    def at(self, past: History[Density], time: float) -> Draw:
        """Move the particles to a time, and fit frames to their moments on the way."""
        if not past:
            return self._start
        before, times = self._particles, self._times(past.time, time)
        rng, log_mass = self._seeded(len(past), 0), self._start.log_mass
        track = _Track(before, past.network, _envelope_points(before) // len(times), rng)
        self._advance(len(past), times, track.add)
        after, span = self._particles, (past.time, time)
        if time == self._smoothing:
            return at_rest(after, self._held_out, span, log_mass, rng)
        taus, spreads = (
            np.linspace(-1, 1, len(times)).tolist(),
            (before.radial_spreads + after.radial_spreads) / 2,
        )
        gaussians = []
        for version in (track.moving, track.still):
            frames = [_with_mass(frame, after, log_mass) for frame in version]
            polynomial = fitted_frame(after, taus, frames, _degree(taus, frames))
            gaussians.append(Density(after.paths.chart, *span, polynomial, spreads))
        points = torch.cat(track.points)
        when = points.new_tensor(times).repeat_interleave(len(track.points[0]))
        return Draw(before, after, self._held_out, gaussians, when, points, log_mass, rng)

    def _times(self, start: float, stop: float) -> list[float]:
        return list(np.linspace(*within(start, stop), self._strides(stop) + 1).tolist())

    def _advance(self, index: int, times: list[float], note: Callable[[Particles], None]) -> None:
        rng = self._seeded(index, 1)
        for t, later in pairwise(times):
            self._particles.paths.check_faces(t, later - t, self._held_out.points)
            self._particles = self._particles.moved(t, later - t, rng)
            self._held_out = self._held_out.moved(t, later - t, rng)
            note(self._particles)


class _Track:
    """The frames of a cloud at each stride, in two versions that both go on from a density's.

    Any rotation of a whitening is one too. The `moving` frames turn with the particles, and the
    `still` ones as little as they can. The shape of a density may stand still in either.
    """

    def __init__(self, cloud: Particles, density: Density, kept: int, rng: Random) -> None:
        self._last, self._kept, self._rng = cloud, kept, rng
        given = Frame.of(density.frame(density.variables(density.stop, cloud.parameters)))
        rotation = nearest_rotation(given.whitening @ cloud.moments.frame.whitening.inverse())
        self._rotations = [rotation, rotation]
        self.moving, self.still, self.points = list[Frame](), list[Frame](), list[Tensor]()
        self._note(cloud)

    def add(self, cloud: Particles) -> None:
        (old, old_z), (new, new_z) = self._last.moments, cloud.moments
        # A little of the second keeps directions steady that the noise has made independent.
        overlap = old.whitening @ new.whitening.inverse()
        overlaps = (old_z @ new_z.mT / new_z.shape[2] + 0.01 * overlap, overlap)
        self._rotations = [
            nearest_rotation(a @ b) for a, b in zip(self._rotations, overlaps, strict=True)
        ]
        self._note(cloud)

    def _note(self, cloud: Particles) -> None:
        self._last, frame = cloud, cloud.moments.frame
        for frames, rotation in zip((self.moving, self.still), self._rotations, strict=True):
            frames.append(frame._replace(whitening=rotation @ frame.whitening))
        self.points.append(cloud.picked(self._kept, self._rng))


def _with_mass(frame: Frame, particles: Particles, log_mass: LogMass) -> Frame:
    return frame._replace(level=frame.level + log_mass(particles.parameters))


def _envelope_points(particles: Particles) -> int:
    return min(ENVELOPE_POINTS, ENVELOPE_NUMBERS // particles.points.shape[1] ** 2, len(particles))


def _degree(taus: list[float], frames: list[Frame]) -> int:
    """Choose the degree in time by the first group. A narrow cloud that travels far needs more."""
    first = Frame(
        *(torch.stack([part[0] for part in parts]) for parts in zip(*frames, strict=True))
    )
    basis = torch.linalg.vander(first.level.new_tensor(taus), N=DEGREE + 1)
    fitted = Frame.of(basis @ (torch.linalg.pinv(basis) @ first.joined()))
    return DEGREE if fitted.distance(first) < MISFIT else min(HIGHER_DEGREE, len(taus) - 2)
