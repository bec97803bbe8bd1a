"""Checks that formulas are finite where they are used, and that coefficients have their signs."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from solver.problem.document import Document, Entry, Path
from solver.problem.domain import Domain, boundary_key
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.formulas.graph import Node
from solver.problem.model import Condition, Problem
from solver.problem.wording import NOT_FINITE_MEND
from solver.validation.coverage import check_coverage
from solver.validation.null_sets import check_null_sets
from solver.validation.places import component_path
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
        **{
            component_path(document, ("equation", "velocity"), domain, i): formula
            for i, formula in enumerate(problem.velocity)
        },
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
    reject_time(document, {path: f.node for path, f in formulas.items() if f is not None})


def reject_time(document: Document, nodes: Mapping[Path, Node]) -> None:
    """Reject each formula of a steady problem that depends on time."""
    for path, node in nodes.items():
        if node.uses_time and document.sound(*path):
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
        check_coverage(document, path, formula, probe, domain)
        if rows.any() and document.sound(*path):
            row = int(rows.nonzero()[0])
            place = probe.describe(row, domain, formula.columns, formula.uses_time)
            detail = f"This formula is not finite: it is {float(column[row])}{place}."
            document.reject(path, f"{detail} {NOT_FINITE_MEND}")
    return values


def _check_boundary(document: Document, problem: Problem, probes: Probes) -> None:
    domain, given = problem.domain, document.get("boundary") or {}
    parts = [
        (boundary_key(domain, face, given), condition, probes.faces[face])
        for face, condition in problem.faces.items()
        if domain.has_area(face)
    ]
    parts.append(("wall" if "wall" in given else "default", problem.wall, probes.wall))
    for key in sorted(dict.fromkeys(part[0] for part in parts), key=lambda key: key == "default"):
        conditions, own = zip(*(part[1:] for part in parts if part[0] == key), strict=True)
        if conditions[0] is not None:
            _check_condition(document, problem, ("boundary", key), conditions[0], Probe.join(*own))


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
    if problem.diffusion is None or not document.readable(*_DIFFUSION):
        return {}
    domain, axes = problem.domain, range(problem.domain.dimension)
    paths: list[Path] = [_DIFFUSION]
    if problem.diffusion_shape == "diagonal":
        paths = [component_path(document, _DIFFUSION, domain, axis) for axis in axes]
    elif problem.diffusion_shape == "matrix":
        rows = document.children(*_DIFFUSION) or [(*_DIFFUSION, Entry(axis)) for axis in axes]
        paths = [component_path(document, row, domain, axis) for row in rows for axis in axes]
    return dict(zip(paths, problem.diffusion, strict=True))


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
        matrices = values.reshape(-1, domain.dimension, domain.dimension)
        _check_matrices(document, list(entries), matrices, place)
        return
    negative = values < -DIFFUSION_ROUNDING * values.abs().amax(dim=0)
    for path, rows, column in zip(entries, negative.T, values.T, strict=True):
        if rows.any() and document.sound(*path):
            detail = f"Diffusion is negative: it is {float(column[rows][0]):.6g}{place(rows)}."
            document.reject(path, f"{detail} Make it 0 or more everywhere.")


def _check_matrices(
    document: Document, paths: list[Path], matrices: Tensor, place: Callable[[Tensor], str]
) -> None:
    matrices = _balanced(matrices)
    uneven = (matrices - matrices.mT).abs() > DIFFUSION_ROUNDING
    if uneven.any():
        _, i, j = uneven.nonzero()[0].tolist()
        path = paths[i * matrices.shape[1] + j]
        which = f"entry [{i}][{j}]" if isinstance(path[-1], Entry) else "this"
        detail = f"The matrix must be symmetric, but {which} differs from entry [{j}][{i}]"
        document.reject(path, f"{detail}{place(uneven[:, i, j])}. Make them equal.")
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
