"""The field over some time, for every value of the parameters, and how two of them differ."""

from dataclasses import dataclass

from torch import Tensor

from solver.plasma.flow import carried
from solver.plasma.history import FieldHistory
from solver.sampling.sampler import Sample
from solver.tensors import Field, weighted_rms, weighted_std


@dataclass(frozen=True)
class Evolution:
    """A field's history, with integrals of u that are averaged over the parameters."""

    history: FieldHistory
    moments: Tensor  # (times, d + 3): the momentum, kinetic energy, mass and integral of u^2
    escaped: float  # the largest u that was seen outside the velocity box

    def between(self, start: float, stop: float) -> "Evolution":
        """Return the part from one of its times to another."""
        part, first = self.history.between(start, stop), self.history.times.index(start)
        return Evolution(part, self.moments[first : first + len(part.times)], self.escaped)


class ProbeParticles:
    """A sample of the initial distribution that moves under one field. Its weights still hold."""

    def __init__(self, sample: Sample, initial: Field) -> None:
        self.sample, self.initial = sample, initial
        self.weights, self.values = sample.weights, initial(sample.points)
        self.deviation = weighted_std(self.values, self.weights)
        self._latest: tuple[FieldHistory | None, float, Tensor] = (None, 0.0, sample.points)

    def at(self, history: FieldHistory, t: float) -> Tensor:
        """Return where they are (N, columns) at time t."""
        known, then, points = self._latest
        if known is not history or then > t:
            then, points = 0.0, self.sample.points
        self._latest = (history, t, carried(history, points, then, t))
        return self._latest[2]

    def difference(
        self, history: FieldHistory, other: FieldHistory, t: float
    ) -> tuple[float, float]:
        """Return the RMS and the largest difference between u under two fields, at time t."""
        change = self.initial(carried(other, self.at(history, t), t, 0.0)) - self.values
        return weighted_rms(change, self.weights), float(change.abs().max())
