"""The propagators of a plasma: after each fit they advance the field to the next one's time."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from dataclasses import replace

import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Allowance, Budget
from solver.methods.history import History, State
from solver.methods.kinetic.reference import ReferenceField
from solver.methods.semi_lagrangian.propagator import Carried, SemiLagrangian
from solver.networks.network import Network
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.flow import KineticTransport
from solver.plasma.levels import Discretisation
from solver.plasma.markers import FieldSolver, moments
from solver.plasma.modes import Modes
from solver.plasma.poisson import PotentialNetwork
from solver.tensors import Random

# Values of one stage that the densities may take for each second of the budget. It is about a
# quarter of what a core can do.
STAGE_VALUES_PER_SECOND = 1e6
# A marker's step costs this share of a stage's value.
STEP_COST = 0.15
# After this share of the budget, potential networks only refit their last layer.
POTENTIAL_SHARE = 0.8


class _Kinetic(SemiLagrangian, ABC):
    def __init__(self, transport: KineticTransport, scale: ErrorScale, times: list[float]) -> None:
        super().__init__(transport, scale)
        self._flow, self._times = transport.flow, times

    def finish(self, state: State) -> State:
        """Add the field up to the next network's time, with the moments of u as it is served."""
        stop = self._times[min(bisect_right(self._times, state.time), len(self._times) - 1)]
        return replace(state, field=self._ahead(state.network, state.time, stop))

    @abstractmethod
    def _ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Return them from the network's time, `start`, to `stop`."""


class TracedField(_Kinetic):
    """With `traced` targets the field is known in advance."""

    def __init__(
        self,
        transport: KineticTransport,
        scale: ErrorScale,
        times: list[float],
        reference: ReferenceField,
        probes: ProbeParticles,
    ) -> None:
        super().__init__(transport, scale, times)
        self._evolution, self._probes = reference.followed, probes
        self.lattice = list(reference.lattice)

    def _ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Add the network's error to the traced moments. It is carried along like u itself."""
        probes, history = self._probes, self._evolution.history
        part, d = self._evolution.between(start, stop), history.modes.dimension
        served = network(probes.at(history, start), self._dtype)
        masses = network.box.domain.volume * probes.weights * (served - probes.values)
        totals = torch.stack([masses.sum(), masses @ (served + probes.values)])
        rows = [
            torch.cat([moments(masses, probes.at(history, t)[:, d : 2 * d].T), totals])
            for t in part.history.times
        ]
        return replace(part, moments=part.moments + torch.stack(rows))


class PreviousField(_Kinetic):
    """With `previous` targets the density is an integral of the latest network, as in the paper."""

    def __init__(
        self,
        transport: KineticTransport,
        scale: ErrorScale,
        times: list[float],
        reference: ReferenceField,
        budget: Budget,
        rng: Random,
    ) -> None:
        super().__init__(transport, scale, times)
        problem, settings = transport.problem, transport.problem.settings
        self._reference, peak = reference.best.history, reference.survey.peak
        self._grid = _affordable(reference, len(times), settings.max_seconds)
        self._solver = FieldSolver(problem.initial, settings.tolerance, peak, budget.watch)
        self.lattice = list(self._grid.counts)
        allowance = Allowance(budget, POTENTIAL_SHARE, progress=False)
        self._potentials = [
            PotentialNetwork(self._grid.modes, settings.tolerance, allowance, rng)
            for _ in range(len(self._grid.polynomials) if settings.poisson == "pinn" else 0)
        ]

    def target(self, past: History, time: float) -> Carried:
        """Let the flow follow the field that the latest network has made."""
        if past and (field := past[-1].state.field):
            self._flow.history = self._flow.history.then(field.history)
        return super().target(past, time)

    def _ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Lay a new lattice over the network, and step it."""
        u = network.in_precision(self._dtype) if start else self._transport.initial
        grid = replace(self._grid, times=self._reference.between(start, stop).times)
        return self._solver.evolution(grid, u, self._potentials)


def _affordable(reference: ReferenceField, fits: int, seconds: float) -> Discretisation:
    """Coarsen the reference's lattice until the networks can be read on it in time."""
    history, survey, counts = reference.best.history, reference.survey, reference.lattice
    each = len(history.polynomials) * (fits**2 / 2 + STEP_COST * len(history.times))
    markers = STAGE_VALUES_PER_SECOND * seconds / each
    shrink = min(markers / math.prod(counts), 1) ** (1 / sum(n > 1 for n in counts))
    pairs = zip(counts, survey.counts, strict=True)
    counts = tuple(max(round(count * shrink), min(count, least)) for count, least in pairs)
    pairs = zip(history.modes.tops, survey.tops, strict=True)
    modes = Modes(history.modes.box, [max(round(top * shrink), least) for top, least in pairs])
    return Discretisation(counts, modes, history.polynomials, history.times)
