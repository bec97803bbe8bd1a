"""What the field adds to a solve's metrics and to its error estimates."""

import math
from bisect import bisect_left
from typing import Any

import torch

from solver.accuracy.norm import ErrorScale
from solver.budget import Budget
from solver.methods.collocation import Collocation
from solver.methods.estimator import SampledEstimator
from solver.methods.history import History, Snapshot, State
from solver.methods.kinetic.reference import ReferenceField
from solver.plasma.evolution import ProbeParticles
from solver.plasma.flow import KineticTransport


class VlasovEstimator(SampledEstimator):
    """Also judges the field that a solve follows, by the best one that was found."""

    def __init__(
        self,
        transport: KineticTransport,
        scale: ErrorScale,
        budget: Budget,
        reference: ReferenceField,
        probes: ProbeParticles,
    ) -> None:
        super().__init__(transport, scale, budget)
        self.reference, self._best = reference, reference.best.history
        self._flow, self._probes = transport.flow, probes

    @property
    def deviation(self) -> float:
        """What the tolerance is a share of."""
        return self._scale.deviation or self._probes.deviation

    def metrics(self, state: State) -> list[dict[str, Any]]:
        """Return the figures of each time of a state's field. Parameters are averaged over."""
        ahead = state.field
        assert ahead is not None
        history, d = ahead.history, ahead.history.modes.dimension
        first = bisect_left(self._best.times, history.times[0])
        own = self.reference.step_errors[first : first + len(history.times)]
        errors = torch.hypot(own, history.distances(self._best))
        electric = history.modes.lengths.prod() * history.field_sizes() ** 2 / 2
        rows = zip(ahead.moments.tolist(), electric.tolist(), errors.tolist(), strict=True)
        return [
            {
                "mass": moments[d + 1],
                "momentum": moments[:d],
                "kinetic_energy": moments[d],
                "electric_energy": energy,
                "total_energy": moments[d] + energy,
                "l2_norm": math.sqrt(max(moments[d + 2], 0.0)),
                "electric_field_error": field_error,
                "density_error": density_error,
            }
            for moments, energy, (field_error, density_error) in rows
        ]

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        """Compare u with traced values, and add the errors of the field that traced them."""
        measures, metrics = super().snapshot(state, draw, past), self.metrics(state)[0]
        followed = self._flow.history
        t, fit = measures["time"], measures["estimated_error"]
        if not t:
            steps = resolution = drift = (0.0, 0.0)
        else:
            saved = self._problem.saved_times.index(t)
            steps, resolution = self.reference.u_errors[saved].tolist()
            same = followed is self._best
            drift = (0.0, 0.0) if same else self._probes.difference(self._best, followed, t)
        parts = zip((fit["rms"], fit["max"]), steps, resolution, drift, strict=True)
        rms, largest = (math.hypot(*sizes) for sizes in parts)
        field = metrics["electric_field_error"]
        error = {
            "rms": rms,
            "max": largest,
            "relative": rms / self.deviation if t else fit["relative"],
            "method": "traced characteristics, and coarser fields" if t else fit["method"],
            "from_fits": math.hypot(fit["rms"], drift[0]),
            "from_time_steps": steps[0],
            "from_resolution": resolution[0],
            "electric_field": {"rms": field, "relative": field / self.reference.field_size},
            "density": {"rms": metrics["density_error"]},
        }
        return measures | {"estimated_error": fit | error, "mass": metrics["mass"]}
