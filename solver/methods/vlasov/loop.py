"""The loop of a Vlasov-Poisson solve: fit a network, then step the field to the next one."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from solver.methods.loop import measured
from solver.methods.report import reported
from solver.methods.run import Run
from solver.methods.snapshots import check_useful
from solver.methods.vlasov.estimator import VlasovEstimator
from solver.methods.vlasov.fields import Fields, Previous, Traced
from solver.methods.vlasov.reference import ReferenceField
from solver.methods.vlasov.stepper import Kinetic
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.flow import KineticTransport
from solver.plasma.history import FieldHistory
from solver.problem import Problem
from solver.solution.attachments import AHEAD, FEATURES, Attachments
from solver.steps import Progress, Step

PROBES = 4096


class VlasovPoisson:
    """A solve. Every step of the field is a `Step`, and those with a network are anchors.

    An anchor's file also holds the field up to the next anchor. The steps between have no file.
    """

    def __init__(
        self,
        problem: Problem,
        device: str,
        resume: Sequence[Step],
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        transport = KineticTransport(problem, device)
        # The run knows only the steps that were fitted.
        fitted = [replace(s, index=i) for i, s in enumerate(s for s in resume if s.anchor)]
        run = self._run = Run(problem, device, fitted, on_progress, transport)
        run.bounds = (max(run.bounds[0], 0.0), run.bounds[1])
        self._flow, self._stored = transport.flow, len(resume)
        files = [Attachments(step.network, run.box) for step in fitted]
        sample = run.sampler.draw(PROBES, run.importance(transport.initial), run.rng)
        probes = ProbeParticles(sample, transport.initial)
        forecast = (
            ReferenceField.attached(files[0]) if files else ReferenceField.of(run, sample, probes)
        )
        self._forecast, self._past = forecast, [file.evolution(AHEAD) for file in files]
        self._verdict = VlasovEstimator(run, forecast, probes)
        self._stepper = Kinetic(run, self._flow, forecast)
        self._flow.history = forecast.followed.history
        self._fields: Fields = Traced(run, forecast, probes)
        self._previous = problem.settings.targets == "previous"
        if self._previous:
            self._fields = Previous(run, forecast, len(self._stepper.times))
        if self._previous and files:
            self._flow.history = reduce(FieldHistory.then, (part.history for part in self._past))

    def steps(self) -> Iterator[Step]:
        """Yield the steps that are not stored yet."""
        run = self._run
        run.replay()
        if tables := [self._verdict.metrics(part) for part in self._past]:
            yield from self._from_anchor(run.steps[-1], self._past[-1], tables[-1])
        while not run.steps or run.time < run.problem.end:
            yield from self._from_anchor(*self._next_anchor())

    def _next_anchor(self) -> tuple[Step, Evolution, list[dict[str, Any]]]:
        run, times = self._run, self._stepper.times
        outcome, measures = self._stepper.next() if run.steps else self._stepper.first(), None
        t = outcome.time
        if t in run.problem.saved_times:
            outcome, measures = measured(run, outcome)
        stop = times[min(bisect_right(times, t), len(times) - 1)]
        ahead = self._fields.ahead(outcome.network, t, stop)
        table = self._verdict.metrics(ahead)
        if measures is not None:
            measures = self._verdict.completed(measures, self._flow.history, table[0])
            check_useful(run, measures)
        if self._previous:
            self._flow.history = self._flow.history.then(ahead.history)
        snapshots = filter(None, [*(step.snapshot for step in run.steps), measures])
        cause, settings = self._verdict.cause(list(snapshots)), self._settings(ahead.history)
        step = reported(run, replace(outcome, cause=cause, settings=settings), measures)
        file = Attachments(step.network, run.box)
        file.put_evolution(AHEAD, ahead)
        if run.sampler.features is not None:
            file.put(FEATURES, {}, points=run.sampler.features)
        if not t:
            self._forecast.attach(file)
        warnings, well = self._verdict.warnings()
        step = replace(
            step,
            network=file.content(),
            metrics=step.metrics | table[0],
            warnings=[*step.warnings, *warnings],
            converged=step.converged and well,
        )
        run.record(step, outcome.network)
        run.watch()
        return step, ahead, table

    def _from_anchor(
        self, anchor: Step, ahead: Evolution, table: list[dict[str, Any]]
    ) -> Iterator[Step]:
        """Yield an anchor and the steps up to the next, each with its place among all steps."""
        times = ahead.history.times
        first = self._forecast.reference.history.times.index(anchor.time)
        steps = [replace(anchor, index=first)] + [
            Step(
                first + i, times[i], b"", False, table[i], None, {}, anchor.seconds, anchor.warnings
            )
            for i in range(1, len(times) - 1)
        ]
        yield from (step for step in steps if step.index >= self._stored)

    def _settings(self, followed: FieldHistory) -> dict[str, Any]:
        return {
            "steps": len(self._forecast.reference.history.times) - 1,
            "poisson": self._run.settings.poisson or "fourier",
            "boundary_enforcement": None,
            "field": {
                "fits": len(self._stepper.times),
                "lattice": self._fields.lattice,
                "modes": len(followed.modes),
                "parameter_degree": followed.polynomials.degree,
            },
        }
