"""Compiles a document into a `Problem`, and records the faults that need no sampling.

A part that is at fault gets a stand-in, so that one pass finds the faults of all the others.
"""

import math
from contextlib import suppress
from types import MappingProxyType

from pydantic import ValidationError

from solver.problem.coordinates import FULL_CIRCLE
from solver.problem.document import Document, Path
from solver.problem.domain import SIDES, Domain, face_key
from solver.problem.formulas import graph
from solver.problem.formulas.branches import signed
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.periods import Cycle, with_repeating_tables
from solver.problem.formulas.scope import OnCall, Scope
from solver.problem.limits import UNLIMITED, Limits
from solver.problem.model import Condition, DiffusionShape, PointSource, Problem
from solver.problem.spec import CoordinateSystem, ProblemSpec, SolverSettings
from solver.problem.structure import read_spec
from solver.problem.wording import counted, listing, quote, suggestion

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
    return _Builder(document, limits, on_call).problem(spec)


class _Builder:
    def __init__(self, document: Document, limits: Limits, on_call: OnCall | None) -> None:
        self._document, self._limits = document, limits
        self._axes = document.children("domain", "axes")
        self._columns = self._axes + document.children("parameters")
        self._names = tuple(document.get(*path, "name") or "?" for path in self._columns)
        self._scope = Scope(document, self._columns, limits, on_call)
        self._cycles: dict[int, Cycle] = {}

    def problem(self, spec: ProblemSpec) -> Problem:
        document = self._document
        domain = self._domain()
        kinetic = document.get("equation", "form") == "vlasov-poisson"
        velocity = self._streaming() if kinetic else self._velocity()
        diffusion, shape = self._diffusion()
        decay, source = (self._formula(("equation", term)) for term in ("decay", "source"))
        has_foot = document.get("equation", "foot") is not None
        foot = self._vector(("equation", "foot")) if has_foot else None
        initial = graph.substitute(self._formula(("initial",)).node, {graph.TIME: graph.ZERO})
        faces, wall = self._boundary(domain)
        steady = document.get("time", "steady") is True
        times = (0.0,) if steady else self._times()
        return Problem(
            spec=spec,
            name=document.get("name"),
            domain=domain,
            velocity=velocity,
            diffusion=diffusion if any(entry.constant != 0 for entry in diffusion) else None,
            diffusion_shape=shape,
            conservative=document.get("equation", "form") == "conservative",
            decay=None if decay.constant == 0 else decay,
            source=None if source.constant == 0 else source,
            foot=foot,
            initial=Formula(initial),
            exact=None if document.get("exact") is None else self._formula(("exact",)),
            faces=MappingProxyType(faces),
            wall=wall,
            end=times[-1],
            saved_times=times,
            level_set=bool(document.get("level_set")),
            settings=self._settings(),
            kinetic=kinetic,
            capacity=self._capacity(),
            point_sources=tuple(
                PointSource(self._vector((*path, "at")), self._formula((*path, "rate")))
                for path in document.children("equation", "point_sources")
            ),
            steady=steady,
        )

    def _formula(self, path: Path) -> Formula:
        node = self._scope.node(path)
        if node is not None and node.uses_step and path[:2] != ("equation", "foot"):
            detail = "'dt' has a value only in 'equation.foot'. Remove it here, or define it."
            self._document.reject(path, detail)
            node = None
        return Formula(with_repeating_tables(node or graph.ZERO, self._cycles))

    def _reject_variables(self, path: Path, formula: Formula, allowed: int, rule: str) -> None:
        """Reject a formula that uses time, or any but the first `allowed` columns."""
        used = [self._names[i] for i in sorted(formula.columns) if i >= allowed]
        if used := used + ["t"] * formula.uses_time:
            self._document.reject(path, f"This depends on {listing(used)}. {rule}")

    def _number(self, path: Path) -> float | None:
        formula = self._formula(path)
        self._reject_variables(path, formula, 0, "Give a number or a constant formula.")
        return formula.constant if self._document.sound(*path) else None

    def _range(self, path: Path) -> tuple[float, float]:
        low, high = self._number((*path, "min")), self._number((*path, "max"))
        if low is None or high is None:
            return 0.0, 1.0
        if low >= high:
            fixed = low == high and path[0] == "parameters"
            mend = "Put a fixed value under 'definitions'." if fixed else "Raise max or lower min."
            detail = f"min ({low:g}) must be less than max ({high:g}). {mend}"
            self._document.reject((*path, "max"), detail)
        elif math.isinf(high - low):
            self._document.reject((*path, "max"), "This range is too wide. Use larger units.")
        return low, high

    def _domain(self) -> Domain:
        ranges = [self._range(path) for path in self._columns]
        periodic = tuple(self._document.get(*path, "periodic") is True for path in self._columns)
        coordinates: CoordinateSystem = self._document.get("domain", "coordinates") or "cartesian"
        for axis, (low, high) in enumerate(ranges):
            if periodic[axis] or (axis == 0 and coordinates == "geographic"):
                self._cycles[axis] = Cycle(low, high, high - low if periodic[axis] else FULL_CIRCLE)
        inside, path = None, ("domain", "inside")
        if self._document.get(*path) is not None:
            inside = Formula(signed(self._formula(path).node))
            self._reject_variables(path, inside, len(self._axes), "Use the axes only.")
        return Domain(
            names=self._names,
            dimension=len(self._axes),
            low=tuple(low for low, _ in ranges),
            high=tuple(high for _, high in ranges),
            periodic=periodic,
            inside=inside,
            coordinates=coordinates,
            interest=self._interest(ranges),
        )

    def _interest(self, ranges: list[tuple[float, float]]) -> tuple[tuple[int, float, float], ...]:
        parts = []
        for axis, name in enumerate(self._names[: len(self._axes)]):
            paths = self._document.children("domain", "interest", name)
            ends = tuple(end for path in paths if (end := self._number(path)) is not None)
            if len(ends) == 2 and ends != ranges[axis]:
                parts.append((axis, ends[0], ends[1]))
        return tuple(parts)

    def _check_length(self, path: Path, noun: str) -> None:
        count, wanted = len(self._document.children(*path)), len(self._axes)
        if count and wanted and count != wanted:
            self._document.reject(
                path,
                f"This has {counted(count, noun)}, but the domain has "
                f"{counted(wanted, 'axis', 'axes')}. Give one for each of: "
                f"{listing(self._names[:wanted])}.",
            )

    def _vector(self, path: Path) -> FormulaList:
        formulas = FormulaList(map(self._formula, self._document.children(*path)))
        self._check_length(path, "component")
        return formulas

    def _velocity(self) -> FormulaList:
        path = ("equation", "velocity")
        if self._document.get(*path) is None:
            return FormulaList([Formula.of(0.0)] * len(self._axes))
        return self._vector(path)

    def _capacity(self) -> Formula | None:
        path = ("equation", "capacity")
        capacity = self._formula(path)
        return None if self._document.get(*path) is None or capacity.constant == 1 else capacity

    def _streaming(self) -> FormulaList:
        count = len(self._axes)
        speeds = [Formula(graph.column(axis)) for axis in range(count - count // 2, count)]
        return FormulaList([*speeds, *[Formula.of(0.0)] * (count - len(speeds))])

    def _diffusion(self) -> tuple[FormulaList, DiffusionShape]:
        path = ("equation", "diffusion")
        given = self._document.get(*path)
        if not isinstance(given, list):
            return FormulaList([self._formula(path)]), "scalar"
        if not isinstance(given[0], list):
            return self._vector(path), "diagonal"
        rows = [self._vector(row) for row in self._document.children(*path)]
        self._check_length(path, "row")
        return FormulaList(entry for row in rows for entry in row), "matrix"

    def _boundary(
        self, domain: Domain
    ) -> tuple[dict[tuple[int, int], Condition | None], Condition | None]:
        given = {str(p[-1]): self._condition(p) for p in self._document.children("boundary")}
        faces = {
            face_key(domain, (axis, side)): (axis, side)
            for axis in range(domain.dimension)
            for side in (0, 1)
            if not domain.periodic[axis]
        }
        has_wall = domain.inside is not None
        keys = [*faces, *["wall"] * has_wall, "default"]
        if self._document.sound("domain"):
            for key in given:
                if key not in keys:
                    self._document.reject(("boundary", key), _unknown_key(key, keys, domain))
        default = given.get("default")
        wall = given.get("wall", default) if has_wall else None
        return {
            face: given.get(key, default) if domain.has_area(face) else None
            for key, face in faces.items()
        }, wall

    def _condition(self, path: Path) -> Condition | None:
        document = self._document
        kind = document.get(*path, "type")
        value, coefficient = (self._formula((*path, field)) for field in ("value", "coefficient"))
        if kind is None:
            return None
        weighted = kind in ("robin", "transfer")
        for field, wanted in (("value", kind != "no-flux"), ("coefficient", weighted)):
            given = document.get(*path, field) is not None
            if document.sound(*path, field) and given != wanted:
                mend = f"has no '{field}'. Remove it." if given else f"needs a '{field}'. Add it."
                document.reject((*path, field), f"A {kind} condition {mend}")
        return Condition(kind, value, coefficient if weighted else None)

    def _times(self) -> tuple[float, ...]:
        document = self._document
        end = None if document.get("time", "end") is None else self._number(("time", "end"))
        if end is not None and end <= 0:
            document.reject(("time", "end"), "Time starts at 0. Give an end greater than 0.")
            end = None
        paths = document.children("time", "save")
        if len(paths) > self._limits.saved_times:
            detail = f"Save at most {self._limits.saved_times:,} times."
            document.reject(("time", "save"), f"{detail} Times between them can be evaluated too.")
            paths = []
        saves = {path: time for path in paths if (time := self._number(path)) is not None}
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


def _unknown_key(key: str, keys: list[str], domain: Domain) -> str:
    if key == "wall":
        return (
            "'wall' is the surface of 'domain.inside', which is not given. Add it, or name a face."
        )
    if key.endswith(tuple(SIDES)) and key[:-1] in domain.names[: domain.dimension]:
        return f"The axis {quote(key[:-1])} is periodic, so it has no faces. Remove this condition."
    return f"Unknown boundary {quote(key)}.{suggestion(key, keys)} Use one of: {listing(keys)}."
