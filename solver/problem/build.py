"""Compiles a document into a `Problem`, and records the faults that need no sampling.

A part that is at fault gets a stand-in, so that one pass finds the faults of all the others.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from pydantic import ValidationError

from solver.problem.document import Document
from solver.problem.dynamics import Dynamics
from solver.problem.fields import with_fields
from solver.problem.formulas import graph
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.meanings import OnCall
from solver.problem.formulas.nodes import Array, described
from solver.problem.limits import UNLIMITED, Limits
from solver.problem.model import DiffusionShape, PointSource, Problem
from solver.problem.reader import Reader
from solver.problem.regions import read_boundary, read_domain
from solver.problem.spec import Form, ProblemSpec, SolverSettings
from solver.problem.structure import read_spec
from solver.problem.wording import counted

# Times closer than this share of `end` differ by rounding alone, as 3*0.1 and 0.3 do.
TIME_RESOLUTION = 1e-12


def compile_problem(document: object) -> Problem:
    """Compile a problem that was accepted before.

    It only builds. A refusal here would lock users out of their stored results, so new ones belong
    in `solver.validation`.
    """
    checked = Document(document)
    problem = build(checked, UNLIMITED)
    checked.raise_faults()
    return problem


def build(document: Document, limits: Limits, on_call: OnCall | None = None) -> Problem:
    """Compile a document. The result is only usable if the document then has no faults."""
    spec = read_spec(document, limits) or ProblemSpec.model_construct()  # type: ignore[call-arg]
    return with_fields(document, partial(_Builder(document, limits, on_call).problem, spec))


class _Builder:
    def __init__(self, document: Document, limits: Limits, on_call: OnCall | None) -> None:
        self._document, self._limits = document, limits
        self._reader = Reader(document, limits, on_call)

    def problem(self, spec: ProblemSpec) -> Problem:
        document, reader = self._document, self._reader
        domain = read_domain(reader)
        form: Form = document.get("equation", "form") or "advective"
        kinetic = form == "vlasov-poisson"
        velocity = self._streaming() if kinetic else self._velocity()
        diffusion, shape = self._diffusion()
        dynamics = self._dynamics() if reader.stochastic else None
        decay, source = (reader.formula(("equation", term)) for term in ("decay", "source"))
        has_foot = document.get("equation", "foot") is not None
        foot = reader.entries(reader.vector(("equation", "foot"))) if has_foot else None
        initial = self._at_time("initial", 0.0)
        faces, wall = read_boundary(reader, domain)
        steady = document.get("time", "steady") is True
        times = (0.0,) if steady else self._times()
        has_terminal = form == "backward" and not steady
        return Problem(
            spec=spec,
            name=document.get("name"),
            domain=domain,
            velocity=velocity,
            diffusion=diffusion if any(entry.constant != 0 for entry in diffusion) else None,
            diffusion_shape=shape,
            conservative=form == "conservative",
            decay=None if decay.constant == 0 else decay,
            source=None if source.constant == 0 else source,
            foot=foot,
            initial=initial,
            exact=None if document.get("exact") is None else reader.formula(("exact",)),
            faces=faces,
            wall=wall,
            end=times[-1],
            saved_times=times,
            level_set=bool(document.get("level_set")),
            settings=self._settings(),
            kinetic=kinetic,
            capacity=self._capacity(),
            point_sources=tuple(
                PointSource(
                    reader.entries(reader.vector((*path, "at"))), reader.formula((*path, "rate"))
                )
                for path in document.children("equation", "point_sources")
            ),
            steady=steady,
            form=form,
            dynamics=dynamics,
            terminal=self._at_time("terminal", times[-1]) if has_terminal else None,
            unknowns=reader.unknowns,
            nonlinear=tuple(reader.nonlinear),
        )

    def _at_time(self, field: str, time: float) -> Formula:
        node = graph.substitute(self._reader.scalar((field,)), {graph.TIME: graph.constant(time)})
        return self._reader.entries(node)[0]

    def _velocity(self) -> FormulaList:
        return self._reader.entries(self._reader.vector(("equation", "velocity")))

    def _capacity(self) -> Formula | None:
        path = ("equation", "capacity")
        capacity = self._reader.formula(path)
        return None if self._document.get(*path) is None or capacity.constant == 1 else capacity

    def _streaming(self) -> FormulaList:
        count = self._reader.dimension
        speeds = [Formula(graph.column(axis)) for axis in range(count - count // 2, count)]
        return FormulaList([*speeds, *[Formula.of(0.0)] * (count - len(speeds))])

    def _diffusion(self) -> tuple[FormulaList, DiffusionShape]:
        node = self._reader.coefficient(("equation", "diffusion"), square=True)
        shapes: tuple[DiffusionShape, ...] = ("scalar", "diagonal", "matrix")
        return self._reader.entries(node), shapes[len(node.shape)]

    def _dynamics(self) -> Dynamics:
        reader = self._reader
        drift = reader.vector(("equation", "drift"))
        noise = graph.filled(reader.coefficient(("equation", "noise"), square=False), drift.shape)
        correlation = self._correlation(noise.shape[-1])
        return Dynamics(reader.repeating(drift), reader.repeating(noise), correlation)

    def _correlation(self, count: int) -> Array | None:
        """Return the correlation of `count` Wiener processes, or None if they are independent."""
        document, path = self._document, ("equation", "correlation")
        node = self._reader.node(path)
        rule = "Give constants, or put what varies into a matrix as 'noise'."
        self._reader.reject_variables(path, node, 0, rule)
        if node.shape not in ((), (count, count)) and document.sound("equation", "noise"):
            document.reject(
                path,
                f"This is {described(node.shape)}, but the noise has {counted(count, 'column')}. "
                f"Give one number for every pair, or {described((count, count))}.",
            )
        if (values := node.values) is None or node.shape not in ((), (count, count)):
            return None
        matrix = values if node.shape else np.where(np.eye(count), 1.0, values)
        return None if np.array_equal(matrix, np.eye(count)) else matrix

    def _times(self) -> tuple[float, ...]:
        document = self._document
        end = None if document.get("time", "end") is None else self._reader.number(("time", "end"))
        if end is not None and end <= 0:
            document.reject(("time", "end"), "Time starts at 0. Give an end greater than 0.")
            end = None
        paths = document.children("time", "save")
        if len(paths) > self._limits.saved_times:
            detail = f"Save at most {self._limits.saved_times:,} times."
            document.reject(("time", "save"), f"{detail} Times between them can be evaluated too.")
            paths = []
        saves = {path: time for path in paths if (time := self._reader.number(path)) is not None}
        if end is None:
            return 0.0, 1.0
        gap, times = TIME_RESOLUTION * end, [0.0]
        for path, time in sorted(saves.items(), key=lambda item: item[1]):
            if not -gap <= time <= end + gap:
                document.reject(path, f"{time:g} is out of range. Give a time from 0 to {end:g}.")
            elif times[-1] + gap < time < end - gap:
                times.append(time)
        return (*times, end)

    def _settings(self) -> SolverSettings:
        """Keep each setting that is valid by itself. The others have been reported."""
        settings = {}
        for path in self._document.children("solver"):
            setting = {path[-1]: self._document.get(*path)}
            with suppress(ValidationError):
                SolverSettings.model_validate(setting)
                settings.update(setting)
        return SolverSettings.model_validate(settings)
