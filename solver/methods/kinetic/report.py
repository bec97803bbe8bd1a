"""The steps of a plasma as they are stored, and what its field adds to their warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from solver.budget import Budget
from solver.methods.collocation import Collocation
from solver.methods.history import History
from solver.methods.kinetic.estimator import VlasovEstimator
from solver.methods.report import Report
from solver.solution.attachments import AHEAD, FEATURES, Attachments
from solver.steps import Step

# However loose the tolerance, u this many standard deviations high is too much to cut off.
CUT_OFF = 1e-3
FIELD_ERROR = "electric_field_error"


class KineticReport(Report):
    """Every step of the field is a `Step`, and those with a network are anchors.

    An anchor's file also holds the field up to the next anchor. The steps between have no file.
    """

    def __init__(
        self,
        sampler: Collocation,
        budget: Budget,
        stored: Sequence[Step],
        estimator: VlasovEstimator,
        field_settings: dict[str, Any],
    ) -> None:
        super().__init__(sampler, budget, stored)
        self._particles, self._estimator = sampler.adaptive, estimator
        self._reference, self._field_settings = estimator.reference, field_settings
        self._latest = stored[-1] if stored else None
        self._field_errors = {step.index: step.metrics[FIELD_ERROR] for step in stored}

    def steps(self, past: History) -> Iterator[Step]:
        """Yield the latest anchor and the steps up to the next, as far as they are not stored."""
        if not past:
            return
        field, rows = past[-1].state.field, self._estimator.metrics(past[-1].state)
        assert field is not None
        first = self._reference.best.history.times.index(past.time)
        self._field_errors |= {first + i: row[FIELD_ERROR] for i, row in enumerate(rows)}
        for step in super().steps(past):
            file = Attachments(step.network, self._transport.box)
            file.put_evolution(AHEAD, field)
            if self._particles.features is not None:
                file.put(FEATURES, {}, points=self._particles.features)
            if not step.time:
                self._reference.attach(file)
            warnings, well = self._field_warnings()
            self._latest = replace(
                step,
                index=first,
                network=file.content(),
                metrics=step.metrics | rows[0],
                warnings=[*step.warnings, *warnings],
                converged=step.converged and well,
            )
            yield self._latest
        assert self._latest is not None
        latest, times = self._latest, field.history.times
        plain = Step(0, 0.0, b"", False, {}, None, {}, latest.seconds, latest.warnings)
        for i in range(latest.index + 1 - first, len(times) - 1):
            yield replace(plain, index=first + i, time=times[i], metrics=rows[i])

    def _settings(self, past: History) -> dict[str, Any]:
        field = past[-1].state.field
        assert field is not None
        sizes = {
            "modes": len(field.history.modes),
            "parameter_degree": field.history.polynomials.degree,
        }
        return super()._settings(past) | {
            "steps": len(self._reference.best.history.times) - 1,
            "poisson": self._problem.settings.poisson or "fourier",
            "boundary_enforcement": None,
            "field": self._field_settings | sizes,
        }

    def _cause(self, past: History) -> str | None:
        """Say why u misses the tolerance, unless the fits are to blame."""
        errors = [entry.snapshot["estimated_error"] for entry in past if entry.snapshot]
        error = max(errors, key=lambda each: each["relative"])
        if error["from_fits"] > math.hypot(error["from_time_steps"], error["from_resolution"]):
            return None
        return self._field_cause(error["from_time_steps"] > error["from_resolution"])

    def _field_warnings(self) -> tuple[list[str], bool]:
        """Return what the user must know about the field and the box, and whether all is well."""
        settings, domain, reference = self._problem.settings, self._problem.domain, self._reference
        index, error = max(self._field_errors.items(), key=lambda each: each[1])
        tolerance, t, warnings = settings.tolerance, reference.best.history.times[index], []
        if (relative := error / reference.field_size) > tolerance:
            mend = self._field_cause(reference.steps_matter_most)
            # Most of the squared error is then the difference from the reference.
            if error**2 > 2 * reference.step_errors[index, 0] ** 2:
                setting = "targets" if settings.targets == "previous" else "poisson"
                mend = f"It takes on the networks' errors. Leave 'solver.{setting}' out."
            warnings.append(
                f"The estimated error of the electric field at t = {t:.6g} is {relative:.2g} of "
                f"its largest size, above the tolerance of {tolerance:.2g}. {mend}"
            )
        beyond = reference.from_beyond / reference.field_size
        edge = max(reference.survey.edge, reference.best.escaped)
        cut = max(edge / self._estimator.deviation, beyond)
        if cut > min(tolerance, CUT_OFF):
            speeds = domain.names[domain.dimension // 2 : domain.dimension]
            names = " and ".join(f"'{name}'" for name in speeds)
            effect = f", which would change E by {beyond:.2g} of its size" if beyond else ""
            warnings.append(
                f"The velocity box cuts the distribution off: u reaches {edge:.2g} at its sides, "
                f"and the estimates leave out what lies beyond{effect}. Widen the range of {names}."
            )
        return warnings, max(relative, cut) <= tolerance

    def _field_cause(self, steps_first: bool) -> str:
        if steps_first and (steps := self._problem.settings.steps):
            return f"The time step is too long. Raise 'solver.steps' above {steps}."
        if self._reference.hurried:
            return (
                "The time budget ran out before the field was resolved. Raise "
                "'solver.max_seconds' or 'solver.tolerance'."
            )
        return (
            "The field is as fine as memory allows. Raise 'solver.tolerance', shorten 'time.end', "
            "or narrow the parameters' ranges."
        )
