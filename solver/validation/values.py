"""Checks that formulas are finite where they are used, and that coefficients have their signs."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from solver.problem.document import Document, Path
from solver.problem.domain import Domain, face_key
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.model import Condition, Problem
from solver.problem.wording import NOT_FINITE_MEND
from solver.validation.coverage import check_coverage
from solver.validation.null_sets import check_null_sets
from solver.validation.probes import INTERIOR_POINTS, SEED, Probe, Probes

# Below this share of its box, rejection sampling cannot find a domain in reasonable time.
MIN_FILL = 1e-4
# More of the first sampled points than this put a domain well above that share.
AMPLE_HITS = 8
# Relative to the largest entry: what typing a matrix to eight digits may cost.
DIFFUSION_ROUNDING = 1e-7

_DIFFUSION, _CAPACITY = ("equation", "diffusion"), ("equation", "capacity")


def check_domain(document: Document, domain: Domain) -> None:
    """Check that `inside` is finite on the box and leaves enough of it."""
    if domain.inside is None:
        return
    path = ("domain", "inside")
    box = Probe.spread(domain.sample_box(INTERIOR_POINTS, SEED), 0.0)
    _evaluate(document, domain, {path: domain.inside}, box)
    if domain.interest and document.sound(*path) and domain.of_interest.fill < MIN_FILL:
        detail = "Next to nothing of this box lies in the domain. Move it to where 'inside' holds."
        document.reject(("domain", "interest"), detail)
    # Most domains show at once that they are large enough, without the full count.
    if not document.sound(*path) or domain.contains(box.points).sum() > AMPLE_HITS:
        return
    if domain.fill == 0:
        detail = (
            "The domain is empty: this formula is positive at no sampled point of the box. "
            "Make it positive inside the domain, or shrink the box around a small domain."
        )
        document.reject(path, detail)
    elif domain.fill < MIN_FILL:
        detail = f"The domain fills only {domain.fill:.0e} of its box, too little to sample."
        document.reject(path, f"{detail} Shrink the box in 'domain.axes' to fit it.")


def check_values(document: Document, problem: Problem, probes: Probes) -> None:
    """Try every formula but the foot on the part of the domain where it is used."""
    domain = problem.domain
    terms: dict[Path, Formula | None] = {
        **{("equation", "velocity", i): formula for i, formula in enumerate(problem.velocity)},
        _CAPACITY: problem.capacity,
        ("equation", "decay"): problem.decay,
        ("equation", "source"): problem.source,
        **{
            ("equation", "point_sources", i, "rate"): source.rate
            for i, source in enumerate(problem.point_sources)
        },
    }
    diffusion = _diffusion_entries(document, problem)
    data: dict[Path, Formula | None] = {("exact",): problem.exact, ("initial",): problem.initial}
    if problem.steady:
        _reject_time(document, {**terms, **diffusion, **data})
    _evaluate(document, domain, terms, probes.closure)
    _check_sign(document, domain, _CAPACITY, problem.capacity, probes.closure, zero=False)
    _check_diffusion(document, problem, diffusion, probes.closure)
    _evaluate(document, domain, {("exact",): problem.exact}, probes.interior)
    _evaluate(document, domain, {("initial",): problem.initial}, probes.interior)
    # On the boundary itself, sin(x)/x is harmless, but no network can fit 1/x.
    _evaluate(document, domain, {("initial",): problem.initial}, probes.closure, allow_nan=True)
    used = {**terms, **diffusion, ("initial",): problem.initial}
    check_null_sets(document, domain, _sound(document, used), probes.interior)
    _check_boundary(document, problem, probes)


def _sound(document: Document, formulas: Mapping[Path, Formula | None]) -> dict[Path, Formula]:
    return {path: f for path, f in formulas.items() if f is not None and document.sound(*path)}


def _reject_time(document: Document, formulas: Mapping[Path, Formula | None]) -> None:
    for path, formula in _sound(document, formulas).items():
        if formula.uses_time:
            detail = "This depends on t, but a steady state has no time."
            document.reject(path, f"{detail} Remove t, or give 'time.end' in place of 'steady'.")


def _check_sign(
    document: Document,
    domain: Domain,
    path: Path,
    formula: Formula | None,
    probe: Probe,
    zero: bool,
) -> None:
    """Reject a formula that is negative somewhere, or 0 unless `zero` allows it."""
    if formula is None or not document.sound(*path):
        return
    values = formula(probe.times, probe.points)
    if (rows := values < 0 if zero else values <= 0).any():
        row = int(rows.nonzero()[0])
        place = probe.describe(row, domain, formula.columns, formula.uses_time)
        wanted = "0 or more" if zero else "positive"
        document.reject(
            path, f"This is {float(values[row]):.6g}{place}. Make it {wanted} everywhere."
        )


def _evaluate(
    document: Document,
    domain: Domain,
    formulas: Mapping[Path, Formula | None],
    probe: Probe,
    allow_nan: bool = False,
) -> Tensor:
    """Return the values (N, k) of the formulas that are sound, and reject any not finite."""
    sound = _sound(document, formulas)
    values = FormulaList(sound.values())(probe.times, probe.points)
    bad = values.isinf() if allow_nan else ~values.isfinite()
    for (path, formula), column, rows in zip(sound.items(), values.T, bad.T, strict=True):
        check_coverage(document, path, formula, probe)
        if rows.any():
            row = int(rows.nonzero()[0])
            place = probe.describe(row, domain, formula.columns, formula.uses_time)
            detail = f"This formula is not finite: it is {float(column[row])}{place}."
            document.reject(path, f"{detail} {NOT_FINITE_MEND}")
    return values


def _check_boundary(document: Document, problem: Problem, probes: Probes) -> None:
    parts = [
        (face_key(problem.domain, face), condition, probes.faces[face])
        for face, condition in problem.faces.items()
        if problem.domain.has_area(face)
    ]
    parts.append(("wall", problem.wall, probes.wall))
    given = document.get("boundary") or {}
    defaults = [part for part in parts if part[0] not in given]
    groups = [part for part in parts if part[0] in given]
    if defaults:
        groups.append(("default", defaults[0][1], Probe.join(*(part[2] for part in defaults))))
    for key, condition, probe in groups:
        if condition is not None:
            _check_condition(document, problem, ("boundary", key), condition, probe)


def _check_condition(
    document: Document, problem: Problem, path: Path, condition: Condition, probe: Probe
) -> None:
    domain, weight = problem.domain, (*path, "coefficient")
    formulas = {(*path, "value"): condition.value, weight: condition.coefficient}
    if problem.steady:
        _reject_time(document, formulas)
    _evaluate(document, domain, formulas, probe)
    check_null_sets(document, domain, _sound(document, formulas), probe)
    if condition.kind == "transfer":
        _check_sign(document, domain, weight, condition.coefficient, probe, zero=True)
    if condition.kind not in ("flux", "transfer") or not document.sound("equation"):
        return
    axes = [face[0] for face, each in problem.faces.items() if each is condition]
    carriers = [problem.diffusivity(axis, axis) for axis in axes or range(domain.dimension)]
    if condition.kind == "flux":
        carriers += [problem.velocity[axis] for axis in axes or range(domain.dimension)]
    if all(carrier.constant == 0 for carrier in carriers):
        document.report(
            (*path, "type"),
            f"Nothing carries u across this boundary, so a '{condition.kind}' condition would "
            "have no effect. Add 'equation.diffusion', or remove the condition.",
        )


def _diffusion_entries(document: Document, problem: Problem) -> dict[Path, Formula]:
    """Return the entries of D by their paths: none, if its shape is at fault."""
    paths = document.children(*_DIFFUSION) or [_DIFFUSION]
    if problem.diffusion_shape == "matrix":
        paths = [entry for row in paths for entry in document.children(*row)]
    entries = list(problem.diffusion or ())
    return dict(zip(paths, entries, strict=True)) if len(paths) == len(entries) else {}


def _check_diffusion(
    document: Document, problem: Problem, entries: dict[Path, Formula], probe: Probe
) -> None:
    diffusion, domain = problem.diffusion, problem.domain
    if diffusion is None or not entries:
        return
    if diffusion.constant is not None:
        probe = Probe(probe.times[:1], probe.points[:1])
    values = _evaluate(document, domain, entries, probe)
    if not document.sound(*_DIFFUSION):
        return

    def place(rows: Tensor) -> str:
        row = int(rows.nonzero()[0])
        return probe.describe(row, domain, diffusion.columns, diffusion.uses_time)

    if problem.diffusion_shape == "matrix":
        _check_matrices(document, values.reshape(-1, domain.dimension, domain.dimension), place)
        return
    negative = values < -DIFFUSION_ROUNDING * values.abs().amax(dim=0)
    for path, rows, column in zip(entries, negative.T, values.T, strict=True):
        if rows.any():
            detail = f"Diffusion is negative: it is {float(column[rows][0]):.6g}{place(rows)}."
            document.reject(path, f"{detail} Make it 0 or more everywhere.")


def _check_matrices(document: Document, matrices: Tensor, place: Callable[[Tensor], str]) -> None:
    matrices = _balanced(matrices)
    uneven = (matrices - matrices.mT).abs() > DIFFUSION_ROUNDING
    if uneven.any():
        _, i, j = uneven.nonzero()[0].tolist()
        detail = f"The matrix must be symmetric, but this differs from entry [{j}][{i}]"
        document.reject((*_DIFFUSION, i, j), f"{detail}{place(uneven[:, i, j])}. Make them equal.")
    elif (rows := ~(torch.linalg.eigvalsh(matrices)[:, 0] >= -DIFFUSION_ROUNDING)).any():
        document.reject(
            _DIFFUSION,
            f"The matrix has a negative eigenvalue{place(rows)}. Make it positive semi-definite: "
            "raise the diagonal, or shrink the other entries.",
        )


def _balanced(matrices: Tensor) -> Tensor:
    """Scale (N, d, d) to a diagonal of at most 1, so that the axes' units do not matter."""
    largest = matrices.diagonal(dim1=1, dim2=2).abs().amax(dim=0)
    scale = torch.where(largest > 0, largest, matrices.abs().max()).sqrt()
    return (matrices / scale[:, None] / scale).nan_to_num(0.0, 2.0, -2.0)
