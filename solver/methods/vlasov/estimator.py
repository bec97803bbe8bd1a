"""What the field adds to a solve's metrics, its error estimates and its warnings."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import torch

from solver.methods.run import Run
from solver.methods.vlasov.reference import ReferenceField
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.history import FieldHistory

# However loose the tolerance, u this many standard deviations high is too much to cut off.
CUT_OFF = 1e-3


class VlasovEstimator:
    """Judges the field that a solve follows by the forecast's reference."""

    def __init__(self, run: Run, forecast: ReferenceField, probes: ProbeParticles) -> None:
        self._run, self._forecast, self._probes = run, forecast, probes
        self._reference = forecast.reference.history
        self._cut = max(forecast.survey.edge, forecast.reference.escaped)
        self._worst = (0.0, 0.0, False)
        """The largest error of E so far, its time, and whether the reference is much better."""

    def metrics(self, ahead: Evolution) -> list[dict[str, Any]]:
        """Return the figures of each time of a field. Parameters are averaged over."""
        history, d = ahead.history, ahead.history.modes.dimension
        first = bisect_left(self._reference.times, history.times[0])
        own = self._forecast.step_errors[first : first + len(history.times)]
        change = history.minus(self._reference, history.times)
        drifts = torch.stack([change.field_sizes(), change.density_sizes()], dim=1)
        errors = torch.hypot(own, drifts)
        row = int(errors[:, 0].argmax())
        worst = (float(errors[row, 0]), history.times[row], bool(drifts[row, 0] > own[row, 0]))
        self._worst = max(self._worst, worst)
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

    def completed(
        self, measures: dict[str, Any], followed: FieldHistory, metrics: dict[str, Any]
    ) -> dict[str, Any]:
        """Add the field's errors to a snapshot, which has only compared u with traced values."""
        t, fit = measures["time"], measures["estimated_error"]
        if not t:
            steps = resolution = drift = (0.0, 0.0)
        else:
            saved = self._run.problem.saved_times.index(t)
            steps, resolution = self._forecast.u_errors[saved].tolist()
            same = followed is self._reference
            drift = (0.0, 0.0) if same else self._probes.difference(self._reference, followed, t)
        parts = zip((fit["rms"], fit["max"]), steps, resolution, drift, strict=True)
        rms, largest = (math.hypot(*sizes) for sizes in parts)
        field = metrics["electric_field_error"]
        error = {
            "rms": rms,
            "max": largest,
            "relative": rms / self._scale() if t else fit["relative"],
            "method": "traced characteristics, and coarser fields" if t else fit["method"],
            "from_fits": math.hypot(fit["rms"], drift[0]),
            "from_time_steps": steps[0],
            "from_resolution": resolution[0],
            "electric_field": {
                "rms": field,
                "relative": field / self._forecast.facts["field_size"],
            },
            "density": {"rms": metrics["density_error"]},
        }
        return measures | {"estimated_error": fit | error, "mass": metrics["mass"]}

    def cause(self, snapshots: Sequence[dict[str, Any]]) -> str | None:
        """Say why u misses the tolerance, unless the fits are to blame."""
        error = max((s["estimated_error"] for s in snapshots), key=lambda e: e["relative"])
        if error["from_fits"] > math.hypot(error["from_time_steps"], error["from_resolution"]):
            return None
        return self._field_cause(error["from_time_steps"] > error["from_resolution"])

    def warnings(self) -> tuple[list[str], bool]:
        """Return what the user must know about the field and the box, and whether all is well."""
        run, (error, t, drifted) = self._run, self._worst
        tolerance, facts, warnings = run.settings.tolerance, self._forecast.facts, []
        if (relative := error / facts["field_size"]) > tolerance:
            mend = self._field_cause(facts["steps_matter_most"])
            if drifted:
                setting = "targets" if run.settings.targets == "previous" else "poisson"
                mend = f"It takes on the networks' errors. Leave 'solver.{setting}' out."
            warnings.append(
                f"The estimated error of the electric field at t = {t:.6g} is {relative:.2g} of "
                f"its largest size, above the tolerance of {tolerance:.2g}. {mend}"
            )
        beyond = facts["from_beyond"] / facts["field_size"]
        cut = max(self._cut / self._scale(), beyond)
        if cut > min(tolerance, CUT_OFF):
            d = run.box.dimension // 2
            names = " and ".join(f"'{name}'" for name in run.problem.domain.names[d : 2 * d])
            effect = f", which would change E by {beyond:.2g} of its size" if beyond else ""
            warnings.append(
                f"The velocity box cuts the distribution off: u reaches {self._cut:.2g} at its "
                f"sides, and the estimates leave out what lies beyond{effect}. Widen the range of "
                f"{names}."
            )
        return warnings, max(relative, cut) <= tolerance

    def _scale(self) -> float:
        return self._run.deviation or self._probes.deviation

    def _field_cause(self, steps_first: bool) -> str:
        if steps_first and (steps := self._run.settings.steps):
            return f"The time step is too long. Raise 'solver.steps' above {steps}."
        if self._forecast.facts["hurried"]:
            return (
                "The time budget ran out before the field was resolved. Raise "
                "'solver.max_seconds' or 'solver.tolerance'."
            )
        return (
            "The field is as fine as memory allows. Raise 'solver.tolerance', shorten 'time.end', "
            "or narrow the parameters' ranges."
        )
