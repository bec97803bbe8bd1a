"""Where the field from one network's time to the next comes from."""

import math
from dataclasses import replace
from typing import Protocol

import torch

from solver.methods.run import Run
from solver.methods.vlasov.reference import POTENTIAL_GOAL, ReferenceField
from solver.networks.network import Network
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.markers import Marking, Poisson, moments
from solver.plasma.modes import Modes
from solver.plasma.poisson import PotentialNetwork, fourier

# Values of one stage that the densities may take for each second of the budget. It is about a
# quarter of what a core can do.
STAGE_VALUES_PER_SECOND = 1e6
# A marker's step costs this share of a stage's value.
STEP_COST = 0.15
# After this share of the budget, potential networks only refit their last layer.
POTENTIAL_TIME_SHARE = 0.8


class Fields(Protocol):
    """Gives the field ahead of a network, with the moments of u as it is served."""

    lattice: list[int]

    def ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Return them from the network's time, `start`, to `stop`."""


class Traced:
    """With `traced` targets the field is known in advance."""

    def __init__(self, run: Run, forecast: ReferenceField, probes: ProbeParticles) -> None:
        self._run, self._evolution, self._probes = run, forecast.followed, probes
        self.lattice = list(forecast.facts["lattice"])

    def ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Add the network's error to the traced moments. It is carried along like u itself."""
        run, probes, history = self._run, self._probes, self._evolution.history
        part, d = self._evolution.between(start, stop), history.modes.dimension
        served = network(probes.at(history, start), run.dtype)
        volumes = run.problem.domain.volume * probes.weights
        masses = volumes * (served - probes.values)
        totals = torch.stack([masses.sum(), masses @ (served + probes.values)])
        rows = [
            torch.cat([moments(masses, probes.at(history, t)[:, d : 2 * d].T), totals])
            for t in part.history.times
        ]
        return replace(part, moments=part.moments + torch.stack(rows))


class Previous:
    """With `previous` targets the density is an integral of the latest network, as in the paper."""

    def __init__(self, run: Run, forecast: ReferenceField, networks: int) -> None:
        self._run, self._reference, survey = run, forecast.reference.history, forecast.survey
        nodes, counts = len(self._reference.polynomials), forecast.facts["lattice"]
        each = nodes * (networks**2 / 2 + STEP_COST * len(self._reference.times))
        affordable = STAGE_VALUES_PER_SECOND * run.settings.max_seconds / each
        shrink = min(affordable / math.prod(counts), 1) ** (1 / sum(n > 1 for n in counts))
        pairs = zip(counts, survey.counts, strict=True)
        self.lattice = [max(round(count * shrink), min(count, least)) for count, least in pairs]
        pairs = zip(self._reference.modes.tops, survey.tops, strict=True)
        self._modes = Modes(run.box, [max(round(top * shrink), least) for top, least in pairs])
        self._marking = Marking(
            run.problem.initial,
            run.settings.tolerance,
            survey.peak,
            run.watch,
            self._modes,
            self.lattice,
        )
        self._solvers = [self._poisson() for _ in range(nodes)]

    def ahead(self, network: Network, start: float, stop: float) -> Evolution:
        """Lay a new lattice over the network, and step it."""
        run, polynomials = self._run, self._reference.polynomials
        u = network.in_precision(run.dtype) if start else run.transport.initial
        times = self._reference.between(start, stop).times
        records = self._marking.records(u, polynomials.nodes, times, self._solvers)
        return Evolution.of(times, records, self._modes, polynomials)

    def _poisson(self) -> Poisson:
        run = self._run
        if run.settings.poisson != "pinn":
            return fourier
        deadline = run.deadline(POTENTIAL_TIME_SHARE, plan=False)
        goal = POTENTIAL_GOAL * run.settings.tolerance
        return PotentialNetwork(self._modes, goal, deadline, run.rng)
